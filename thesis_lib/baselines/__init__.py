"""Reconstructions of the baseline methods that the thesis compares its own with."""
