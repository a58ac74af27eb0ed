"""Every scenario on the channel, in the order in which they start."""

from collections.abc import Callable, Sequence
from functools import partial

from tools.bench.contenders import DAEMONS, KEYED, PRIVATE, STATIC, UNSHAPED
from tools.bench.scenario import WIFI, Scenario
from tools.bench.trial import Values
from tools.bench.wifi import aim, deep_queue, fixed, losses, moving, multicast, private, recovery
from tools.bench.wifi.conditions import Conditions

TROUBLES = ["power-on", "overload", "interference", "stall", "sweep"]
DEEP_QUEUE: dict[str, Callable[..., Values]] = {
    "queue-udp": partial(deep_queue.udp, path=deep_queue.LONG),
    "queue-udp-short": partial(deep_queue.udp, path=deep_queue.SHORT),
    "queue-tcp": partial(deep_queue.tcp, path=deep_queue.LONG),
    "queue-tcp-short": partial(deep_queue.tcp, path=deep_queue.SHORT),
    "queue-clearing": deep_queue.clearing,
    "queue-relay": deep_queue.relay,
}
MULTICAST = {f"multicast-{size}": size for size in (24, 16, 8)}
_OURS = ("dsdvd", KEYED)
_PRIVATE = (KEYED, PRIVATE)
_MOBILE = (*DAEMONS, KEYED)
_SEEDS = 3
# Cores for labs whose bursts wake dozens of daemons at once. Packed by their mean cost, they starve
# each other's daemons while the channel keeps time, and the run is void.
_LARGE, _CROWDED = 0.19, 0.25


def scenarios(conditions: Conditions) -> list[Scenario]:
    """In the usual conditions, these include the short village in each variant."""
    # The static routes' costs hold only for the usual radios and fading.
    usual = conditions == Conditions(quick=conditions.quick)
    fixed_peers = tuple(name for name in _MOBILE if name != "babeld-h1")
    static = (STATIC,) if usual else ()
    everyone = (*fixed_peers, *static)
    quick = conditions.quick
    variants = [
        Conditions(1.0, quick=quick),
        Conditions(0.0, quick=quick),
        Conditions(rate="12", quick=quick),
        Conditions(rate="1", quick=quick),
        Conditions(standard="n", quick=quick),
    ]
    make = partial(_scenario, conditions)
    short = partial(fixed.village, transfers=2)
    power_cut = partial(fixed.power_cut, size=40)
    terrain = make("terrain", fixed.terrain, 12, 160, (*_OURS, "babeld-h1", *static), gated=20)
    return [
        make("village", fixed.village, 16, 180, everyone, gated=30),
        *([] if conditions.shapes_signal else [terrain]),
        make("overload", _after(recovery.overload), 16, 190, _OURS, gated=48),
        make("interference", _after(recovery.interference), 16, 190, _OURS),
        make("slow-nodes", fixed.slow_nodes, 16, 165, _OURS, gated=8),
        make("swarm", moving.swarm, 20, 130, _MOBILE, gated=13),
        make("stall", _after(recovery.stall), 16, 135, _OURS),
        make("sweep", _after(recovery.sweep), 16, 130, _OURS),
        make("power-on", recovery.power_on, 16, 95, _OURS),
        *(
            _scenario(variant, "short-village", short, 16, 150, (*_OURS, "babeld", "bird"), 15)
            for variant in (variants if usual else [conditions])
        ),
        make("map", fixed.mapping, 30, 150, _OURS, gated=18, cores=_LARGE),
        make("room-40", partial(fixed.room, size=40), 40, 85, everyone, gated=6, cores=_CROWDED),
        make("power-cut", power_cut, 40, 30, _OURS, gated=10, cores=_CROWDED),
        make("room-20", partial(fixed.room, size=20), 20, 95, everyone, gated=3),
        *(
            make(name, partial(multicast.village, size=size), size, 180, [KEYED], gated=size)
            for name, size in MULTICAST.items()
        ),
        make("chain", fixed.chain, 5, 95, everyone, gated=8),
        *(make(name, run, 5, 50, (KEYED, UNSHAPED), gated=9) for name, run in DEEP_QUEUE.items()),
        make("aim", aim.aim, 2, 110, _OURS),
        make("losses", partial(losses.losses, telemetry=True), 8, 170, (KEYED,)),
        make("losses-idle", partial(losses.losses, telemetry=False), 8, 170, (KEYED,)),
        make("private-village", private.village, 16, 230, _PRIVATE),
        make("private-chain", private.chain, 8, 80, _PRIVATE, gated=10),
        make("private-relay", moving.relay, 4, 80, _PRIVATE),
        make("relay-idle", moving.idle_relay, 4, 90, _MOBILE),
        make("relay-tcp", partial(moving.relay, tcp=True), 4, 80, _MOBILE, gated=3),
        make("relay", moving.relay, 4, 80, _MOBILE),
    ]


def _after(trouble: Callable[..., None]) -> Callable[..., Values]:
    return partial(recovery.recover, trouble=trouble)


def _scenario(
    conditions: Conditions,
    name: str,
    run: Callable[..., Values],
    nodes: int,
    seconds: int,
    contenders: Sequence[str],
    gated: float = 0.0,
    cores: float = 0.0,
) -> Scenario:
    return Scenario(
        conditions.name(name),
        partial(run, conditions=conditions),
        nodes,
        seconds // 3 if conditions.quick else seconds,
        WIFI,
        cores=cores or 0.002 + nodes**2 / 25_000,  # each frame is work for each radio
        repeats=1 if conditions.quick else _SEEDS,
        contenders=contenders,
        gated=gated / 3 if conditions.quick else gated,
    )
