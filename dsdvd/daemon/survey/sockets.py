"""Gives the questions' endpoint its sockets, its clock and the daemon's routes."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.tasks import TaskError
from dsdvd.daemon.views import DaemonView
from dsdvd.linux.sockets import RoutedSocket
from dsdvd.protocol.addresses import Address, family_of
from dsdvd.protocol.pacing import NEVER
from dsdvd.questions.asker import Answer
from dsdvd.questions.endpoint import Datagram, Endpoint, Policy
from dsdvd.questions.path import Path
from dsdvd.wire.survey import CALL, PORT, RESPONSE, Identity, Question, Report

if TYPE_CHECKING:
    from dsdvd.daemon.survey.aiming import Aiming


def path_to(daemon: DaemonView, address: Address, now: float) -> Path | None:
    router = daemon.routers.get(family_of(address))
    route = router.route(address) if router else None
    if not (router and route and route.next_hop and route.hops) or route.state == "refused":
        return None
    neighbor, interface = router.neighbor(route.next_hop, now), route.next_hop.interface
    sources = daemon.plans[family_of(address)].sources.get(interface)
    source = sources[0].address if sources else 0
    return Path(source, route.hops, neighbor.tries, daemon.budget(interface)) if neighbor else None


def _policy(config: Config) -> Policy:
    return Policy(
        config.keys,
        signed_only=bool(config.keys) and config.auth == "required",
        answering=config.answer_questions and config.wire == "native",
    )


class Sockets:
    """`on_asker` gets those who have proved their address."""

    def __init__(
        self,
        daemon: DaemonView,
        report: Callable[[Question, int, float], Report],
        on_asker: Callable[[Address, Identity], None],
    ) -> None:
        self._daemon, self._on_asker = daemon, on_asker
        self._endpoint = Endpoint(
            _policy(daemon.config),
            partial(path_to, daemon),
            report,
            daemon.counters,
        )
        self._sockets: dict[int, RoutedSocket] = {}  # By family.
        self._ports: dict[int, int] = {}  # Those that they asked for.
        self._waiting: dict[int, asyncio.Future[Answer]] = {}  # By ticket.
        self._timer: asyncio.TimerHandle | None = None

    @cached_property
    def aiming(self) -> "Aiming":
        from dsdvd.daemon.survey.aiming import Aiming

        return Aiming(self._daemon, lambda: self._endpoint.policy)

    def configure(self) -> None:
        """Follows the config. A node that answers nobody keeps its port closed."""
        self._endpoint.policy = policy = _policy(self._daemon.config)
        port, failure = PORT if policy.answering else 0, None
        for family in self._daemon.routers:
            try:
                self._open(family, port)
            except OSError as error:
                failure = f"UDP port {port}: {error.strerror}"
                with suppress(OSError):
                    self._open(family, 0)  # It can still ask.
        if failure:
            raise TaskError(failure, "stop whatever else has that port", "questions_off")

    def close(self) -> None:
        for family in list(self._sockets):
            self._close(family)

    def _open(self, family: int, port: int) -> None:
        if self._ports.get(family) != port:
            sock = RoutedSocket(family, port)
            self._close(family)
            self._sockets[family], self._ports[family] = sock, port
            asyncio.get_running_loop().add_reader(sock.socket, self._read, sock)

    def _close(self, family: int) -> None:
        if sock := self._sockets.pop(family, None):
            del self._ports[family]
            asyncio.get_running_loop().remove_reader(sock.socket)
            sock.socket.close()

    async def ask(self, address: Address, question: Question) -> Answer:
        ticket = self._endpoint.ask(address, question)
        self._waiting[ticket] = asyncio.get_running_loop().create_future()
        try:
            self._turn()
            return await self._waiting[ticket]
        finally:
            del self._waiting[ticket]
            self._endpoint.cancel(ticket)
            self._arm()

    def _read(self, sock: RoutedSocket) -> None:
        if (received := sock.receive()) is None:
            return
        data, source, port, to, interface = received
        if data.startswith((CALL, RESPONSE)):
            if data.startswith(CALL) and self._daemon.is_mesh(interface):
                self.aiming.on_call(received)
            return
        plan = self._daemon.plans.get(family_of(to))
        ours = plan and to in plan.addresses and self._daemon.is_mesh(interface)
        datagram = Datagram(data, source, to, port)
        if not (ours and self._endpoint.receive(datagram, time.monotonic())):
            self._daemon.counters["questions_refused"] += 1
        self._turn()

    def _turn(self) -> None:
        self._endpoint.advance(time.monotonic())
        for datagram in self._endpoint.take_datagrams():
            if sock := self._sockets.get(family_of(datagram.to)):
                with suppress(OSError):  # As good as lost.
                    sock.send(*datagram)
        for address, identity in self._endpoint.take_askers().items():
            self._on_asker(address, identity)
        for ticket, answer in self._endpoint.take_answers().items():
            if (waiting := self._waiting.get(ticket)) and not waiting.cancelled():
                waiting.set_result(answer)
        self._arm()

    def _arm(self) -> None:
        if self._timer:
            self._timer.cancel()
        at = self._endpoint.next_deadline()
        self._timer = asyncio.get_running_loop().call_at(at, self._turn) if at < NEVER else None
