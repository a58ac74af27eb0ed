"""Times each turn of a Python program's event loop. It needs only this folder on PYTHONPATH.

A turn lasts from one poll of the sockets to the next. Each of a millisecond or more adds a line to
the file named by TURNS: its thread's CPU time, the time on the clock, and that less the time spent
waiting for a core. SIGUSR1 has a full garbage collection timed in the same way.
"""

import gc
import os
import selectors
import signal
import time
from typing import Any

_SHORTEST = 0.001


def _clocks() -> list[float]:
    waited = int(os.pread(_schedule, 64, 0).split()[1]) / 1e9
    return [time.thread_time(), now := time.monotonic(), now - waited]


def _note(began: list[float]) -> None:
    times = [end - start for start, end in zip(began, _clocks(), strict=True)]
    if max(times) >= _SHORTEST:
        os.write(_file, " ".join(map(str, times)).encode() + b"\n")


def _collect(*_: object) -> None:
    began = _clocks()
    gc.collect()
    _note(began)


class _TimedSelector(selectors.EpollSelector):
    _began: list[float] | None = None

    def select(self, timeout: float | None = None) -> Any:
        if self._began:
            _note(self._began)
        ready = super().select(timeout)
        self._began = _clocks()
        return ready


_schedule = os.open("/proc/thread-self/schedstat", os.O_RDONLY)
_file = os.open(os.environ["TURNS"], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
selectors.DefaultSelector = _TimedSelector  # type: ignore[misc, assignment]
signal.signal(signal.SIGUSR1, _collect)
