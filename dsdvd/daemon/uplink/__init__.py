"""Finding out whether a gateway's uplink really works. Other nodes never load this."""
