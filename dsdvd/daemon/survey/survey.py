"""Whom to ask and when: every node for a map, and each in good time for its name."""

import asyncio
import random
import time
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing, suppress
from heapq import nsmallest

from dsdvd.daemon.logs import Notices
from dsdvd.daemon.survey.directory import MAX_NODES, Directory
from dsdvd.daemon.survey.report import identity, report
from dsdvd.daemon.survey.resolver import ResolverFiles
from dsdvd.daemon.survey.sockets import Sockets, path_to
from dsdvd.daemon.views import DaemonView, GatewayChanged, RouteChanged
from dsdvd.protocol.addresses import Address, family_of, format_address, origin_of
from dsdvd.protocol.pacing import NEVER
from dsdvd.questions.asker import Answer
from dsdvd.wire.survey import NO_COOKIE, Identity, Question

_AT_ONCE = 48
_SETTLE = 0.1
_LEARN_AFTER, _LEARN_GAP = (2.0, 6.0), 0.5  # At random, since either of two nodes may ask first.
_LOOK_AGAIN = 10.0  # At the host's own name servers.
_LONGEST_PAUSE = 3600.0
_NAMES_FILE = "names.json"


class Survey:
    def __init__(self, daemon: DaemonView) -> None:
        self._daemon = daemon
        self._sockets = Sockets(daemon, self._learn)
        self.directory = Directory(lambda address: bool(path_to(daemon, address, time.monotonic())))
        self._news, self._routes_changed = asyncio.Event(), asyncio.Event()
        self._notices = Notices()

    def close(self) -> None:
        self._sockets.close()

    def start(self) -> None:
        """Without `resolver_dir` it has no timer, and asks nothing by itself."""
        self.directory.load(self._daemon.config.state_dir / _NAMES_FILE, time.monotonic())
        tasks = self._daemon.tasks
        tasks.start("questions", self._keep_sockets)
        tasks.start("own name", self._follow_host)
        tasks.start("resolver files", self._keep_files)
        tasks.start("names", self._learn_names)

    def nodes(self) -> list[Address]:
        """Every other address that is routed: IPv4 first, and then the nearest."""
        entries = (
            (family, cost, destination)
            for family, router in self._daemon.routers.items()
            for destination, cost in router.costs().items()
            if cost and not origin_of(destination)
        )
        return [address for *_, address in nsmallest(MAX_NODES, entries)]

    def nameless(self) -> list[Address]:
        now = time.monotonic()
        return [address for address in self.nodes() if now >= self.directory.due_at(address)]

    async def ask_all(
        self, addresses: Iterable[Address], *, links: bool, toward: Sequence[Address] = ()
    ) -> AsyncGenerator[Answer, None]:
        """As they come. An address that a node has listed as its own is not asked again."""
        waiting, told = list(addresses)[::-1], set[Address]()
        asking: dict[asyncio.Task[Answer], Address] = {}
        try:
            while waiting or asking:
                while waiting and len(asking) < _AT_ONCE:
                    if any(family_of(a) != family_of(waiting[-1]) for a in asking.values()):
                        break
                    if (address := waiting.pop()) not in told:
                        asking[asyncio.create_task(self._ask(address, links, toward))] = address
                done = (
                    (await asyncio.wait(asking, return_when="FIRST_COMPLETED"))[0] if asking else ()
                )
                for task in done:
                    del asking[task]
                    if (answer := task.result()).report:
                        told.update(answer.report.identity.addresses)
                    yield answer
        finally:
            for task in asking:
                task.cancel()

    async def _ask(self, address: Address, links: bool, toward: Sequence[Address]) -> Answer:
        daemon, plan = self._daemon, self._daemon.plans.get(family_of(address))
        asker = identity(daemon) if daemon.config.answer_questions else Identity()
        question = Question(b"", NO_COOKIE, asker, links, toward)
        if plan and address in plan.addresses:
            return Answer(
                address,
                "answered",
                report(daemon, question, family_of(address), time.monotonic()),
                0.0,
            )
        answer = await self._sockets.ask(address, question)
        if answer.report:
            self._learn(address, answer.report.identity)
        elif answer.outcome == "silent":
            self.directory.note_silence(address, time.monotonic())
        return answer

    def _learn(self, address: Address, told: Identity) -> None:
        if told.addresses:
            self.directory.learn(address, told, time.monotonic())
            self._news.set()

    async def _keep_sockets(self) -> None:
        while True:
            self._sockets.configure()
            await self._daemon.next_change()

    async def _follow_host(self) -> None:
        daemon = self._daemon

        def listen(event: object) -> None:
            if isinstance(event, RouteChanged | GatewayChanged):
                self._news.set()
                self._routes_changed.set()

        while True:
            self.directory.set_own(identity(daemon))
            self._news.set()
            self._routes_changed.set()
            unsubscribe = daemon.subscribe(listen) if daemon.config.resolver_dir else None
            await daemon.next_change()
            if unsubscribe:
                unsubscribe()

    async def _keep_files(self) -> None:
        daemon, files, save_at = self._daemon, ResolverFiles(), 0.0
        while True:
            self._news.clear()
            if folder := daemon.config.resolver_dir:
                files.write(daemon, folder, self.directory.names())
            for name, nodes in self.directory.clashes().items():
                cure = "give one of them another, with 'dsdvctl setup --name'"
                addresses = " ".join(map(format_address, nodes))
                self._notices.warning("name_clash", name=name, nodes=addresses, cure=cure)
            if saving := (now := time.monotonic()) >= save_at:  # Seldom, as SD cards wear.
                self.directory.save(daemon.config.state_dir / _NAMES_FILE)
                save_at = now + _LOOK_AGAIN
            await _wait(self._news, _LOOK_AGAIN if folder or not saving else None)
            with daemon.tasks.applying():
                await asyncio.sleep(_SETTLE)

    async def _learn_names(self) -> None:
        """A resolver cannot wait for a question, so its names are fetched beforehand."""
        while True:
            self._routes_changed.clear()
            pause = None
            if self._daemon.config.resolver_dir:
                await asyncio.sleep(random.uniform(*_LEARN_AFTER))
                for address in self.nameless():
                    if time.monotonic() >= self.directory.due_at(address):
                        await self._ask(address, False, ())
                        await asyncio.sleep(_LEARN_GAP)
                due_at = min(map(self.directory.due_at, self.nodes()), default=NEVER)
                pause = min(due_at - time.monotonic(), _LONGEST_PAUSE)
            await _wait(self._routes_changed, pause)

    async def fetch_names(self, patience: float) -> None:
        """Asks those whose names are not known, for so long at most."""
        addresses = self.nameless()[:_AT_ONCE]
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                async with aclosing(self.ask_all(addresses, links=False)) as answers:
                    async for _ in answers:
                        pass
        for address in addresses:
            if time.monotonic() >= self.directory.due_at(address):
                self.directory.note_silence(address, time.monotonic())


async def _wait(event: asyncio.Event, timeout: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            await event.wait()
