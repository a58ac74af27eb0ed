"""DSDV itself, with no I/O and no clock.

The paper's rules are in `classic`: table.py opens with those for sequence numbers, install time and
settling time, and profile.py has full and incremental updates.

`default` holds what the default profile adds, and `core` the tables and records that both are built
on. `router.Router` picks one of the two, and `timing` has the timers.
"""
