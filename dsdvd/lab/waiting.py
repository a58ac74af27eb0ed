"""Waiting on a condition, with a deadline."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


def wait_for(
    condition: Callable[[], T | None], what: str, timeout: float = 60.0, interval: float = 0.05
) -> T:
    """Return the first true value of `condition`, or raise TimeoutError naming `what`."""
    deadline = time.monotonic() + timeout
    while True:
        began = time.monotonic()
        if value := condition():
            return value
        if began > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        # A costly condition must leave the CPU to the daemons that it is waiting for.
        time.sleep(max(interval, min(1.0, 2 * (time.monotonic() - began))))


def paced(interval: float, count: int) -> Iterator[int]:
    """Count from 0, one step each `interval` seconds, without drift."""
    began = time.monotonic()
    for step in range(count):
        time.sleep(max(0.0, began + step * interval - time.monotonic()))
        yield step
