"""One spell of load on one interface: carries out what the controller decides."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from math import inf
from pathlib import Path

from dsdvd.daemon.logs import log
from dsdvd.daemon.shaping.controller import Controller
from dsdvd.daemon.shaping.echoes import Echoes
from dsdvd.daemon.shaping.qdisc import Qdisc
from dsdvd.daemon.shaping.root import MAJOR
from dsdvd.daemon.tasks import TaskError
from dsdvd.daemon.views import TransmitQueue
from dsdvd.linux.guard import Guard
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.views import RouterView

_CANDIDATES = 3
_REFRESH = 2.0
_SILENCE = 5


def guard_limit(interface: str) -> Guard:
    try:
        return Guard(f"qdisc del dev {interface} root handle {MAJOR:x}:", _SILENCE)
    except FileNotFoundError:
        cause = "tc is missing, which would lift the limit after a crash"
        raise TaskError(cause, "install iproute2, or set shaping = false", "shaping_off") from None


class Shaper:
    def __init__(
        self,
        name: str,
        index: int,
        routers: Mapping[int, RouterView],
        show: Callable[[TransmitQueue], None],
    ) -> None:
        self._name, self._index, self._routers, self._show = name, index, routers, show
        self._limit: tuple[Guard, Qdisc] | None = None
        self._undo = ExitStack()
        self._neighbors: list[Address] = []
        self._refreshed_at = -inf

    async def run(self) -> None:
        """Until the load is over, or the interface or its qdisc has been taken away."""
        if (counts := self._counts()) is None:
            return
        controller = Controller(*counts, time.monotonic())
        with self._undo, closing(Echoes(self._name)) as echoes:
            while not controller.done:
                await asyncio.sleep(controller.wait)
                if (counts := self._counts()) is None:
                    return
                now = time.monotonic()
                for answer in echoes.answers():
                    controller.answered(*answer)
                probes = controller.step(*counts, now)
                if neighbors := self._best_neighbors(now):
                    for number, twin in probes:
                        to = neighbors[controller.turn % len(neighbors)]
                        echoes.send(to, number, ahead=twin)
                if not self._apply(controller.rate):
                    return
                rate = controller.rate and 8 * controller.rate
                self._show(
                    TransmitQueue("limiting" if rate else "measuring", controller.delay, rate)
                )

    def _apply(self, rate: float | None) -> bool:
        if rate is None:
            self._undo.close()
            return True
        if self._limit:
            guard, qdisc = self._limit
            return guard.reassure() and qdisc.limit(rate)
        guard = self._undo.enter_context(closing(guard_limit(self._name)))
        qdisc = self._undo.enter_context(closing(Qdisc(self._index)))
        if not qdisc.install(rate):
            return False
        self._limit = guard, qdisc
        self._undo.callback(self._lifted)
        log.info("shaping_started", interface=self._name)
        return True

    def _lifted(self) -> None:
        self._limit = None
        log.info("shaping_stopped", interface=self._name)

    def _best_neighbors(self, now: float) -> list[Address]:
        """All share the one queue, so the cheapest links to probe will do."""
        if now - self._refreshed_at > _REFRESH:
            views = (view for router in self._routers.values() for view in router.neighbors(now))
            up = (view for view in views if view.state == "up" and view.hop.interface == self._name)
            best = sorted(up, key=lambda view: view.cost or inf)[:_CANDIDATES]
            self._neighbors, self._refreshed_at = [view.hop.address for view in best], now
        return self._neighbors

    def _counts(self) -> tuple[int, int] | None:
        """Bytes and frames that the driver has been given. /sys may be another namespace's."""
        for line in Path("/proc/self/net/dev").read_text(errors="surrogateescape").splitlines():
            name, _, numbers = line.partition(":")
            if name.strip() == self._name:
                sent, frames = numbers.split()[8:10]
                return int(sent), int(frames)
        return None
