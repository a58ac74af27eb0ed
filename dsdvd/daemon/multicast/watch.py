"""All of multicast that an idle node loads: it waits for the config to name a group."""

import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from importlib import import_module

from dsdvd.daemon.config.groups import describe
from dsdvd.daemon.control.replies import Json, Reply
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.tasks import TaskError, in_thread
from dsdvd.linux import process
from dsdvd.protocol.addresses import family_of
from dsdvd.wire.ports import Group

DEVICES = {4: "dsmc4", 6: "dsmc6"}
_PARTS = {4: "multicast", 6: "IPv6 multicast"}


class Multicast:
    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        self.restarting = False  # The kernel then goes on copying, for the next daemon to adopt.
        self.reporters: dict[int, Callable[[], Awaitable[dict[Group, Json]]]] = {}  # By family.

    def start(self) -> None:
        for family, part in _PARTS.items():
            self.daemon.tasks.start(part, partial(self._watch, family))

    def carried(self, family: int) -> dict[Group, bool]:
        """A family that is not routed has no way to carry its groups, so they stay on the link."""
        plan = self.daemon.plans.get(family)
        groups = sorted(self.daemon.config.multicast.items()) if plan and plan.addresses else []
        return {group: to_all for group, to_all in groups if family_of(group.address) == family}

    async def report(self) -> Reply:
        found: dict[Group, Json] = {}
        for reporter in list(self.reporters.values()):
            found |= await reporter()
        config, items = self.daemon.config, []
        for group, to_all in sorted(config.multicast.items()):
            failing = _PARTS[family_of(group.address)] in self.daemon.tasks.failures
            state = "carried" if group in found else "failing" if failing else "not-routed"
            items.append(
                describe(group) | {"to_all": to_all, "state": state} | found.get(group, {})
            )
        return Reply(items, {"cap": 1000 * config.multicast_rate})

    async def _watch(self, family: int) -> None:
        if not self.carried(family) and DEVICES[family] in dict(socket.if_nameindex()).values():
            with suppress(TaskError):  # It belongs to another daemon on this host.
                await self._carry(family)  # Which only removes what an earlier run has left.
        while True:
            await (self._carry(family) if self.carried(family) else self.daemon.next_change())

    async def _carry(self, family: int) -> None:
        try:
            claim = process.claim(f"dsdvd/multicast/{family}")
        except OSError:
            cause = "another dsdvd on this host carries multicast"
            raise TaskError(cause, "set multicast in one config only", "multicast_off") from None
        with claim:
            with self.daemon.tasks.applying():
                module = await in_thread(partial(import_module, f"{__package__}.carrier"))
            await module.Carrier(self, family).run()
