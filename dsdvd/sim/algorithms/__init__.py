"""The nodes: the daemon's own router, and DSDV's ancestors."""

ALGORITHMS = ("dsdv", "classic", "bellman-ford", "rip", "modified")
