"""Support code for Numba, including every use of its private interfaces."""
