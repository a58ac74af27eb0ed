"""`dsdvctl map`: the whole mesh, in a terminal or as a web page."""
