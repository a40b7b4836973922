"""Uncompiled code that all methods share: the task, the run, user functions and the result."""
