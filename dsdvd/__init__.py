"""A DSDV routing daemon.

The public Python surface is `__version__` alone. Programs use the commands, their JSON output,
the control socket and the wire format; every submodule is internal and may change.
"""

__version__ = "1.1.0"
__all__ = ["__version__"]
