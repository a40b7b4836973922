"""What the thesis does not have: our default solvers, and tools for clusters and sensors.

Users reach them through `thesis_lib`.
"""

import thesis_lib  # noqa: F401  # first, since this package is loaded through it too
