"""DSDV as published: periodic dumps, fresh numbers every period, and settling times."""
