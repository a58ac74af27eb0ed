"""What distance leaves out of a signal's strength: walls, unequal aerials, and fades that last."""

import itertools
import random
from dataclasses import dataclass

from dsdvd.topology.model import Pair

# Of the terrain scenario: Nakagami's m for what fast fading is left, and how far flows go.
TERRAIN_FADING = 8.0
TERRAIN_APART = 200.0


@dataclass(frozen=True, slots=True)
class Terrain:
    """Standard deviations in dB, and the seconds for which a fade is remembered.

    A pair's fade is a Gauss-Markov process, and the same in both directions.
    """

    walls: float = 5.0
    aerials: float = 3.0
    fades: float = 4.0
    fade_time: float = 2.0

    def shade(self, nodes: int, seed: int) -> dict[Pair, float]:
        """The dB lost on each (sender, receiver): the pair's walls, and the sender's aerial."""
        rng = random.Random(f"{seed}/terrain")
        aerials = [abs(rng.gauss(0, self.aerials)) for _ in range(nodes)]
        shade = {}
        for a, b in itertools.combinations(range(nodes), 2):
            walls = rng.gauss(0, self.walls)
            shade[a, b], shade[b, a] = walls + aerials[a], walls + aerials[b]
        return shade
