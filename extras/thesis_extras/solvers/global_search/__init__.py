"""Our default global method: explorers and local searchers that share one budget."""
