"""The commands that execute notebooks: reproduce, verify and sweep."""
