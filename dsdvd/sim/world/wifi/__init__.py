"""A shared 802.11g ad-hoc channel. Only `medium` and `airtime` know about scenarios."""
