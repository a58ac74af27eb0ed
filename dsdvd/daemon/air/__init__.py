"""Between the routers and the radio: sockets, authentication and probes."""
