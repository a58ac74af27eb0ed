"""Everything that tunes a router, and the two profiles. Times are in seconds."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Settings:
    # Confirmed links, kept neighbour vectors, requests and sparing updates. They depend on each
    # other, so they switch together; without them the router is DSDV as published.
    fast_repair: bool = True
    metric: Literal["loss", "hops"] = "loss"

    update_interval: float = 60.0
    hello_interval: float = 7.0
    hold_time: float = 45.0
    settling_time: float = 5.0
    weighted_settling: bool = True
    settling_weight: float = 0.875
    aggregation: bool = False
    aggregation_time: float = 1.0
    probe_timeout: float = 0.2

    queue: bool = True
    queue_per_destination: int = 5
    queue_packets: int = 500
    queue_bytes: int = 1 << 20
    queue_time: float = 30.0

    max_neighbors: int = 256
    max_destinations: int = 20_000
    max_requests: int = 4096

    @property
    def memory_time(self) -> float:
        """How long a neighbour may go on relying on something that this node advertised.

        It can be silent for one hold time, behind on our changes for another, and restarting
        for a third. Broken routes are remembered, and a fresh start is guarded, for this long.
        """
        return 3 * self.hold_time


PROFILES = {
    "default": Settings(),
    "classic": Settings(fast_repair=False, metric="hops", update_interval=15.0),
}
