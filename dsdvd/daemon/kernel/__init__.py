"""The routes that the kernel should hold, and the packets that have none yet."""
