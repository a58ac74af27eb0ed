"""The protocol by which a node asks another for its name and links. It has no I/O or clock."""
