"""The evaluator: counting, merit function, derivatives and driver."""
