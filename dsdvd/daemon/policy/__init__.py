"""What this node offers and accepts, from its config and its own networks. No I/O."""
