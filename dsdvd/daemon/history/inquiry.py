"""Puts this node's history together with what other nodes remember.

A far node's last neighbours are not known here, so every node is asked. Times count from the
moment when the inquiry began.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress

from dsdvd.daemon.history import causes, replies
from dsdvd.daemon.history.archive import OF_OTHERS, Archive
from dsdvd.daemon.history.causes import TOGETHER, Verdict
from dsdvd.daemon.history.replies import Json
from dsdvd.daemon.history.testimony import Outage, dated, links, outages
from dsdvd.daemon.slices import sliced
from dsdvd.daemon.survey.survey import Survey
from dsdvd.protocol.addresses import Address, format_address
from dsdvd.protocol.pacing import NEVER
from dsdvd.wire.records import MAX_LOSSES, Recall, Record

_AT_ONCE = 2.0  # Routes go with their interface within this time.


class Inquiry:
    """About the node with this address, or about all."""

    def __init__(
        self, archive: Archive, survey: Survey, address: Address | None, since: float
    ) -> None:
        self._archive, self._survey, self._since = archive, survey, since
        self._clock, self._began = time.time(), time.monotonic()
        own = survey.directory.own.addresses
        self._here = own[0] if own else 0
        self._node = address and (self._here if address in own else archive.node_of(address))
        self._own: list[Record] = []
        changes = (dated(archive, record) for record in archive.records("interface"))
        self._downs = [one.at for one in changes if one.kind == "interface" and one.note != "up"]
        self._outages = outages(archive)
        self._shown = [
            one
            for one in self._outages
            if one.ended_at >= since
            and self._concerns(one.loss.node)
            and self._is_first(one.loss.node)
        ]
        # A question holds only so many: those that last, the latest first, and then the longest.
        ranked = sorted(self._shown, key=lambda one: (one.loss.at - one.ended_at, -one.loss.at))
        self._chosen = ranked[:MAX_LOSSES]
        self._asked: list[Address] = []
        self._told: dict[Address, list[Record] | None] = {}  # None if it keeps no history.

    async def items(self, timeout: float) -> AsyncIterator[Json]:
        """Events and links, in no order."""
        archive, clock, since = self._archive, self._clock, self._since
        self._own = [dated(archive, record) async for record in sliced(archive.all_records())]
        self._own += [link async for link in sliced(links(archive, since))]
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._ask(anyone=timeout > 0)
        async for outage in sliced([o for o in self._shown if self._is_first(o.loss.node)]):
            loss, verdict = self._explain(outage)
            runs = self._told_by(loss.node) if outage.ended_at < NEVER else []
            explanation = replies.explanation(verdict, causes.meanwhile(outage, runs), clock)
            yield replies.event(loss, self._here, clock) | explanation
        async for record in sliced(self._once(self._own)):
            about = record.node if record.kind in (*OF_OTHERS, "link") else self._here
            if record.kind != "lost" and record.at >= since and self._concerns(about):
                yield replies.event(record, self._here, clock)
        async for teller in sliced([self._node] if self._node else list(self._told)):
            for record in self._once(self._told_by(teller)):
                if record.kind not in OF_OTHERS and record.at >= since:
                    yield replies.event(record, teller, clock)

    def result(self) -> Json:
        asked = set(map(self._survey.directory.node_of, self._asked))
        unable = (teller for teller, records in self._told.items() if records is None)
        known = self._node in (None, self._here, *self._archive.known) or bool(self._shown)
        return {
            "address": format_address(self._here) if self._here else None,
            "since": round(self._clock + self._since, 1),
            "known": known,
            "unanswered": list(map(format_address, sorted(asked - self._told.keys()))),
            "without_history": list(map(format_address, sorted(unable))),
        }

    def _concerns(self, node: Address) -> bool:
        return self._node in (None, self._here, node)

    def _is_first(self, address: Address) -> bool:
        """Until a node has been asked, each of its addresses has a history of its own."""
        first = self._survey.directory.node_of(address)
        return first == address or first not in self._archive.known or address == self._node

    def _once(self, records: list[Record]) -> list[Record]:
        node_of, unique = self._survey.directory.node_of, dict[object, Record]()
        for number, record in enumerate(records):
            if record.kind == "link":
                node = node_of(record.node)
                unique.setdefault((node, record.name), record._replace(node=node))
            elif record.kind not in OF_OTHERS or self._is_first(record.node):
                unique[number] = record
        return list(unique.values())

    def _told_by(self, node: Address) -> list[Record]:
        return self._told.get(self._survey.directory.node_of(node)) or []

    async def _ask(self, *, anyone: bool) -> None:
        survey, node = self._survey, self._node
        wanted = (a for a in survey.nodes() if self._chosen or node in (None, a))
        self._asked = sorted(wanted, key=lambda address: address != node) if anyone else []
        # For a loss that lasts that is now, which is right by any clock.
        moments = [(o.loss.node, min(0.0, (o.loss.at + o.ended_at) / 2)) for o in self._chosen]
        since = min([self._since, *(o.loss.at for o in self._chosen if o.ended_at < NEVER)])
        recall = Recall(since, moments, node or 0)
        async with aclosing(survey.ask_all(self._asked, links=False, recall=recall)) as answers:
            async for address, _, report, round_trip in answers:
                if report:
                    sent_at = time.monotonic() - (round_trip or 0) / 2 - self._began
                    records = [one._replace(at=one.at + sent_at) for one in report.records or ()]
                    teller = survey.directory.node_of(address)
                    self._told[teller] = None if report.records is None else records

    def _explain(self, outage: Outage) -> tuple[Record, Verdict | None]:
        """The loss, with its time and name from whoever knows better; and its cause."""
        loss = outage.loss
        number = 1 + self._chosen.index(outage) if outage in self._chosen else None
        theirs = {
            teller: record
            for teller, records in (self._told.items() if number else ())
            for record in records or ()
            if (record.kind, record.node, record.number) == ("lost", loss.node, number)
        }
        if not theirs and any(abs(at - loss.at) <= _AT_ONCE for at in self._downs):
            return loss, Verdict("own-interface")
        if not number:
            return loss, None
        gone = {o.loss.node for o in self._outages if abs(o.loss.at - loss.at) <= TOGETHER}
        sure = [one.at for one in theirs.values() if one.exact and one.note != "unseen"]
        if sure and (loss.note == "unseen" or not loss.exact):
            loss = loss._replace(at=max(sure), exact=True, note=loss.note.removeprefix("unseen"))
        # A node that has rebooted since may be wrong about how long ago, but noticed when all did.
        theirs = {at: one if one.exact else one._replace(at=loss.at) for at, one in theirs.items()}
        name = loss.name or max((one.name for one in theirs.values()), default="")
        verdict = causes.judge(loss.node, theirs | {self._here: loss}, gone - {loss.node})
        return loss._replace(name=name), verdict
