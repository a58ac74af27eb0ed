"""Between the nodes and the radio: sockets for datagrams, probes and traffic."""
