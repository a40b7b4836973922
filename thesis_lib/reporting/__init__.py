"""Tables, figures, LaTeX, algorithm listings, and the grading of claims."""
