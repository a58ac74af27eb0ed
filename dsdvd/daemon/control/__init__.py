"""What people and programs can ask a running daemon: the control socket, and metrics."""
