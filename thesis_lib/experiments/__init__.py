"""Seeded experiments: compute their trials, cache them and store them as CSV."""
