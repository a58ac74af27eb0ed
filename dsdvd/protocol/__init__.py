"""DSDV itself, without I/O: callers pass in the time and a random source."""
