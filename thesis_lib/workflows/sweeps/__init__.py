"""Run a notebook at every point of a parameter grid."""
