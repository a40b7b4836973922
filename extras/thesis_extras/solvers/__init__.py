"""Our default methods, in plain Python and NumPy."""
