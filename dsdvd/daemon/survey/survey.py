"""Asking other nodes, and learning from all that they say."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING

from dsdvd.daemon.survey.directory import MAX_NODES, Directory
from dsdvd.daemon.survey.report import digest, identity, report
from dsdvd.daemon.survey.rosters import Roster, Rosters
from dsdvd.daemon.survey.schedule import Schedule
from dsdvd.daemon.survey.sockets import Sockets, path_to
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import Address, family_of, origin_of
from dsdvd.questions.asker import Answer
from dsdvd.wire.records import Recall, Record
from dsdvd.wire.survey import NO_COOKIE, Device, Identity, Question, Report

if TYPE_CHECKING:
    from dsdvd.daemon.survey.aiming import Aiming

_AT_ONCE = 48
_MOST_PAGES = 32  # Enough for the longest list of the longest names.


class Survey:
    def __init__(self, daemon: DaemonView) -> None:
        self._daemon = daemon
        self._sockets = Sockets(daemon, self._report, self._on_asker)
        self.directory = Directory(lambda address: bool(path_to(daemon, address, time.monotonic())))
        self.rosters = Rosters(self.directory)
        self.schedule = Schedule(self._lacks_devices)
        self.on_change: Callable[[], None] = lambda: None
        self.testify: Callable[[Recall], Sequence[Record]] | None = None  # History sets it.

    @property
    def aiming(self) -> "Aiming":
        return self._sockets.aiming

    def close(self) -> None:
        self._sockets.close()

    async def keep_sockets(self) -> None:
        while True:
            self._sockets.configure()
            await self._daemon.next_change()

    def update_own(self) -> None:
        """Others hear of a change by being asked."""
        self.directory.own = self._identity()
        told = self.directory.own if self._daemon.config.answer_questions else Identity()
        self.schedule.own = digest(told) if told.addresses else None
        self.on_change()

    def nodes(self) -> list[Address]:
        """Every other address that is routed: IPv4 first, and then the nearest."""
        nodes: list[Address] = []
        for _, router in sorted(self._daemon.routers.items()):
            costs = router.costs()
            others = sorted(to for to, cost in costs.items() if cost and not origin_of(to))
            nodes += sorted(others, key=costs.__getitem__)
        return nodes[:MAX_NODES]

    async def ask_all(
        self,
        addresses: Iterable[Address],
        *,
        links: bool,
        toward: Sequence[Address] = (),
        recall: Recall | None = None,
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
                        question = self._ask(address, links, toward, recall=recall)
                        asking[asyncio.create_task(question)] = address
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

    async def refresh(self, address: Address) -> None:
        if not self._lacks_devices(address):
            await self._ask(address)
        await self._fetch_devices(address)

    async def fetch_names(self, patience: float) -> None:
        """Asks those that are due, for so long at most."""
        due_at = self.schedule.due_at
        addresses = [a for a in self.nodes() if time.monotonic() >= due_at(a)][:_AT_ONCE]
        answered = set[Address]()
        with suppress(TimeoutError):
            asking = aclosing(self.ask_all(addresses, links=False))
            async with asyncio.timeout(patience), asyncio.TaskGroup() as fetches, asking as answers:
                async for answer in answers:
                    if answer.report:
                        answered.update(answer.report.identity.addresses)
                        fetches.create_task(self._fetch_devices(answer.address))
        for address in addresses:
            if address not in answered and time.monotonic() >= due_at(address):
                self.schedule.note_silence(address, time.monotonic())

    async def _fetch_devices(self, address: Address) -> None:
        """A list that changes meanwhile is dropped, which leaves the node due."""
        devices, version = list[Device](), None
        for _ in range(_MOST_PAGES):
            if not self._lacks_devices(address):
                return
            page = (await self._ask(address, devices_from=len(devices))).report
            if page is None or version not in (None, page.identity.devices_digest):
                return
            version = page.identity.devices_digest
            devices += page.devices
            if version and len(devices) >= page.device_count:
                roster = Roster(version, devices[: page.device_count])
                self.rosters.put(self.directory.node_of(address), roster)
                self.on_change()
                return

    async def _ask(
        self,
        address: Address,
        links: bool = False,
        toward: Sequence[Address] = (),
        devices_from: int | None = None,
        recall: Recall | None = None,
    ) -> Answer:
        daemon, family = self._daemon, family_of(address)
        asker = self._identity() if daemon.config.answer_questions else Identity()
        question = Question(b"", NO_COOKIE, asker, links, toward, devices_from, recall)
        if family in daemon.plans and address in daemon.plans[family].addresses:
            own = self._report(question, family, time.monotonic())
            self._group(own)
            return Answer(address, "answered", own, 0.0)
        answer = await self._sockets.ask(address, question)
        if answer.report:
            self._group(answer.report)
            self._learn(address, answer.report.identity, asker)
        elif answer.outcome == "silent":
            self.schedule.note_silence(address, time.monotonic())
            self.on_change()
        return answer

    def _identity(self) -> Identity:
        return identity(self._daemon, self.rosters.own.digest)

    def _report(self, question: Question, family: int, now: float) -> Report:
        answer = report(self._daemon, self.rosters.own, question, family, now)
        if question.recall and self.testify:
            return answer._replace(records=self.testify(question.recall))
        return answer

    def _on_asker(self, address: Address, theirs: Identity) -> None:
        if theirs.addresses:
            self._learn(address, theirs, self._identity())

    def _learn(self, address: Address, theirs: Identity, ours: Identity) -> None:
        addresses, dropped = self.directory.learn(address, theirs)
        self.rosters.note(addresses[0], theirs.devices_digest)
        for one in addresses:
            self.schedule.note_exchange(one, digest(ours), time.monotonic())
        for one in dropped:
            self.schedule.doubt(one)
        self.on_change()

    def _group(self, report: Report) -> None:
        for lookup in report.lookups:
            if lookup.addresses:
                self.directory.group(lookup.addresses)
                self.on_change()

    def _lacks_devices(self, address: Address) -> bool:
        return self.rosters.lacks(self.directory.node_of(address))
