"""The 802.11 channel as a medium: turns positions, or the losses of links, into signal strength."""

import itertools
import math
import random
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.medium import ROUTING, Medium
from dsdvd.sim.world.scenario import Channel, Wifi
from dsdvd.sim.world.wifi import phy
from dsdvd.sim.world.wifi.dcf import Air, Frame
from dsdvd.sim.world.wifi.fades import Fades
from dsdvd.topology.generate import in_range
from dsdvd.topology.model import Link, Pair, Point, Topology, TopologyError
from dsdvd.topology.movement import Movement

WORST_LINK_LOSS = 0.9  # Nodes that lose more of each other's broadcasts do not count as linked.
_LOSSLESS_POWER = phy.mean_power(50)
_INTERFERENCE_RANGE = phy.distance_at(phy.SENSITIVITY)


def link_range(wifi: Wifi) -> float:
    return phy.distance_at(phy.power_for_loss(WORST_LINK_LOSS, wifi.fading)) * _scale(wifi)


def _scale(wifi: Wifi) -> float:
    """How many times further than usual a signal carries."""
    return wifi.range / phy.distance_at(phy.PREAMBLE_POWER) if wifi.range else 1.0


def placed(positions: Sequence[Point], wifi: Wifi, names: Sequence[str] = ()) -> Topology:
    """Nodes at these positions, in metres, with the links that the channel gives them."""
    links = []
    shade = _shade(len(positions), wifi)
    for a, b, *powers in _mean_powers(positions, link_range(wifi), shade, _scale(wifi)):
        there, back = (phy.preamble_loss(power, wifi.fading) for power in powers)
        if not wifi.terrain or max(there, back) <= WORST_LINK_LOSS:
            links.append(Link(a, b, there, back))
    return Topology(names or [str(node) for node in range(len(positions))], links, positions)


def _shade(nodes: int, wifi: Wifi) -> dict[Pair, float]:
    return wifi.terrain.shade(nodes, wifi.seed) if wifi.terrain else {}


def _mean_powers(
    positions: Sequence[Point], reach: float, shade: Mapping[Pair, float], scale: float
) -> Iterator[tuple[int, int, float, float]]:
    """Two nodes, and the power each way. Terrain may favour a pair, so `reach` is then no limit."""
    everyone = itertools.combinations(range(len(positions)), 2)
    for a, b in everyone if shade else sorted(in_range(positions, reach)):
        power = phy.mean_power(math.dist(positions[a], positions[b]) / scale)
        if shade:
            yield a, b, power / phy.from_db(shade[a, b]), power / phy.from_db(shade[b, a])
        else:
            yield a, b, power, power


class WifiMedium(Medium):
    """`links` and `usable` only say what counts as a path; the radios decide what arrives."""

    def __init__(self, topology: Topology, wifi: Wifi, clock: Clock, rng: random.Random) -> None:
        self.wifi = wifi
        self.air = Air(topology.size, clock, rng, wifi.fading, wifi.bitrate)
        self.radios = self.air.radios
        # Per sender: the mean power at each node that it reaches, but for cuts and power failures.
        self._powers: list[dict[int, float]] = [{} for _ in self.radios]
        self._shade = _shade(topology.size, wifi)
        if (terrain := wifi.terrain) and terrain.fades:
            fade_rng = random.Random(f"{wifi.seed}/fades")
            self.air.fades = Fades(topology.size, terrain.fades, terrain.fade_time, fade_rng)
        if wifi.by_distance:
            if topology.positions is None:
                raise TopologyError("signal strength by distance needs every node's position")
            self._place(topology.positions)
            topology = placed(topology.positions, wifi)
        else:
            for link in topology.links:
                for a, b, loss in ((link.a, link.b, link.loss_ab), (link.b, link.a, link.loss_ba)):
                    if loss < 1:
                        self._powers[a][b] = self._power(loss)
        super().__init__(topology, Channel(), clock, rng)
        self._tune_all()

    def hearers(self, sender: int) -> Collection[int]:
        return self.radios[sender].audience

    def send(
        self,
        sender: int,
        receivers: Collection[int],
        deliver: Callable[..., None],
        *args: Any,
        unicast: bool,
        size: int,
        kind: str = ROUTING,
        lost: Callable[[str], None] | None = None,
    ) -> None:
        to = next(iter(receivers)) if unicast else None
        self.radios[sender].send(Frame(kind, size, to, set(receivers), deliver, args, lost))

    def set_powered(self, node: int, powered: bool) -> None:
        super().set_powered(node, powered)
        self.radios[node].set_powered(powered)
        self._tune_all()

    def move(self, movement: Movement, loss: float) -> bool:
        positions = movement.positions(self.clock.now)
        self._place(positions)
        self._tune_all()
        if self._shade:
            return self.set_in_range(
                {link.pair for link in placed(positions, self.wifi).links}, loss
            )
        return self.set_in_range(in_range(positions, link_range(self.wifi)), loss)

    def _place(self, positions: Sequence[Point]) -> None:
        powers = self._powers = [{} for _ in self.radios]
        scale = _scale(self.wifi)
        reach = _INTERFERENCE_RANGE * scale
        for a, b, there, back in _mean_powers(positions, reach, self._shade, scale):
            powers[a][b], powers[b][a] = there, back

    def _power(self, loss: float) -> float:
        if not loss:
            return _LOSSLESS_POWER
        if not self.wifi.fading:
            raise TopologyError("without fading a link is perfect or dead, so it cannot be lossy")
        return min(phy.power_for_loss(loss, self.wifi.fading), _LOSSLESS_POWER)

    def _tune_all(self) -> None:
        for radio in self.radios:
            reached = self._powers[radio.index].items() if radio.powered else ()
            radio.audience = {other: power for other, power in reached if self.powered[other]}
        for pair in self._cuts:
            self._tune(pair)

    def _refresh(self, pair: Pair) -> None:
        super()._refresh(pair)
        self._tune(pair)

    def _tune(self, pair: Pair) -> None:
        """A cut weakens the signal between two nodes until it gives the cut's loss."""
        cut = self._cuts.get(pair)
        for a, b in (pair, pair[::-1]):
            radio, powers = self.radios[a], self._powers[a]
            loss = 0.0 if cut is None else cut.loss_ab if a == cut.a else cut.loss_ba
            if b in powers and loss < 1 and self.powered[a] and self.powered[b]:
                radio.audience[b] = min(powers[b], self._power(loss) if loss else math.inf)
            else:
                radio.audience.pop(b, None)
