"""Asking other nodes for their names and links, and answering them."""
