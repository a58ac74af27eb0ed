"""A whole node, from datagrams to routes, with no I/O and no clock. Drivers use `node.Node`."""
