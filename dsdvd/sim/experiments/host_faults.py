"""What a fault schedule does to hosts, beyond restarting them one at a time."""

import random
from collections.abc import Callable, Iterator

from dsdvd.sim.world.scenario import (
    MIN_DOWNTIME,
    Cut,
    Fault,
    Flap,
    Mend,
    NewAddress,
    NewMac,
    Restart,
    Stall,
)
from dsdvd.topology.model import Topology


def host_faults(
    rng: random.Random, now: float, topology: Topology, pause: Callable[[random.Random], float]
) -> Iterator[Fault]:
    node = rng.randrange(topology.size)
    match rng.choice(["flap", "removal", "mac", "replacement", "address", "stall", "race", "race"]):
        case "flap":
            yield Flap(now, node, pause(rng))
        case "removal":
            yield Flap(now, node, pause(rng), removed=True)
        case "mac":
            yield NewMac(now, node)
        case "replacement":  # Other hardware takes over the address.
            yield Restart(now, node, "cold", keep_sequence=False)
            yield NewMac(now, node)
        case "address":
            yield NewAddress(now, node)
        case "stall":
            yield Stall(now, node, pause(rng))
        case "race":
            yield from _restart_race(rng, now, topology, node)


def _restart_race(
    rng: random.Random, now: float, topology: Topology, relay: int
) -> Iterator[Fault]:
    """A node restarts just after passing on fresh numbers, and is slow to meet its neighbours.

    Those numbers are the ones that its new run could most easily mistake for later ones.
    """
    neighbors = [link.a + link.b - relay for link in topology.links if relay in link.pair]
    if not neighbors:
        return
    origin = rng.choice(neighbors)
    yield Restart(now, origin, "warm")
    now = round(now + MIN_DOWNTIME + rng.uniform(0, 0.6), 3)
    yield Restart(now, relay, rng.choice(["warm", "cold"]))
    if stalled := rng.random() < 0.3:
        yield Stall(round(now + MIN_DOWNTIME + 0.01, 3), relay, round(rng.uniform(1, 6), 3))
    for neighbor in neighbors:
        if neighbor == origin:
            yield Cut(now, neighbor, relay, 1.0, 0.0)
            yield Mend(round(now + rng.uniform(4, 8), 3), neighbor, relay)
        elif not stalled:
            yield Cut(now, relay, neighbor, 1.0, 0.0)
            yield Mend(round(now + rng.uniform(1.5, 3.5), 3), neighbor, relay)
