"""The installer behind scripts/install. It runs before any venv exists: stdlib only."""
