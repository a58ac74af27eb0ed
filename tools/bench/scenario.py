"""A scenario, and how much of the machine one run of it takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tools.bench.contenders import DAEMONS
from tools.bench.trial import Trial, Values

WIFI = "wifi"  # in place of a wave, for the scenarios on the 802.11 channel
ALONE = 1000.0  # cores, for what must have the machine to itself


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    run: Callable[[Trial], Values]
    nodes: int
    seconds: int  # roughly, once the daemons have started
    wave: str  # runs with the same wave may share the machine
    cores: float  # roughly what a run with dsdvd keeps busy
    repeats: int = 1
    contenders: Sequence[str] = DAEMONS
    gated: float = 0.0  # roughly the CPU seconds of the phases that wait for a turn
    by_name: bool = False  # too long to run unless it is named
