"""One daemon that is told of thousands of destinations at once."""

import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import wait_for
from dsdvd.protocol.addresses import format_address, parse_address
from dsdvd.topology.generate import line
from tools.bench.feeder import Feeder
from tools.bench.trial import Trial, Values


def scale(trial: Trial) -> Values:
    trial.wait_for_others()
    small, large = _feed(trial, 1000), _feed(trial, 10_000)
    return {
        **large,
        "small_seconds": small["seconds"],
        "small_memory": small["memory"],
        "time_ratio": large["seconds"] / small["seconds"],
        "memory_ratio": large["memory"] / small["memory"],
    }


def _feed(trial: Trial, count: int) -> Values:
    first = parse_address("10.64.0.0")
    addresses = random.Random(trial.seed).sample(range(first, first + (1 << 20)), count)
    with Lab(line(2), addressing="/32") as lab:
        node, other = lab.nodes
        daemon = node.start()
        with Feeder(other) as feeder, ThreadPoolExecutor(1) as pool:
            wait_for(lambda: node.route(other), "a route to the feeder")
            time.sleep(2)
            memory, full = daemon.resident_bytes(), kernel_prefixes(node) + count
            feeder.offer(addresses)
            slowest = pool.submit(_slowest_dsdvctl, node, 10)
            wait_for(lambda: kernel_prefixes(node) >= full, f"{count} routes", interval=0.01)
            seconds = time.monotonic() - feeder.offered_at
            values = {
                "seconds": seconds,
                "dsdvctl": slowest.result(),
                "hello_late": feeder.lateness(),
                "memory": (daemon.resident_bytes() - memory) / 1e6,
            }
            if missing := set(map(format_address, addresses)) - node.next_hops().keys():
                raise LabError(f"{len(missing)} of {count} routes are not in the kernel")
            return values


def kernel_prefixes(node: Node) -> int:
    """Listing the routes would slow the daemon that is writing them."""
    statistics = node.call(Path("/proc/thread-self/net/fib_triestat").read_text)
    return int(re.findall(r"Prefixes: *(\d+)", statistics.partition("Main:")[2])[0])


def _slowest_dsdvctl(node: Node, seconds: float) -> float:
    slowest, end = 0.0, time.monotonic() + seconds
    while (began := time.monotonic()) < end:
        node.daemon.show("status")
        slowest = max(slowest, time.monotonic() - began)
        time.sleep(0.3)
    return slowest
