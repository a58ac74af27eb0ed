"""dsdvctl: shows what a running daemon knows, and why it does not see what it should."""
