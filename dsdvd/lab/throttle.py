"""Daemons held to a share of a core, as a stand-in for a slow computer."""

import time
from collections.abc import Sequence
from signal import SIGCONT, SIGSTOP

from dsdvd.lab.background import Background
from dsdvd.lab.daemons import Daemon

_CHECK = 0.004
_PERIOD = 0.1  # a daemon can save up its share of this long, as under a cgroup's CPU quota


class Throttle(Background):
    """Stops each daemon whenever its CPU clock is ahead of its share, until that has caught up."""

    def __init__(self, daemons: Sequence[Daemon], share: float) -> None:
        self._daemons, self._share = daemons, share
        super().__init__()

    def close(self) -> None:
        super().close()
        for daemon in self._daemons:
            daemon.signal(SIGCONT)

    def _run(self) -> None:
        allowed = {daemon: daemon.cpu_seconds() for daemon in self._daemons}
        stopped: set[Daemon] = set()
        checked_at = time.monotonic()
        while not self._closed.wait(_CHECK):
            elapsed = time.monotonic() - checked_at
            checked_at += elapsed
            for daemon, limit in list(allowed.items()):
                try:
                    used = daemon.cpu_seconds()
                except OSError:  # it has ended
                    del allowed[daemon]
                    continue
                allowed[daemon] = min(limit + self._share * elapsed, used + self._share * _PERIOD)
                if (used > allowed[daemon]) != (daemon in stopped):
                    daemon.signal(SIGCONT if daemon in stopped else SIGSTOP)
                    stopped ^= {daemon}
