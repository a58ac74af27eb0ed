"""Keeps a radio's transmit queue short. It watches the router, which knows nothing of it."""
