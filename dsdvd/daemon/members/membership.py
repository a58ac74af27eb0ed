"""This node as a member: its identity, its requests, and the settings that it passes on."""

import asyncio
import random
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dsdvd.daemon.config.fallback import as_copy
from dsdvd.daemon.logs import log
from dsdvd.daemon.members.channel import Body, RequestError
from dsdvd.daemon.members.listeners import Listeners, Place
from dsdvd.daemon.members.requests import Contact, Handler, Requests
from dsdvd.daemon.members.spreading import Spreading
from dsdvd.daemon.tasks import TaskError, in_thread, wait
from dsdvd.daemon.views import DaemonEvent, DaemonView
from dsdvd.files import replace_file
from dsdvd.members import layout, signed
from dsdvd.members.identity import Credentials, Member
from dsdvd.members.openssl import OpensslError
from dsdvd.members.settings import Settings
from dsdvd.members.signed import Signed
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.events import NeighborChanged, NextHop
from dsdvd.wire.keys import MAX_KEYS, Key

_OVERLAP = 4  # Hello intervals for which the old routing key serves too, while the news spreads.
_LOOK_TIME = 3.0  # Between looks at who is being refused, which makes no event.
_JITTER = 0.3
_ASK_TIME, _VISIT_TIME = 10.0, 30.0
_HEARD_TIME = 30.0
_AT_ONCE = 8
_STORED = "stored settings"


class Standing(NamedTuple):
    """Which settings a member has, and its config's `private`."""

    member: Member
    number: int
    digest: bytes
    private: bool | str


class Membership:
    own: Member  # These two once `ready` is set.
    mesh: str

    def __init__(self, daemon: DaemonView, set_keys: Callable[[tuple[Key, ...]], None]) -> None:
        self.ready = asyncio.Event()
        self._daemon, self._set_keys = daemon, set_keys
        self._signed = Signed(b"")
        self._adding = asyncio.Lock()
        self._listeners: list[Callable[[Settings], None]] = []
        self._requests = Requests(daemon, lambda: self.settings, self._on_contact)
        self._spreading = Spreading(random.Random())
        self._wake, self._changed = asyncio.Event(), asyncio.Event()
        self.handle("settings", self._answer_settings)

    @property
    def settings(self) -> Settings:
        return self._signed.settings

    def start(self) -> None:
        self._daemon.tasks.start("membership", self._listen)
        self._daemon.tasks.start("mesh settings", self._spread)
        self._daemon.tasks.start("routing key", self._follow_key)
        self._daemon.tasks.start("config copy", self._keep_config)

    def handle(self, name: str, handler: Handler) -> None:
        """It is called only for members, and may raise RequestError."""
        self._requests.handlers[name] = handler

    async def ask(
        self, address: Address, name: str, body: Body, timeout: float = _ASK_TIME
    ) -> tuple[Member, Body]:
        """Who answered, and what. Raises RequestError."""
        contact, reply = await self._requests.ask(address, name, body, timeout)
        return contact.member, reply

    def may_use(self, member: Member, address: Address) -> bool:
        """Whether the owner gave this address to that member, or else to nobody."""
        return self._requests.may_use(member, address)

    def subscribe(self, listener: Callable[[Settings], None]) -> Callable[[], None]:
        """For each change of the settings. Returns the function that unsubscribes."""
        self._listeners.append(listener)
        return partial(self._listeners.remove, listener)

    async def refresh(self) -> None:
        """Takes what the owner has signed on this node. Raises OpensslError."""
        await self._add_file(self._daemon.config.identity_dir / layout.SETTINGS)

    async def compare(
        self, address: Address, timeout: float = _ASK_TIME, link: str | None = None
    ) -> Standing:
        """Brings both up to date. Raises RequestError."""
        body: Body = {}
        for _ in range(2):
            body |= {"has": self.settings.digest, "number": self.settings.number}
            contact, reply = await self._requests.ask(address, "settings", body, timeout, link)
            await self._take(reply)
            if contact.digest == self.settings.digest:
                break
            body = {"signed": self._signed.data}
        number = reply["number"] if type(reply.get("number")) is int else 0
        private = "optional" if reply.get("private") == "optional" else True
        return Standing(contact.member, number, contact.digest, private)

    async def _answer_settings(self, peer: Member, body: Body) -> Body:
        await self._take(body)
        ours, number = self.settings, body.get("number")
        reply: Body = {"number": ours.number, "private": self._daemon.config.private}
        # One with a higher number most likely has all of ours, and will send its own next.
        behind = "signed" in body or type(number) is not int or number <= ours.number
        if body.get("has") != ours.digest and behind:
            reply["signed"] = self._signed.data
        return reply

    async def _take(self, message: Body) -> None:
        if isinstance(data := message.get("signed"), bytes):
            try:
                await self._add(data)
            except (ValueError, OpensslError) as error:
                raise RequestError("bad-message", str(error)) from None

    async def _add_file(self, path: Path) -> None:
        """Raises OpensslError: a failed check must not pass for a file with no expulsions."""
        try:
            await self._add(await in_thread(partial(signed.read_file, path)))
        except (OSError, ValueError) as error:
            log.warning("settings_unread", path=str(path), cause=error, action="asking neighbours")

    async def _add(self, data: bytes) -> None:
        def check() -> tuple[Signed, bytes]:
            new = self._signed.adding(data)
            return new, new.settings.digest  # It is slow in a large mesh, and is kept.

        async with self._adding:
            new, _ = await in_thread(check)
            if new is not self._signed:
                old, self._signed = self.settings, new
                if self.ready.is_set():
                    self._announce(old)

    def _announce(self, old: Settings) -> None:
        new = self.settings
        log.info("mesh_settings", number=new.number)
        for identity in new.expelled.keys() - old.expelled.keys():
            log.warning("member_expelled", member=str(new.members.get(identity, identity)))
        self._spreading.changed()
        self._wake.set()
        self._changed.set()
        for listener in list(self._listeners):
            try:
                listener(new)
            except Exception as error:
                log.error("internal_error", exc_info=error)

    async def _load(self) -> None:
        def read() -> tuple[Credentials, Member]:
            credentials = Credentials.read(config.identity_dir)
            member = credentials.check()
            self._requests.use(credentials)
            return credentials, member

        config = self._daemon.config
        try:
            credentials, self.own = await in_thread(read)
            self.mesh, self._signed = credentials.mesh, Signed(credentials.owner)
            await self.refresh()
            await self._add_file(config.state_dir / layout.SETTINGS)
        except (ValueError, OpensslError) as error:
            cure = "mend that, or join again with a new invitation"
            raise TaskError(f"this node's identity: {error}", cure, "membership_off") from None
        self.ready.set()

    async def _listen(self) -> None:
        daemon = self._daemon

        async def serve(sock: socket.socket, address: Address, link: str | None) -> None:
            await self.ready.wait()  # A closed port would say that this node is not private.
            await self._requests.serve(sock, address, link)

        listeners = Listeners(
            serve, lambda address: any(address in plan.addresses for plan in daemon.plans.values())
        )
        try:
            while True:
                links = [
                    Place(family, view.name, view.index)
                    for view in daemon.interface_views()
                    for family in view.families
                ]
                listeners.configure([*map(Place, daemon.routers), *links])
                await (daemon.next_change() if self.ready.is_set() else self._load())
        except OSError as error:
            cause = f"TCP ports {layout.LINK_PORT} and {layout.PORT}: {error.strerror}"
            raise TaskError(cause, "stop whatever else has them", "membership_off") from None
        finally:
            listeners.close()

    def _on_contact(self, contact: Contact) -> None:
        if contact.link:
            self._spreading.heard(NextHop(contact.link, contact.address), contact.digest)

    def _on_event(self, event: DaemonEvent) -> None:
        if isinstance(event, NeighborChanged) and event.up:
            self._spreading.met(event.neighbor)
            self._wake.set()

    async def _spread(self) -> None:
        await self.ready.wait()
        unsubscribe, room = self._daemon.subscribe(self._on_event), asyncio.Semaphore(_AT_ONCE)

        async def visit(hop: NextHop) -> None:
            with suppress(RequestError):
                await self.compare(hop.address, _VISIT_TIME, hop.interface)
            room.release()

        try:
            async with asyncio.TaskGroup() as visits:
                while True:
                    await room.acquire()
                    while not (hop := self._choose()):
                        if await wait(self._wake, _LOOK_TIME):
                            self._wake.clear()
                            await asyncio.sleep(random.uniform(0, _JITTER))  # Lest both ask.
                    visits.create_task(visit(hop))
        finally:
            unsubscribe()

    def _choose(self) -> NextHop | None:
        daemon, now = self._daemon, time.monotonic()
        neighbors = [
            neighbor.hop
            for router in daemon.routers.values()
            for neighbor in router.neighbors(now)
            if neighbor.state == "up"
        ]
        others = [
            hop
            for hop, refusal in (*daemon.rejected.items(), *daemon.tolerated.items())
            if refusal.reason == "wrong-key" and now - refusal.last_at < _HEARD_TIME
            if daemon.budget(hop.interface).allows(Priority.SPARE, now)
        ]
        return self._spreading.choose(self.settings.digest, neighbors, others, now)

    async def _follow_key(self) -> None:
        """Stores the settings too, and first, as the key comes from them."""
        await self.ready.wait()
        overlap = _OVERLAP * self._daemon.config.settings.hello_interval
        drop_at = time.monotonic() + overlap  # For a run that began in the middle of a change.
        while True:
            self._changed.clear()
            key, keys = self.settings.routing_key, self._daemon.config.keys
            if key and keys[0] != key:
                keys = (key, *(old for old in keys if old != key))
                keys = keys if len(keys) <= MAX_KEYS else (*keys[: MAX_KEYS - 1], keys[-1])
                drop_at = time.monotonic() + overlap
                self._set_keys(keys)
            text = "".join(f"{one.secret.hex()}\n" for one in keys if key).encode()
            await self._store({layout.SETTINGS: self._signed.data, layout.ROUTING_KEY: text})
            if not (key and keys[1:]):
                await self._changed.wait()
            elif not await wait(self._changed, drop_at - time.monotonic()):
                self._set_keys((key,))
                log.info("routing_key_changed", fingerprint=key.fingerprint)

    async def _keep_config(self) -> None:
        while True:
            config, tasks = self._daemon.config, self._daemon.tasks
            cure = "dsdvd runs on its last good copy; mend the file, and reload"
            refusal = TaskError(config.refused, cure, "config_refused")
            tasks.report("config file", refusal if config.refused else None)
            await self.ready.wait()
            if config.path:
                await self._store({layout.LAST_CONFIG: as_copy(config.path, config.text)})
            while (
                now := self._daemon.config
            ).text == config.text and now.refused == config.refused:
                await self._daemon.next_reload()

    async def _store(self, files: dict[str, bytes]) -> None:
        """Nothing is ever removed: with damaged settings, the stored key is still the latest."""

        def write() -> None:
            for name, data in files.items():
                path = self._daemon.config.state_dir / name
                if data and signed.read_file(path) != data:
                    replace_file(path, data, mode=0o600)

        try:
            await in_thread(write)
        except OSError as error:
            cure = "see to the disk, or this node must catch up again after each restart"
            self._daemon.tasks.report(_STORED, TaskError(error, cure, "settings_not_stored"))
        else:
            self._daemon.tasks.report(_STORED, None)
