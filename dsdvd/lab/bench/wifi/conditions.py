"""Fading, rate and haste, and the scenario names that keep their results apart."""

from dataclasses import dataclass

from dsdvd.lab.channel import Wifi

_USUAL = Wifi()


@dataclass(frozen=True, slots=True)
class Conditions:
    fading: float = _USUAL.fading
    rate: str = _USUAL.rate
    quick: bool = False  # every phase takes a third of its time

    def wifi(self, seed: int) -> Wifi:
        return Wifi(seed, self.fading, self.rate)

    def name(self, scenario: str) -> str:
        """Such as "village@m=1,rate=12"; the bare name in the usual conditions."""
        unusual = {
            f"m={self.fading:g}": self.fading != _USUAL.fading,
            f"rate={self.rate}": self.rate != _USUAL.rate,
            "quick": self.quick,
        }
        suffix = ",".join(text for text, applies in unusual.items() if applies)
        return f"{scenario}@{suffix}" if suffix else scenario


def split_name(name: str) -> tuple[str, str]:
    """The scenario, and the text of its conditions."""
    scenario, _, suffix = name.partition("@")
    return scenario, suffix
