"""The channel's settings and haste, and the scenario names that keep their results apart."""

from dataclasses import dataclass

from dsdvd.lab.channel import Wifi
from dsdvd.topology.terrain import Terrain

_USUAL = Wifi()


@dataclass(frozen=True, slots=True)
class Conditions:
    fading: float = _USUAL.fading
    rate: str = _USUAL.rate
    quick: bool = False  # every phase takes a third of its time
    standard: str = _USUAL.standard
    terrain: Terrain = _USUAL.terrain
    queue: int = _USUAL.queue  # scenarios choose it, so it is not in their names

    def wifi(self, seed: int) -> Wifi:
        return Wifi(seed, self.fading, self.rate, self.standard, self.terrain, self.queue)

    @property
    def shapes_signal(self) -> bool:
        """Whether these choose the fading or terrain, which the terrain scenario does itself."""
        return (self.fading, self.terrain) != (_USUAL.fading, _USUAL.terrain)

    def name(self, scenario: str) -> str:
        """Such as "village@m=1,rate=12"; the bare name in the usual conditions."""
        terrain = self.terrain
        unusual = {
            f"m={self.fading:g}": self.fading != _USUAL.fading,
            f"rate={self.rate}": self.rate != _USUAL.rate,
            f"standard={self.standard}": self.standard != _USUAL.standard,
            f"walls={terrain.walls:g}": terrain.walls,
            f"aerials={terrain.aerials:g}": terrain.aerials,
            f"fades={terrain.fades:g}": terrain.fades,
            f"fade-time={terrain.fade_time:g}": terrain.fade_time != _USUAL.terrain.fade_time,
            "quick": self.quick,
        }
        suffix = ",".join(text for text, applies in unusual.items() if applies)
        return f"{scenario}@{suffix}" if suffix else scenario


def split_name(name: str) -> tuple[str, str]:
    """The scenario, and the text of its conditions."""
    scenario, _, suffix = name.partition("@")
    return scenario, suffix
