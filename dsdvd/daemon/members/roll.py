"""The control socket's `members`: who was invited, and who has the latest settings."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from dsdvd.daemon.members.channel import RequestError
from dsdvd.daemon.members.membership import Membership, Standing
from dsdvd.daemon.tasks import wait
from dsdvd.daemon.views import DaemonView
from dsdvd.members.identity import Member
from dsdvd.members.openssl import OpensslError
from dsdvd.members.settings import Settings, owner_field
from dsdvd.protocol.addresses import Address, format_address, is_host, origin_of

Json = dict[str, Any]

_AT_ONCE = 4
_TRIES, _TRY_TIME = 3, 10.0
_LOAD_TIME = 10.0


async def call_roll(
    daemon: DaemonView, members: Membership, seconds: float
) -> tuple[list[Json], Json]:
    """With `seconds`, it asks every node that it has a route to. Raises ValueError."""
    config = daemon.config
    if not await wait(members.ready, _LOAD_TIME):
        raise ValueError("this node's identity is not loaded; `dsdvctl show status` says why")
    try:
        await members.refresh()
    except OpensslError as error:
        raise ValueError(str(error)) from None
    answers = await _ask_all(members, _to_ask(daemon, members.settings), seconds) if seconds else {}
    settings, own = members.settings, members.own
    found = {one.member.identity: one for one in answers.values() if isinstance(one, Standing)}
    found[own.identity] = Standing(own, settings.number, settings.digest, config.private)

    def item(member: Member) -> Json:
        standing, expelled = found.get(member.identity), member.identity in settings.expelled
        asked = seconds and not (standing or expelled)
        reason, error = _why_absent(member, answers) if asked else (None, None)
        return {
            "identity": member.identity,
            "name": member.name,
            "addresses": [*map(format_address, member.addresses)],
            "expelled": expelled,
            "owner": bool(settings.get(owner_field(member.identity))),
            "number": standing and standing.number,
            "current": standing and standing.digest == settings.digest,
            "private": standing and standing.private,
            "reason": reason,
            "error": error,
        }

    everyone = {**{one: found[one].member for one in found}, **settings.members}.values()
    items = [item(member) for member in sorted(everyone, key=lambda one: one.addresses)]
    return items, {
        "mesh": members.mesh,
        "identity": own.identity,
        "number": settings.number,
        "private": config.private,
        "identity_dir": str(config.identity_dir.absolute()),
        "state_dir": str(config.state_dir.absolute()),
        "outsiders": [
            {"address": format_address(address), "error": str(answer)}
            for address, answer in sorted(answers.items())
            if isinstance(answer, RequestError)
        ],
    }


def _to_ask(daemon: DaemonView, settings: Settings) -> list[Address]:
    """One address of each member, and each that is nobody's."""
    nodes: set[Address] = set()
    for router in daemon.routers.values():
        nodes.update(to for to, cost in router.costs().items() if cost and not origin_of(to))
        # Just after a restart, these are all that it knows of the others.
        nodes.update(to for to in router.next_hops if is_host(to) and router.is_adopted(to))
    chosen: dict[object, Address] = {}
    for address in sorted(nodes):
        holder = settings.holder(address)
        if not (holder and holder.identity in settings.expelled):
            chosen.setdefault(holder or address, address)
    return list(chosen.values())


async def _ask_all(
    members: Membership, addresses: Iterable[Address], seconds: float
) -> dict[Address, Standing | RequestError]:
    room = asyncio.Semaphore(_AT_ONCE)
    late = RequestError("unreachable", "it did not answer in time")
    answers: dict[Address, Standing | RequestError] = dict.fromkeys(addresses, late)

    async def ask(address: Address) -> None:
        for _ in range(_TRIES):
            try:
                async with room:
                    answers[address] = await members.compare(address, _TRY_TIME)
                return
            except RequestError as error:
                answers[address] = error
                if error.reason != "unreachable":
                    return
            await asyncio.sleep(1)

    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await asyncio.gather(*map(ask, answers))
    return answers


def _why_absent(member: Member, answers: dict[Address, Standing | RequestError]) -> tuple[str, str]:
    for address in member.addresses:
        if isinstance(answer := answers.get(address), RequestError):
            return answer.reason, str(answer)
        if answer:
            return "unused", f"its address is in use by {answer.member.identity}"
    return "no-route", "no route: it is off, or has not joined"
