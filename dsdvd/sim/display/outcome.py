"""What the faults of a run have left of the mesh: who is off, and who has lost a path."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.scenario import Restart
from dsdvd.topology.model import Topology, components


class Outcome(NamedTuple):
    """Nodes by index. It depends on the links alone, so is the same for every algorithm."""

    off: list[int]
    stopped: list[int]  # Powered, with no daemon.
    cut_off: list[int]  # No chain of two-way links joins them to the rest of their mesh.
    behind_stopped: list[int]  # Every such chain crosses a stopped node.
    without_gateway: list[int]  # Had a path to a gateway, and have none.


def parts_at_start(topology: Topology) -> list[list[int]]:
    """The groups that two-way links join, the largest first."""
    pairs = (link.pair for link in topology.links if max(link.loss_ab, link.loss_ba) < 1)
    return _groups(range(topology.size), components(topology.size, pairs))


def main_part(nodes: Iterable[int], part_of: Sequence[int], home: int | None) -> set[int]:
    """Those of the nodes that are joined to `home`, or else their largest group."""
    groups = _groups(nodes, part_of)
    return set(next((group for group in groups if home in group), groups[0] if groups else ()))


def outcome(simulation: Simulation) -> Outcome:
    scenario, medium = simulation.scenario, simulation.network.medium
    topology, everyone = scenario.topology, range(medium.size)
    hit = {fault.node for fault in scenario.faults if isinstance(fault, Restart)}
    running = {node for node in everyone if node not in hit or simulation.nodes[node].table()}
    relaying = ((a, b) for a in running for b in medium.usable[a] if b in running)
    physical, working = medium.components(), components(medium.size, relaying)
    served = {working[node] for node in topology.gateways & running}

    result = Outcome(
        [node for node in everyone if not medium.powered[node]],
        [node for node in everyone if medium.powered[node] and node not in running],
        [],
        [],
        [],
    )
    # Parts that were never joined have lost nothing by being apart.
    for part in [list(everyone)] if scenario.movement else parts_at_start(topology):
        alive = [node for node in part if node in running]
        joined = main_part(alive, physical, topology.home)
        relayed = main_part(sorted(joined), working, topology.home)
        result.cut_off.extend(node for node in alive if node not in joined)
        result.behind_stopped.extend(sorted(joined - relayed))
        if not topology.gateways.isdisjoint(part):
            result.without_gateway.extend(node for node in alive if working[node] not in served)
    return result


def _groups(nodes: Iterable[int], part_of: Sequence[int]) -> list[list[int]]:
    groups = defaultdict(list)
    for node in nodes:
        groups[part_of[node]].append(node)
    return sorted(groups.values(), key=len, reverse=True)
