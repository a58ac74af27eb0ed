"""Installing another package, with a way back: on this node, and on others over SSH."""

PATIENCE = 120.0  # For a new daemon to meet its neighbours, and for a new login to reach it.
