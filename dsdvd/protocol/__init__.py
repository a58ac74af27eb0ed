"""DSDV itself, with no I/O and no clock.

The paper's rules are in `classic`: table.py has sequence numbers, install and settling times, and
profile.py has full and incremental updates. `default` holds what the default profile adds, and
`core` what both are built on. Drivers use `router.Router`, which picks one of the two.
"""
