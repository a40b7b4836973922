"""`compare`: methods on equal budgets, with statistical tests and plots."""
