"""Watching a run for loops, and for pairs that do not route."""
