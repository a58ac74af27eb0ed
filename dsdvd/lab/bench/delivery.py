"""Scenarios that count delivered packets: movement, bad shortcuts and real meshes."""

import bisect
import contextlib
import random
import time

from dsdvd.lab.bench.steady import ControlMeter
from dsdvd.lab.bench.trial import Trial, Values
from dsdvd.lab.traffic import bound_socket
from dsdvd.topology.model import Link, Topology, components
from dsdvd.topology.movement import RandomWaypoint

_STEP = 0.5  # seconds between changes of the moving nodes' links


def mobile(trial: Trial) -> Values:
    size = 30
    movement = RandomWaypoint(size, 1200, 300, 250, seed=trial.seed)
    links = movement.links(0)
    topology = Topology([str(n) for n in range(size)], [Link(*pair) for pair in links])
    rng = random.Random(trial.seed)
    pairs = [rng.sample(range(size), 2) for _ in range(10)]
    with trial.settled(topology, 30) as lab:
        meter = ControlMeter(lab)
        began = time.monotonic()
        times, groups = [began], [components(size, links)]
        flows = [lab.flow(lab.nodes[a], lab.nodes[b], rate=4) for a, b in pairs]
        while (elapsed := time.monotonic() - began) < 120:
            time.sleep(_STEP - elapsed % _STEP)
            links = movement.links(time.monotonic() - began)
            lab.air.set_links((lab.nodes[a], lab.nodes[b]) for a, b in links)
            times.append(time.monotonic())
            groups.append(components(size, links))
        control = meter.read()
        counts = [flow.sent for flow in flows]
        time.sleep(2)
        arrivals = []
        for (a, b), flow, count in zip(pairs, flows, counts, strict=True):
            received = set(flow.stop(linger=0).received)
            for number, sent_at in enumerate(flow.sent_at[:count]):
                group = groups[bisect.bisect_right(times, sent_at) - 1]
                if group[a] == group[b]:
                    arrivals.append(number in received)
        return {"delivered": 100 * sum(arrivals) / len(arrivals), "bytes": control}


def shortcut(trial: Trial, *, loss: float, loss_back: float) -> Values:
    with trial.settled(
        Topology("abc", [Link(0, 1), Link(1, 2), Link(0, 2, loss, loss_back)]), 60
    ) as lab:
        a, _, c = lab.nodes
        flows = [lab.flow(a, c), lab.flow(c, a)]
        time.sleep(45)
        return {"delivered": 100 * min(flow.stop().delivery for flow in flows)}


def real_mesh(trial: Trial, *, topology: Topology) -> Values:
    packets, seconds = 3000, 30
    rng = random.Random(trial.seed)
    with trial.settled(topology, 110) as lab, contextlib.ExitStack() as stack:
        sockets = {node: stack.enter_context(bound_socket(node)) for node in lab.nodes}
        received: set[bytes] = set()

        def collect() -> None:
            for handle in sockets.values():
                with contextlib.suppress(BlockingIOError):
                    while True:
                        received.add(handle.recv(4))

        for handle in sockets.values():
            handle.setblocking(False)
        meter = ControlMeter(lab)
        began = time.monotonic()
        for number in range(packets):
            time.sleep(max(0, began + number * seconds / packets - time.monotonic()))
            source, sink = rng.sample(lab.nodes, 2)
            target = (sink.address, sockets[sink].getsockname()[1])
            with contextlib.suppress(OSError):  # no route
                sockets[source].sendto(number.to_bytes(4).ljust(64, b"\0"), target)
            if number % 100 == 0:
                collect()
        control = meter.read()
        time.sleep(4)  # ARP may hold a packet for three seconds
        collect()
        return {"delivered": 100 * len(received) / packets, "bytes": control}
