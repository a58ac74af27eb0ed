"""Time, the air, forwarding and traffic: all that is not a routing algorithm."""
