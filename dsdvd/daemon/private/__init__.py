"""A private mesh's WireGuard tunnel. It follows the router, which knows nothing of it."""
