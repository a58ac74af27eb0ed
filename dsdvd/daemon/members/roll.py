"""The control socket's `members`: who was invited, and who has the latest settings."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dsdvd.daemon.members.channel import RequestError
from dsdvd.daemon.members.membership import Membership
from dsdvd.daemon.survey.sockets import path_to
from dsdvd.daemon.views import DaemonView
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import format_address
from dsdvd.protocol.pacing import back_off

_AT_ONCE = 4
_TRY_TIME = 10.0


async def call_roll(
    daemon: DaemonView, members: Membership, wait: float
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """With `wait`, it asks each member that it has a route to. Raises ValueError."""
    if not members.ready.is_set():
        with suppress(TimeoutError):
            await asyncio.wait_for(members.ready.wait(), 5)
    if not members.ready.is_set():
        raise ValueError("this node's identity is not loaded; `dsdvctl show status` says why")
    await members.refresh()
    found: dict[str, dict[str, Any]] = {}
    room = asyncio.Semaphore(_AT_ONCE)

    async def ask(member: Member) -> None:
        note = found[member.identity] = {"error": "no route to it: it is off, or has not joined"}
        for attempt in range(4):
            routed = [one for one in member.addresses if path_to(daemon, one, time.monotonic())]
            if not routed:
                return
            try:
                note["error"] = "no answer in time"
                async with room:
                    peer, number, current = await members.compare(routed[0], _TRY_TIME)
            except RequestError as error:
                note["error"] = str(error)
                if error.reason != "unreachable":
                    return
                await asyncio.sleep(back_off(1.0, attempt, _TRY_TIME))
                continue
            if peer.identity == member.identity:
                found[member.identity] = {"number": number, "current": current}
            else:
                note["error"] = f"the identity {peer.identity} answered at its address"
            return

    if wait:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait):
                await asyncio.gather(*map(ask, _others(members)))
    settings, own = members.settings, members.own
    found[own.identity] = {"number": settings.number, "current": True}
    items = [
        {
            "identity": member.identity,
            "name": member.name,
            "addresses": [*map(format_address, member.addresses)],
            "expelled": member.identity in settings.expelled,
            **{"number": None, "current": None, "error": None} | found.get(member.identity, {}),
        }
        for member in sorted({**settings.members, own.identity: own}.values(), key=_by_address)
    ]
    return items, {"mesh": members.mesh, "identity": own.identity, "number": settings.number}


def _others(members: Membership) -> Iterator[Member]:
    for identity, member in members.settings.members.items():
        if identity != members.own.identity and identity not in members.settings.expelled:
            yield member


def _by_address(member: Member) -> tuple[object, ...]:
    return member.addresses, member.identity
