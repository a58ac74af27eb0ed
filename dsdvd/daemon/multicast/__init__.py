"""Carrying multicast across hops. The kernel makes the copies; this tells it who wants them."""
