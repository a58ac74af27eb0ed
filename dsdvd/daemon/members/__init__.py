"""The daemon's part in a private mesh. Routing never imports it."""
