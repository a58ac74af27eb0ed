"""Moving a private mesh to another channel. No I/O or clock."""
