"""The public solvers: input validation, method selection and result checks."""
