"""Our tool for locating sensors. The thesis's own objectives are in `thesis_lib/problems/`.

`interface.py` reads the input with `reading/`, and `solver.py` adjusts maps from `first_map/` by
least squares (`adjustment.py`). `result.py` reports what `judging/` makes of the best.
"""
