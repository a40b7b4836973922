"""Our tool for Lennard-Jones clusters. The energy itself is in `thesis_lib/problems/`."""
