"""The files and ports of a private mesh."""

# In `identity_dir`. Only an owner has OWNER_KEY, and the daemon's user cannot read it.
OWNER_CERTIFICATE, OWNER_KEY = "owner.crt", "owner.key"
CERTIFICATE, KEY = "node.crt", "node.key"
# There, those that were signed on this node or came with its invitation. In `state_dir`, all.
SETTINGS = "settings"
ROUTING_KEY = "routing.key"  # In `state_dir`. After an expulsion, it stands in for `key_file`.
LAST_CONFIG = "last-good.toml"  # In `state_dir`.

PORT, LINK_PORT = 26270, 26269  # TCP: by the routes, and over one hop without any.
OUTSIDE_MARK = 26270  # On packets that protect themselves, and so do not enter the tunnel.
