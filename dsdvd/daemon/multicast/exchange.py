"""Gives the listeners' protocol its socket, its keys and the daemon's routes."""

import asyncio
import random
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from dsdvd.daemon.multicast.listeners import Listeners
from dsdvd.daemon.survey.sockets import path_to
from dsdvd.daemon.tasks import TaskError
from dsdvd.daemon.views import DaemonView
from dsdvd.linux.sockets import RoutedSocket
from dsdvd.protocol.addresses import Address, is_link_local
from dsdvd.protocol.airtime import HEADERS
from dsdvd.questions.path import Path
from dsdvd.wire import listeners as wire
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.listeners import MAX_ALIASES, Listing, Message
from dsdvd.wire.ports import LISTENERS, Group
from dsdvd.wire.survey import signed_by


class Exchange:
    def __init__(self, daemon: DaemonView, family: int, on_news: Callable[[], None]) -> None:
        self._daemon, self._family, self._on_news = daemon, family, on_news
        self.listeners = Listeners(partial(path_to, daemon), self._send, random.Random())
        self._source: Address = 0
        try:
            self._socket = RoutedSocket(family, LISTENERS)
        except OSError as error:
            cause = f"UDP port {LISTENERS}: {error.strerror}"
            raise TaskError(cause, "stop whatever else has that port", "multicast_off") from None
        asyncio.get_running_loop().add_reader(self._socket.socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket.socket)
        self._socket.socket.close()

    def list_groups(self, groups: dict[Group, bool], now: float) -> None:
        """The node speaks from its lowest address, so it gets one copy however many it has."""
        plan = self._daemon.plans.get(self._family)
        addresses = sorted(plan.addresses if plan else (), key=lambda a: (is_link_local(a), a))
        self._source, *aliases = addresses or [0]
        self.listeners.set_own(Listing(groups, tuple(aliases[:MAX_ALIASES])), now)

    def _send(self, message: Message, to: Address, path: Path, now: float) -> None:
        data = wire.encode(message, self._daemon.config.keys, self._source, to)
        if self._source and path.spend(len(data) + HEADERS[self._family], now):
            with suppress(OSError):  # As good as lost.
                self._socket.send(data, self._source, to, LISTENERS)

    def _read(self) -> None:
        if (received := self._socket.receive()) is None:
            return
        data, source, _, to, interface = received
        daemon, config, now = self._daemon, self._daemon.config, time.monotonic()
        if not (daemon.is_mesh(interface) and path_to(daemon, source, now)):
            return
        signed_only = config.keys and config.auth == "required"
        if signed_only and not signed_by(data, config.keys, source, to):
            return
        with suppress(MalformedError):
            self.listeners.receive(source, wire.decode(data, source), now)
            self._on_news()
