"""What the default profile adds: measured links, kept offers, requests and reliable updates."""
