"""Conversion between datagrams and protocol messages."""
