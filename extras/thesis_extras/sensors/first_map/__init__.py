"""A first map of a network, good enough for least squares to finish."""
