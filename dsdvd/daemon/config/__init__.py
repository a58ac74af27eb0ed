"""From a TOML file and flags to a checked `Config`."""
