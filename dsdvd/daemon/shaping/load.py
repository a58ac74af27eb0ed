"""How much traffic is worth measuring a queue for."""

_ENOUGH = 150_000  # Bits a second: about what a few hops carry at the slowest bitrate.
_FRAME_BYTES = 60  # What a frame takes of the air, beyond its own size.


def is_load(frames: int, size: int, seconds: float) -> bool:
    return 8 * (size + frames * _FRAME_BYTES) > _ENOUGH * seconds
