"""Drives a member's part in channel moves. Root changes the radio, behind a socket."""

import asyncio
import itertools
import json
import random
import time
from contextlib import suppress
from functools import partial
from ipaddress import ip_address, ip_network
from typing import Any

from dsdvd.daemon.logs import log
from dsdvd.daemon.members.channel import Body, RequestError
from dsdvd.daemon.members.membership import Membership
from dsdvd.daemon.survey.sockets import path_to
from dsdvd.daemon.tasks import TaskError, in_thread, wait
from dsdvd.daemon.views import DaemonView
from dsdvd.files import replace_file
from dsdvd.members.identity import Member
from dsdvd.moves.follower import Follower, Step
from dsdvd.moves.plan import FIELD, RADIO_SOCKET, Plan
from dsdvd.protocol.addresses import Address, format_address
from dsdvd.protocol.pacing import back_off

_PART = "channel moves"
_COUNT_TIME = 15.0  # Between counts of the members that have a route.
_RADIO_TIME = 180.0
_TRY_TIME = 10.0
_AT_ONCE = 4
_LONGEST_STAY = 3600.0
_MOST_COUNTED = 64  # In one turn of the loop.


class _RadioError(Exception):
    pass


class Moving:
    def __init__(self, daemon: DaemonView, members: Membership) -> None:
        self._daemon, self._members = daemon, members
        self._follower = Follower(random.Random())
        self._wake = asyncio.Event()
        self._party: list[Member] = []
        members.handle(FIELD, self._answer)

    def start(self) -> None:
        self._daemon.tasks.start(_PART, self._follow)

    def _plan(self) -> Plan | None:
        """None also if it is for another cell than this node's."""
        plan = Plan.parse(self._members.settings.get(FIELD))
        own = (ip_address(format_address(one)) for one in self._members.own.addresses)
        return plan if plan and any(one in ip_network(plan.network) for one in own) else None

    def _current(self) -> list[Member]:
        settings, own = self._members.settings, self._members.own
        everyone = {**settings.members, own.identity: own}
        return [one for one in everyone.values() if one.identity not in settings.expelled]

    def _route_to(self, member: Member) -> Address | None:
        now = time.monotonic()
        return next((one for one in member.addresses if path_to(self._daemon, one, now)), None)

    async def _follow(self) -> None:
        await self._members.ready.wait()
        follower, stored = self._follower, self._daemon.config.state_dir / FIELD
        with suppress(OSError, ValueError):
            follower.stamp = await in_thread(stored.read_text)
        unsubscribe = self._members.subscribe(lambda _: self._wake.set())
        try:
            while True:
                self._wake.clear()
                follower.set_plan(self._plan(), time.monotonic())
                await self._count()
                now, stamp = time.monotonic(), follower.stamp
                if not (step := follower.next_step(now)):
                    await wait(self._wake, min(_COUNT_TIME, follower.deadline(now) - now))
                elif await self._take(step) and follower.stamp != stamp:
                    with suppress(OSError):  # Then it settles once more after a restart.
                        await in_thread(partial(replace_file, stored, follower.stamp.encode()))
        finally:
            unsubscribe()

    async def _count(self) -> None:
        members, reached = self._current(), 1
        for number, member in enumerate(members, 1):
            reached += self._route_to(member) is not None
            if number % _MOST_COUNTED == 0:
                await asyncio.sleep(0)
        self._follower.set_reach(reached, len(members), time.monotonic())

    async def _take(self, step: Step) -> bool:
        """Whether a radio has done it."""
        try:
            reply = await self._radio(step.action, step.channel, step.seconds)
        except _RadioError as error:
            self._follower.failed(step, time.monotonic())
            if step.action == "settle":
                cure = "see `journalctl -u 'dsdvd-channel@*'`; it will be tried again"
                self._daemon.tasks.report("channel", TaskError(error, cure, "channel_not_set"))
            else:
                log.warning("channel_step_failed", step=step.action, cause=error)
            return False
        self._daemon.tasks.report("channel", None)
        self._follower.done(step, time.monotonic(), tuple(reply.get("seen", ())))
        if reply:
            log.info("channel_step", step=step.action, **reply)
        return bool(reply)

    async def _radio(self, action: str, channel: int | None, seconds: float = 0) -> dict[str, Any]:
        """Empty on a node whose radio is not ours to change, or which has none."""
        addresses = [*map(format_address, self._members.own.addresses)]
        request = {"action": action, "channel": channel, "seconds": seconds, "addresses": addresses}
        try:
            async with asyncio.timeout(_RADIO_TIME):
                reader, writer = await asyncio.open_unix_connection(RADIO_SOCKET)
                try:
                    writer.write(json.dumps(request).encode() + b"\n")
                    reply: dict[str, Any] = json.loads(await reader.readline())
                finally:
                    writer.close()
        except FileNotFoundError:
            return {}
        except (OSError, ValueError) as error:
            raise _RadioError(f"no answer from {RADIO_SOCKET} ({error!r})") from None
        if "error" in reply:
            raise _RadioError(reply["error"])
        return reply

    async def _answer(self, peer: Member, body: Body) -> Body:
        """Any member may ask, but only of a move that the owner has signed."""
        signed, plan = Plan.parse(self._members.settings.get(FIELD)), self._plan()
        if not signed or signed.move != body.get("move") or signed.trial is None:
            raise RequestError("refused", "it knows of no such move")
        if plan is None:
            return {}
        now = time.monotonic()
        self._follower.set_plan(plan, now)
        match body:
            case {"question": "check"}:
                try:
                    await self._radio("check", plan.trial)
                except _RadioError as error:
                    return {"no": str(error)}
            case {"question": "go", "delay": float(delay), "seconds": float(seconds)} if (
                0 <= delay <= _LONGEST_STAY and 0 <= seconds <= _LONGEST_STAY
            ):
                self._wake.set()
                if not self._follower.go(plan.move, delay, seconds, now):
                    return {"no": "its trial is over"}
            case {"question": "arrived"}:
                if not self._follower.is_trying(plan.move, now):
                    return {"no": "it has not switched", "yet": True}
            case _:
                raise RequestError("bad-message", "it does not know that question")
        return {}

    async def ask_all(self, request: Body, seconds: float) -> list[Body]:
        """For the control socket. Later questions go to those that had a route at `check`."""
        if not self._members.ready.is_set():
            return []
        end, room = time.monotonic() + seconds, asyncio.Semaphore(_AT_ONCE)
        body = {name: request.get(name) for name in ("question", "move", "seconds")}
        if body["question"] == "check":
            others = (one for one in self._current() if self._route_to(one) is not None)
            self._party = [self._members.own, *others]
        members = self._party
        wrong = {member.identity: "no answer in time" for member in members}

        async def ask(member: Member) -> Body:
            async with room:
                # Counted from now, so that all switch together whatever their clocks say.
                question = body | {"delay": max(0.0, end - time.monotonic())}
                if member.identity == self._members.own.identity:
                    return await self._answer(member, question)
                if (address := self._route_to(member)) is None:
                    raise RequestError("unreachable", "no route to it")
                limit = seconds if body["question"] == "check" else _TRY_TIME
                return (await self._members.ask(address, FIELD, question, limit))[1]

        async def insist(member: Member) -> None:
            for attempt in itertools.count():
                try:
                    reply = await ask(member)
                except RequestError as error:
                    reply = {"no": str(error), "yet": error.reason in ("unreachable", "closed")}
                wrong[member.identity] = str(reply.get("no", ""))
                if not reply.get("yet"):
                    return
                await asyncio.sleep(back_off(1.0, attempt, 4.0))

        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await asyncio.gather(*map(insist, members))
        return [{"identity": identity, "error": why or None} for identity, why in wrong.items()]
