"""Keeps names right while nobody looks: follows the host and the routes, asks, and writes files."""

import asyncio
import random
import time

from dsdvd.daemon.logs import Notices
from dsdvd.daemon.policy.filter import is_default_like
from dsdvd.daemon.survey.names_file import NamesFile
from dsdvd.daemon.survey.report import digest
from dsdvd.daemon.survey.resolver import ResolverFiles, render
from dsdvd.daemon.survey.rosters import Roster
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.tasks import TaskError, wait
from dsdvd.daemon.views import DaemonView, GatewayChanged, RouteChanged
from dsdvd.linux.process import DEVICE_LEASES
from dsdvd.protocol.addresses import Prefix, family_of, format_address, format_prefix
from dsdvd.protocol.events import UNREACHABLE
from dsdvd.protocol.pacing import NEVER, Bucket

_NAMES_FILE = "names.json"
_SETTLE = 0.1
_LEARN_AFTER, _LEARN_GAP = (2.0, 6.0), 0.5  # At random, since either of two nodes may ask first.
_LOOK_AGAIN = 10.0  # At the host's own name servers.
_SAVE_AFTER = 5.0  # Changes come in bursts, and SD cards wear.
_LEASES_EVERY = 2.0
_LONGEST_PAUSE = 3600.0


class Upkeep:
    """Without `resolver_dir` it has no timer, and asks only to correct what it has told others."""

    def __init__(self, daemon: DaemonView, survey: Survey) -> None:
        self._daemon, self._survey = daemon, survey
        path = daemon.config.state_dir / _NAMES_FILE
        self._file = NamesFile(path, survey.directory, survey.schedule, survey.rosters)
        self._watching = False
        # Each wakes one task: to write the resolver's files, to ask, and to save.
        self._news, self._chores, self._unsaved = (asyncio.Event() for _ in range(3))
        survey.on_change = self._on_change
        self._notices = Notices()

    def start(self) -> None:
        daemon, schedule = self._daemon, self._survey.schedule
        self._file.load(time.monotonic())
        for address in schedule.told():
            router = daemon.routers.get(family_of(address))
            if not (router and address in router.next_hops):  # A restart keeps its routes.
                schedule.note_lost(address, -NEVER)
        daemon.tasks.start("questions", self._survey.keep_sockets)
        daemon.tasks.start("devices", self._follow_leases)
        daemon.tasks.start("own name", self._follow_host)
        daemon.tasks.start("resolver files", self._keep_files)
        daemon.tasks.start("names file", self._keep_names_file)
        daemon.tasks.start("names", self._learn_names)

    def close(self) -> None:
        self._file.close()

    async def _follow_host(self) -> None:
        while True:
            self._survey.update_own()
            await self._daemon.next_change()

    async def _follow_leases(self) -> None:
        daemon, survey, seen = self._daemon, self._survey, object()
        changes = Bucket(1 / 60, 20)  # Each is written to disk, and a device can make any number.
        while True:
            offered = daemon.plans[4].offered if daemon.config.clients else ()
            networks = [prefix for prefix in offered if not is_default_like(prefix)]
            if (text := _read_leases(networks), networks) != seen:
                seen = text, networks
                if survey.rosters.own != (roster := self._roster(text, networks)):
                    survey.rosters.own = roster
                    survey.update_own()
                    changes.take(time.monotonic())
            if networks:
                await asyncio.sleep(max(_LEASES_EVERY, changes.ready_at() - time.monotonic()))
            else:
                await daemon.next_change()

    def _roster(self, text: str | None, networks: list[Prefix]) -> Roster:
        rosters = self._survey.rosters
        rosters.macs = {}
        if text is not None:
            from dsdvd.daemon.survey.leases import name_devices  # Most nodes never need it.

            rosters.macs = name_devices(text, networks, rosters.host_names)
        devices = sorted(rosters.macs)
        return Roster(digest(devices) if devices else 0, devices)

    async def _keep_files(self) -> None:
        daemon, survey, files = self._daemon, self._survey, ResolverFiles()
        while True:
            self._news.clear()
            began = time.process_time()
            self._warn()
            texts = {}
            if folder := daemon.config.resolver_dir:
                names, devices = survey.directory.names(), survey.rosters.named(daemon)
                texts = render(daemon, folder, names, devices)
            rest = 20 * (time.process_time() - began)  # So a large, restless mesh costs 5% at most.
            with daemon.tasks.applying():
                await files.write(texts)
            await wait(self._news, _LOOK_AGAIN if folder else None)
            with daemon.tasks.applying():
                await asyncio.sleep(max(_SETTLE, rest))

    async def _keep_names_file(self) -> None:
        while True:
            self._unsaved.clear()
            await self._file.save()
            await self._unsaved.wait()
            await asyncio.sleep(_SAVE_AFTER)

    def _warn(self) -> None:
        for name, nodes in self._survey.directory.clashes().items():
            cure = "give one of them another, with 'dsdvctl setup --name'"
            addresses = " ".join(map(format_address, nodes))
            self._notices.warning("name_clash", name=name, nodes=addresses, cure=cure)
        for overlap in self._survey.rosters.overlaps(self._daemon):
            if overlap.hides_devices:
                self._notices.warning(
                    "range_clash",
                    network=format_prefix(overlap.network),
                    node=format_address(overlap.node),
                    cure="move the devices, with 'dsdvctl setup --devices-range new' on their node",
                )

    async def _learn_names(self) -> None:
        """A resolver cannot wait for a question, so its names are fetched beforehand."""
        survey, schedule = self._survey, self._survey.schedule
        while True:
            self._chores.clear()
            serving, pause = bool(self._daemon.config.resolver_dir), None
            if serving or any(map(schedule.is_misinformed, schedule.told())):
                await asyncio.sleep(random.uniform(*_LEARN_AFTER))
                nodes = [a for a in survey.nodes() if serving or schedule.is_misinformed(a)]
                for address in nodes:
                    if (now := time.monotonic()) >= schedule.due_at(address):
                        schedule.note_asking(address, now)
                        await survey.refresh(address)
                        await asyncio.sleep(_LEARN_GAP)
                due_at = min(map(schedule.due_at, nodes), default=NEVER)
                pause = min(due_at - time.monotonic(), _LONGEST_PAUSE)
            await wait(self._chores, pause)

    def _watch_routes(self) -> None:
        """Only once it matters, since reporting them slows a large table down."""
        if not self._watching and (self._daemon.config.resolver_dir or self._survey.schedule):
            self._daemon.subscribe(self._on_event)
            self._watching = True

    def _on_change(self) -> None:
        self._watch_routes()
        for event in (self._news, self._chores, self._unsaved):
            event.set()

    def _on_event(self, event: object) -> None:
        schedule = self._survey.schedule
        if isinstance(event, RouteChanged):
            lost = event.new in (None, UNREACHABLE)
            (schedule.note_lost if lost else schedule.note_routed)(event.prefix, time.monotonic())
            if schedule.is_misinformed(event.prefix):
                self._chores.set()
        if isinstance(event, RouteChanged | GatewayChanged) and self._daemon.config.resolver_dir:
            self._news.set()
            self._chores.set()


def _read_leases(networks: list[Prefix]) -> str | None:
    """None if there is nothing to learn, as before dnsmasq has started."""
    try:
        if networks:
            with DEVICE_LEASES.open("rb") as file:
                return file.read(1 << 20).decode("latin-1")
    except FileNotFoundError:
        pass
    except OSError as error:
        raise TaskError(
            f"{DEVICE_LEASES}: {error.strerror}", "let the user dsdvd read it"
        ) from None
    return None
