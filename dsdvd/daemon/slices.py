"""Long jobs go in slices, between which the loop hears its neighbours and mends routes.

A slice is measured by the clock, so a slow computer does less in one, and answers as soon.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import TypeVar

_T = TypeVar("_T")
SLICE_TIME = 0.002


def one_slice() -> Iterator[float]:
    """The time, again and again until the slice is over; but always once."""
    end = (now := time.monotonic()) + SLICE_TIME
    while now < end:
        yield now
        now = time.monotonic()


async def sliced(items: Iterable[_T]) -> AsyncIterator[_T]:
    """What they come from may change between two of them."""
    end = time.monotonic() + SLICE_TIME
    for item in items:
        yield item
        if time.monotonic() >= end:
            await asyncio.sleep(0)
            end = time.monotonic() + SLICE_TIME
