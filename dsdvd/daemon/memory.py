"""When garbage is collected. A full collection walks every route, and cannot be sliced."""

import asyncio
import gc

_YOUNG = 2000  # New objects between collections; pyroute2's messages are all cycles.
_NEVER = 1 << 30
_FULL_EVERY = 6 * 3600.0


def start_collecting() -> None:
    """Left to itself, Python would begin a full one just when many routes are changing."""
    gc.freeze()  # What the imports made never dies, and collections need not walk it.
    gc.set_threshold(_YOUNG, 4, _NEVER)
    gc.enable()


async def collect_old_garbage() -> None:
    """Until cancelled. There is little of it: closed ports, and clients that stayed long."""
    while True:
        await asyncio.sleep(_FULL_EVERY)
        gc.collect()
