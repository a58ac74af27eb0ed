"""Every scenario on the medium of links."""

from functools import partial

from dsdvd.topology.model import Topology
from tools.bench import delivery, gateways, readings, repair, scale, steady, turns
from tools.bench.contenders import DAEMONS, KEYED, STATIC
from tools.bench.scenario import ALONE, Scenario

MESH = "mesh:"  # begins the name of a scenario that was made from a file


def scenarios(meshes: dict[str, Topology]) -> list[Scenario]:
    lossy = partial(delivery.shortcut, loss=0.7, loss_back=0.7)
    one_way = partial(delivery.shortcut, loss=1.0, loss_back=0.0)
    delayed = partial(steady.slow_link, delay=0.15, jitter=0.05)
    stop = partial(repair.restart, clean_stop=True)
    dies, unplugged = (partial(gateways.failover, dies=dies) for dies in (True, False))
    everyone, ours = [*DAEMONS, STATIC], ["dsdvd", KEYED]
    return [
        Scenario("cut", repair.cut, 8, 120, "cut", 0.03, repeats=5),
        Scenario("merge", repair.merge, 8, 90, "cut", 0.03, repeats=3),
        Scenario("idle", steady.idle, 49, 130, "idle", 0.1),
        Scenario("idle-key", steady.idle_with_key, 49, 130, "idle", 0.1, contenders=["dsdvd"]),
        Scenario("mobile", delivery.mobile, 30, 160, "mobile", 0.75, repeats=3),
        Scenario("lossy", lossy, 3, 110, "links", 0.03),
        Scenario("one-way", one_way, 3, 110, "links", 0.03),
        Scenario("saturated", steady.slow_link, 4, 110, "links", 0.03, contenders=everyone),
        Scenario("delayed", delayed, 4, 110, "links", 0.03, contenders=everyone),
        Scenario("restart", repair.restart, 5, 115, "links", 0.02, repeats=6),
        Scenario("gateway-dies", dies, 5, 60, "links", 0.03, repeats=5, contenders=[KEYED]),
        Scenario("uplink-lost", unplugged, 5, 60, "links", 0.03, repeats=5, contenders=[KEYED]),
        Scenario(
            "gateways", gateways.steady, 5, 3660, "gateways", 0.03, contenders=[KEYED], by_name=True
        ),
        Scenario("stop-start", stop, 5, 115, "links", 0.02, repeats=3),
        Scenario(
            "readings", readings.readings, readings.NODES, 365, "readings", 0.1, contenders=ours
        ),
        *(
            Scenario(
                MESH + name,
                partial(delivery.real_mesh, topology=m),
                m.size,
                150,
                "mesh",
                m.size / 250,
                repeats=3 if m.size <= 50 else 1,  # one run's chance error is half a point
            )
            for name, m in meshes.items()
        ),
        Scenario("scale", scale.scale, 2, 35, "scale", ALONE, contenders=["dsdvd"]),
        Scenario("turns", turns.turns, 3, 240, "turns", ALONE, contenders=["dsdvd"]),
        Scenario("slow-cut", turns.slow_cut, 4, 30, "cut", 0.05, repeats=3, contenders=["dsdvd"]),
        Scenario("start-up", repair.start_up, 10, 10, "start-up", ALONE, repeats=3),
    ]
