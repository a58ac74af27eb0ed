"""What has happened to this node and its mesh. It only watches; routing knows nothing of it."""
