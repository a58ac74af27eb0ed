"""Gives history its clocks, its file and the daemon's events."""

import asyncio
import time
from functools import partial
from typing import Any

from dsdvd.daemon.history import replies
from dsdvd.daemon.history.archive import STARTS, Archive
from dsdvd.daemon.history.inquiry import Inquiry
from dsdvd.daemon.history.journal import Journal
from dsdvd.daemon.history.links import Links
from dsdvd.daemon.history.roll import Roll
from dsdvd.daemon.history.testimony import testify
from dsdvd.daemon.logs import log
from dsdvd.daemon.slices import sliced
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.tasks import TaskError, in_thread, wait
from dsdvd.daemon.views import (
    DaemonEvent,
    DaemonView,
    GatewayChanged,
    InterfaceChanged,
    RouteChanged,
)
from dsdvd.linux.process import boot_id
from dsdvd.protocol.addresses import Address, family_of, format_address, is_host
from dsdvd.protocol.events import UNREACHABLE, NeighborChanged, NextHop
from dsdvd.protocol.pacing import NEVER, Bucket
from dsdvd.wire.records import Recall, Record, plain

FILE = "history.jsonl"
_PATIENCE = 10.0  # At least. A route that is lost for less was only being repaired.
_START_PATIENCE = 3  # Times that, after a start.
_SAVE_AFTER, _SAVE_EVERY = 2.0, 600.0  # For an event; and for links' quality.
_FLAWLESS_HELLOS = 3  # Between samples while nothing is missed, since each costs a wake-up.
_LAST_SAVE = 1.0
_CALL_GAP = 0.5


class Recorder:
    """Implements `HistoryView`. Only a daemon that `owns_directory` reads and writes the file."""

    def __init__(self, daemon: DaemonView, survey: Survey, *, owns_directory: bool) -> None:
        self._daemon, self._survey = daemon, survey
        self._journal = Journal(daemon.config.state_dir / FILE) if owns_directory else None
        self._ready, self._unrouted, self._unsaved = (asyncio.Event() for _ in range(3))
        self._writes = Bucket(1 / 60, 10)  # Whatever flaps, an SD card must not wear.
        self._shift = self._started_at = 0.0
        self._use(Archive())

    async def run(self) -> None:
        """Until cancelled."""
        try:
            if not self._ready.is_set():
                await self._begin()
            async with asyncio.TaskGroup() as group:
                for job in (
                    self._read_routes,
                    self._sample_links,
                    self._call_roll,
                    self._keep_file,
                ):
                    group.create_task(job())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def stop(self) -> None:
        """Notes a clean end, unless the disk takes too long."""
        if self._ready.is_set():
            self._archive.add(Record("stopped", self._now()))
            await self._call()
            await asyncio.wait([asyncio.create_task(self._save())], timeout=_LAST_SAVE)

    async def wait_ready(self, timeout: float) -> bool:
        return await wait(self._ready, timeout)

    def nodes(self) -> list[dict[str, Any]]:
        self._now()
        return replies.nodes(self._archive, self._survey.directory.listings)

    def forget(self, address: Address) -> bool:
        if (node := self._archive.node_of(address)) not in self._archive.missing:
            return False
        for one in self._roll.forget(node, self._now()):
            self._survey.directory.listings.pop(one, None)
        self._survey.on_change()
        return True

    def inquire(self, address: Address | None, seconds: float) -> Inquiry:
        self._sample()
        return Inquiry(self._archive, self._survey, address, -seconds)

    def _use(self, archive: Archive) -> None:
        self._archive, self._links = archive, Links(archive)
        self._roll = Roll(archive, self._links, self._survey.directory.listings, self._report)

    async def _begin(self) -> None:
        daemon = self._daemon
        if self._journal:
            try:
                self._use(await in_thread(self._journal.read))
            except OSError as error:  # What cannot be read must not be overwritten either.
                raise self._failure(error) from None
        self._note_start()
        for family, router in daemon.routers.items():
            if router.gateway:
                self._on_event(GatewayChanged(family, router.gateway))
        daemon.subscribe(self._on_event)
        self._survey.testify = self._testify
        self._ready.set()

    async def _read_routes(self) -> None:
        """There is no event when a route that the last run left is confirmed."""
        waiting = [(one, at) for one in self._daemon.routers.values() for at in one.next_hops]
        while waiting:
            unread, waiting = waiting, []
            async for router, prefix in sliced(unread):
                if router.is_adopted(prefix):
                    waiting.append((router, prefix))
                else:
                    self._on_route(prefix, router.next_hops.get(prefix))
            await asyncio.sleep(_CALL_GAP)

    def _note_start(self) -> None:
        archive, timeline = self._archive, self._archive.timeline
        last_looked = timeline.now if timeline.boots else None
        uptime, wall, monotonic = _clocks()
        running = monotonic - self._daemon.started_at
        rebooted = timeline.begin(boot_id(), uptime - running, wall - running)
        now = self._now()
        self._started_at = now - running
        runs = archive.records("stopped")
        kind = "started" if last_looked is None else "rebooted" if rebooted else "restarted"
        unclean = bool(runs) and runs[-1].kind in STARTS
        self._add(Record(kind, self._started_at, note="unclean" * unclean))
        since = min(last_looked or 0.0, self._started_at - 0.001)
        self._roll.expect_all(since, now + _START_PATIENCE * self._patience())

    def _now(self) -> float:
        timeline = self._archive.timeline
        uptime, wall, monotonic = _clocks()
        jump = timeline.advance(uptime, wall)
        self._shift = timeline.now - monotonic
        if jump:
            self._add(Record("clock", timeline.now, amount=jump))
        return timeline.now

    def _patience(self) -> float:
        settings = self._daemon.config.settings
        # Classic DSDV mends a route only with its destination's next number.
        repair = settings.hello_interval if settings.fast_repair else 2 * settings.update_interval
        return max(_PATIENCE, repair)

    def _testify(self, recall: Recall) -> list[Record]:
        self._sample()
        in_detail = recall.subject in self._survey.directory.own.addresses
        return testify(self._archive, recall, in_detail=in_detail)

    def _on_event(self, event: DaemonEvent) -> None:
        match event:
            case RouteChanged(prefix, _, hop):
                self._on_route(prefix, hop)
            case NeighborChanged(hop, _, reason):
                now, router = self._now(), self._daemon.routers.get(family_of(hop.address))
                if view := router and router.neighbor(hop, time.monotonic()):
                    self._links.sample(view, self._shift, now)
                else:
                    self._links.note_dropped(hop, reason, now)
            case GatewayChanged(family, gateway):
                earlier = reversed(self._archive.records("gateway"))
                if gateway != next((r.node for r in earlier if r.note == f"ipv{family}"), 0):
                    self._add(Record("gateway", self._now(), gateway, note=f"ipv{family}"))
            case InterfaceChanged(name, state):
                self._add(Record("interface", self._now(), name=plain(name), note=state))

    def _on_route(self, prefix: int, hop: NextHop | None) -> None:
        if not is_host(prefix):
            return
        now = self._now()
        if hop is None or hop == UNREACHABLE:
            self._roll.note_unrouted(prefix, now, self._patience())
            self._unrouted.set()
        elif self._is_node(prefix) and self._roll.note_routed(prefix, hop, now):
            self._unsaved.set()

    def _is_node(self, address: Address) -> bool:
        """And not a host that a node offers."""
        router = self._daemon.routers.get(family_of(address))
        return bool(router and (route := router.route(address)) and route.next_hop)

    def _add(self, record: Record) -> None:
        self._archive.add(record)
        self._unsaved.set()

    def _report(self, record: Record) -> None:
        self._unsaved.set()
        fields = {"name": record.name} if record.name else {}
        fields["address"] = format_address(record.node)
        if record.via and record.via != record.node:
            known = self._archive.known.get(record.via)
            fields["via"] = (known and known.name) or format_address(record.via)
        if record.kind == "lost":
            log.warning("node_lost", **fields, cure=f"dsdvctl history {fields['address']}")
        else:
            log.info(f"node_{record.kind}", **fields)

    def _sample(self) -> bool:
        now, at = self._now(), time.monotonic()
        views = [view for one in self._daemon.routers.values() for view in one.neighbors(at)]
        return self._links.sample_all(views, self._shift, now)

    async def _sample_links(self) -> None:
        while True:
            hellos = _FLAWLESS_HELLOS if self._sample() else 1
            await asyncio.sleep(hellos * max(1.0, self._daemon.config.settings.hello_interval))

    async def _call_roll(self) -> None:
        while True:
            self._unrouted.clear()
            if (pause := self._roll.next_deadline() - self._now()) > 0:
                await wait(self._unrouted, pause if pause < NEVER else None)
            else:
                await self._call()
            await asyncio.sleep(_CALL_GAP)

    async def _call(self) -> None:
        self._sample()
        now = self._now()
        for plan in self._daemon.plans.values():
            for address in plan.addresses:
                self._roll.note_own(address, now)
        async for _ in sliced(self._roll.call(now, self._started_at)):
            pass

    async def _keep_file(self) -> None:
        while True:
            await wait(self._unsaved, _SAVE_EVERY)
            await asyncio.sleep(max(_SAVE_AFTER, self._writes.ready_at() - time.monotonic()))
            self._writes.take(time.monotonic())
            await self._call()
            await self._save()

    async def _save(self) -> None:
        self._unsaved.clear()
        journal, archive, failure = self._journal, self._archive, None
        whole = bool(journal and journal.wants_all)
        self._now()
        entries = archive.take_all() if whole else archive.take_unsaved()
        try:
            if journal:
                await in_thread(partial(journal.write, entries, whole=whole))
        except OSError as error:
            failure = self._failure(error)
            self._unsaved.set()
        self._daemon.tasks.report("history file", failure)

    def _failure(self, error: OSError) -> TaskError:
        cause = f"{self._daemon.config.state_dir / FILE}: {error.strerror}"
        return TaskError(cause, "free some space, or make it writable", "history_not_saved")


def _clocks() -> tuple[float, float, float]:
    """Uptime, which goes on while a laptop sleeps; the wall clock; and the router's."""
    while True:
        monotonic = time.monotonic()
        uptime, wall = time.clock_gettime(time.CLOCK_BOOTTIME), time.time()
        if time.monotonic() - monotonic < 0.1:  # Being held up in between would look like a jump.
            return uptime, wall, monotonic
