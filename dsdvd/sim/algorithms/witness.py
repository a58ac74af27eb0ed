"""What has reached one node from its neighbours, kept apart from the router for the checker."""

import math

from dsdvd.protocol.addresses import Destination, Prefix, origin_of, prefix_of
from dsdvd.protocol.messages import Packet, Record, Update
from dsdvd.protocol.router import Router


class ReceivedRoutes:
    def __init__(self) -> None:
        self._latest: dict[tuple[int, Destination], tuple[float, Record]] = {}
        self._heads: dict[tuple[int, int], int] = {}
        self._offered_at: dict[tuple[int, Prefix], float] = {}

    def note(self, sender: int, packet: Packet, sent_at: float) -> None:
        for message in packet.messages:
            if not isinstance(message, Update):
                continue
            # A router discards an update that a later one has overtaken, and fetches it again.
            run = sender, packet.instance
            in_order = message.head >= self._heads.get(run, 0)
            if in_order:
                self._heads[run] = message.head
            for record in message.records:
                key = sender, record.destination
                latest = in_order and sent_at >= self._latest.get(key, (0.0,))[0]
                if latest and origin_of(record.destination):
                    self._latest[key] = sent_at, record
                if not record.sequence & 1:
                    key = sender, prefix_of(record.destination)
                    self._offered_at[key] = max(sent_at, self._offered_at.get(key, 0.0))

    def restart(self) -> None:
        """The new run has heard nothing, though routes that it adopts rest on the old offers."""
        self._latest.clear()
        self._heads.clear()

    def offered_at(self, sender: int, prefix: Prefix) -> float:
        """When the last offer of a route that arrived was sent."""
        return self._offered_at.get((sender, prefix), math.inf)

    def is_current(self, sender: int, router: Router, prefix: Prefix) -> bool:
        """Whether the latest records for an offered network match what their sender now holds."""
        if router.view.is_adopted(prefix):
            return False
        for destination, offer in router.view.offers(prefix).items():
            _, record = self._latest.get((sender, destination), (0.0, None))
            if record is None or (record.sequence, record.cost) != (offer.sequence, offer.cost):
                return False
        return True
