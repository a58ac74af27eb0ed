"""`dsdvctl setup`, `invite`, `join` and `leave`. scripts/install uses it with no libraries."""
