"""The command line of `dsdvctl sim`."""
