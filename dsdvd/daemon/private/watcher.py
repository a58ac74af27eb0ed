"""Gives `handshakes` its tap and its clock, and reports peers with whom something is amiss."""

import asyncio
import time
from collections.abc import Callable

from dsdvd.daemon.private import outer
from dsdvd.daemon.private.handshakes import DATA, Handshakes
from dsdvd.daemon.survey.sockets import path_to
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.pacing import NEVER, Bucket

_PAUSE = 0.1  # Anyone can flood the tap.


class Watcher:
    def __init__(self, daemon: DaemonView, on_news: Callable[[], None]) -> None:
        self.callers: set[Address] = set()  # They have a key of ours, and we have none of theirs.
        self.stuck: set[Address] = set()  # Two initiations in a row went unanswered.
        self.spoilt: set[Address] = set()
        self._daemon, self._on_news = daemon, on_news
        self._known = frozenset[Address]()
        self.handshakes, self._tap = Handshakes(), outer.Tap()
        self._reads = Bucket(200, 200)
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._resume = self._loop.call_soon(self._listen)

    def close(self) -> None:
        self._resume.cancel()
        if self._timer:
            self._timer.cancel()
        self._loop.remove_reader(self._tap.socket)
        self._tap.close()

    def watch(self, own: frozenset[Address], known: frozenset[Address]) -> None:
        self._known = known
        self._tap.watch(own, known)

    def forget(self, addresses: frozenset[Address]) -> None:
        """Of a peer that starts afresh."""
        self.stuck -= addresses
        for address in addresses:
            self.handshakes.forget(address)

    def _listen(self) -> None:
        self._loop.add_reader(self._tap.socket, self._turn)

    def _turn(self) -> None:
        """It reads first, lest a process that was held up repeat what has been answered."""
        now, handshakes = time.monotonic(), self.handshakes
        before = len(self.callers), len(self.stuck), len(self.spoilt)
        for seen in self._tap.read():
            if not self._reads.take(now) and self._loop.remove_reader(self._tap.socket):
                self._resume = self._loop.call_later(_PAUSE, self._listen)
            if seen is None:
                continue
            sent, message = seen
            if message.other not in self._known:
                if not sent and path_to(self._daemon, message.other, now):
                    self.callers.add(message.other)
            elif message.data[0] != DATA:
                (handshakes.sent if sent else handshakes.received)(message, now)
        handshakes.advance(now)
        for message in handshakes.repeats:
            if path_to(self._daemon, message.other, now):  # Or it would only fill the queue.
                self._daemon.counters["handshakes_repeated"] += 1
                outer.send(message)
        self.stuck.update(to for to, times in handshakes.unanswered.items() if times % 2 == 0)
        self.spoilt.update(handshakes.spoilt)
        handshakes.repeats, handshakes.unanswered, handshakes.spoilt = [], {}, []
        if before != (len(self.callers), len(self.stuck), len(self.spoilt)):
            self._on_news()
        if self._timer:
            self._timer.cancel()
        at = handshakes.next_deadline()
        self._timer = self._loop.call_at(at, self._turn) if at < NEVER else None
