"""32-bit sequence numbers: even from a destination, odd for a broken route."""

MASK = 0xFFFF_FFFF
_HALF = 0x8000_0000


def newer(one: int, other: int) -> bool:
    """Whether `one` comes after `other`, allowing for wrap-around."""
    return 0 < (one - other) & MASK < _HALF


def next_even(number: int) -> int:
    """The first number after this one that a destination may issue."""
    return ((number | 1) + 1) & MASK
