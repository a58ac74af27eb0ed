"""Runs the daemon's router and codec, and older algorithms, in virtual time."""
