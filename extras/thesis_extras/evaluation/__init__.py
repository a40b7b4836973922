"""The NumPy evaluator of our default solvers, which also handles noise and integers."""
