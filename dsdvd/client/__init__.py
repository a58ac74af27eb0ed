"""Talking to a running daemon, for dsdvctl, set-up and the doctor."""
