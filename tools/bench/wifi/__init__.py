"""The scenarios on the 802.11 channel."""
