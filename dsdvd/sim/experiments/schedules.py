"""Random meshes under random faults, and what must be true of DSDV on every one of them.

A schedule depends on its seed alone. All its links are lossless once its faults have ended.
"""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from dsdvd.protocol.addresses import Prefix, format_destination, parse_prefix
from dsdvd.protocol.sequence import MASK
from dsdvd.protocol.settings import Settings
from dsdvd.sim.algorithms.trace import TracedNode
from dsdvd.sim.checks.reachability import least_costs, origins_reached, path_costs
from dsdvd.sim.experiments.host_faults import host_faults
from dsdvd.sim.simulation import Simulation, dsdv
from dsdvd.sim.world.medium import Medium
from dsdvd.sim.world.network import Network
from dsdvd.sim.world.scenario import (
    MIN_DOWNTIME,
    Announce,
    Channel,
    Cut,
    Fault,
    Flap,
    Flow,
    Mend,
    Restart,
    RestartKind,
    Scenario,
    Stall,
    Withdraw,
)
from dsdvd.topology import generate
from dsdvd.topology.model import Link, Topology, pair_of

# The least cost from each connected node to the nearest of some nodes.
Oracle: TypeAlias = Callable[[Medium, Iterable[int]], dict[int, float]]

SETTLE_LIMIT = 400.0  # After the last fault, the routes must come right within this long,
STEADY_TIME = 20.0  # and then stay right for this long.
_POLL = 5.0
# Nested, and the first also covers the nodes' own addresses.
_PREFIXES = [parse_prefix(text) for text in ("0.0.0.0/0", "172.16.0.0/16", "172.16.1.0/24")]
_KINDS: list[RestartKind] = ["cold", "cold", "warm", "warm", "clean"]


def make_schedule(seed: int) -> Scenario:
    """The scenario's `duration` is when its faults have ended."""
    rng, host_rng = random.Random(seed), random.Random(f"{seed}/hosts")
    topology = _topology(rng)
    faults: list[Fault] = []
    offers: list[tuple[int, Prefix]] = []
    if with_prefixes := rng.random() < 0.4:
        for _ in range(rng.randint(2, 4)):
            offers.append((rng.randrange(topology.size), rng.choice(_PREFIXES)))
            faults.append(Announce(0.0, *offers[-1]))

    flows = []
    now = end = rng.choice([0.5, 3.0, 20.0, 20.0])
    for _ in range(rng.randint(1, 10)):
        now = round(now + _pause(rng), 3)
        if rng.random() < 0.3:
            source, target = rng.sample(range(topology.size), 2)
            flows.append(Flow((source, target), 5.0, max(now - 0.5, 0.0), now + 2.0))
        if with_prefixes and rng.random() < 0.4:
            new = [_offer_fault(rng, now, topology, offers)]
        elif rng.random() < 0.45:
            downtime = MIN_DOWNTIME + rng.choice([0.0, _pause(rng)])
            node, kind = rng.randrange(topology.size), rng.choice(_KINDS)
            new = [Restart(now, node, kind, downtime, keep_sequence=rng.random() < 0.5)]
        else:
            new = list(_link_faults(rng, now, topology))
        if host_rng.random() < 0.4:
            at = round(now + _pause(host_rng), 3)
            new += host_faults(host_rng, at, topology, _pause)
        faults += new
        end = max(end, *map(_ends_at, new))

    channel = Channel()
    if rng.random() < 0.6:
        delay, jitter = rng.uniform(0.001, 0.01), rng.uniform(0, 0.01)
        channel = Channel(delay, jitter, rng.uniform(0, 0.2), rng.uniform(0, 0.3))
    return Scenario(
        topology,
        duration=round(end + 3.0, 3),
        seed=seed,
        faults=sorted(faults, key=lambda fault: fault.at),
        flows=flows,
        channel=channel,
        first_sequence=rng.choice([0, 0, 1000, MASK - 1 - 2 * rng.randrange(4)]),
        keyed=host_rng.random() < 0.5,
    )


def _ends_at(fault: Fault) -> float:
    return fault.at + (fault.downtime if isinstance(fault, Restart | Flap | Stall) else 0)


def _pause(rng: random.Random) -> float:
    """Mostly short enough to land in the middle of a repair; sometimes past every timeout."""
    return round(rng.uniform(0, rng.choices([0.05, 1, 8, 30, 200], [4, 6, 6, 3, 0.5])[0]), 3)


def _topology(rng: random.Random) -> Topology:
    size = rng.randint(3, 9)
    shape = rng.choice(["line", "ring", "ring", "grid", "geometric", "random", "random"])
    if shape == "grid":
        topology = generate.grid(rng.randint(2, 3), rng.randint(2, 3))
    elif shape == "geometric":
        topology = generate.geometric(size, rng.getrandbits(32))
    else:
        topology = generate.line(size) if shape == "line" else generate.ring(size)
    if shape == "random":
        pairs = {(rng.randrange(node), node) for node in range(1, size)}
        pairs |= {pair_of(*rng.sample(range(size), 2)) for _ in range(rng.randint(1, size))}
        topology = replace(topology, links=[Link(*pair) for pair in sorted(pairs)])
    if rng.random() < 0.4:
        links = [replace(link, cost=rng.choice([1, 1, 2, 3, 7])) for link in topology.links]
        topology = replace(topology, links=links)
    return topology


def _link_faults(rng: random.Random, now: float, topology: Topology) -> Iterator[Fault]:
    """Hits one link, all of one node's links, or all the links across a partition."""
    extent = rng.choices(["link", "node", "partition"], [4, 1, 1])[0]
    side = set(rng.sample(range(topology.size), 1 if extent == "node" else topology.size // 2))
    links = [link for link in topology.links if (link.a in side) != (link.b in side)]
    if extent == "link":
        links = [rng.choice(topology.links)]
    lossy = round(rng.uniform(0.1, 0.9), 2), round(rng.uniform(0, 0.9), 2)
    losses = rng.choice([(1.0, 1.0), (1.0, 1.0), (1.0, 0.0), (0.0, 1.0), lossy])
    lasting = losses == (1.0, 1.0) and rng.random() < 0.4
    mend_at = now + 0.01 + _pause(rng) + _pause(rng)
    for link in links:
        yield Cut(now, link.a, link.b, *losses)
        if not lasting:
            yield Mend(mend_at, link.a, link.b)


def _offer_fault(
    rng: random.Random, now: float, topology: Topology, offers: list[tuple[int, Prefix]]
) -> Fault:
    if offers and rng.random() < 0.65:
        return Withdraw(now, *offers.pop(rng.randrange(len(offers))))
    offers.append((rng.randrange(topology.size), rng.choice(_PREFIXES)))
    return Announce(now, *offers[-1])


def check_schedule(
    scenario: Scenario,
    settings: Settings,
    oracle: Oracle = least_costs,
    trace: list[Prefix] | None = None,
) -> str | None:
    """Returns what went wrong, if anything did."""
    algorithm = partial(TracedNode, settings=settings, prefixes=trace) if trace else dsdv(settings)
    simulation = Simulation(scenario, algorithm, watch=False)
    checker, totals = simulation.checker, simulation.network.totals
    now = scenario.duration
    right_since, judged, wrong = math.inf, -1, None
    while now < right_since + STEADY_TIME:
        simulation.run_until(now)
        if loops := checker.loops:
            return str(loops[0])
        if wrong or totals.route_changes != judged:
            judged = totals.route_changes
            wrong = wrong_route(simulation, oracle, least=settings.metric != "hops")
        right_since = math.inf if wrong else min(right_since, now)
        if wrong and now >= scenario.duration + SETTLE_LIMIT:
            return f"{SETTLE_LIMIT:g} s after the last fault, {wrong}"
        now += _POLL
    return None


def wrong_route(simulation: Simulation, oracle: Oracle, *, least: bool) -> str | None:
    """Everything connected must route, by a least-cost path if `least`, and nothing else may."""
    network = simulation.network
    tables = network.tables
    for loops in simulation.checker.open.values():
        return f"there is still a {loops[0]}"
    for target in tables.matches:
        owners = [node for node, local in enumerate(tables.local) if target in local]
        best, actual = oracle(network.medium, owners), path_costs(network, target)
        if len(owners) > 1:
            best |= _least_to_kept_origin(network, target, actual)
        for node, routes in enumerate(tables.routes):
            routed = routes.get(target, -1) >= 0
            if node not in best:
                problem = "still has a route" if routed else None
            elif node not in actual or not (routed or node in owners):
                problem = "has no working route"
            elif routed and not simulation.nodes[node].reaches_next_hop(target):
                problem = "has the wrong MAC address for its next hop"
            elif least and actual[node] > best[node]:
                problem = f"pays {actual[node]:g} instead of {best[node]:g} for its route"
            else:
                problem = None
            if problem:
                return f"node {node} {problem} to {format_destination(target)}"
    return None


def _least_to_kept_origin(
    network: Network, target: Prefix, costs: dict[int, float]
) -> dict[int, float]:
    """A node keeps its origin, and can reach it only by neighbours that use the same."""
    origins = origins_reached(network, target, costs)
    return {
        node: min(
            (costs[other] + link for other, link in links.items() if origins.get(other) == origin),
            default=0.0,
        )
        for node, origin in origins.items()
        if (links := network.medium.usable[node])
    }
