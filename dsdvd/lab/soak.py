"""Real daemons under random faults for a long time, judged by what is left at the end."""

import argparse
import os
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dsdvd.lab import mishaps
from dsdvd.lab.launch import launch
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import grid
from dsdvd.wire.keys import generate_key

_WIDTH, _HEIGHT = 5, 4
_FLOWS, _RATE = 4, 10
_MEAN_GAP = 3.0
_LONGEST_FAULT = 15.0
_WARM_UP = 0.25  # Of the run. Until then, code and buffers are still being used for the first time.
_MAX_GROWTH = 1_000_000
_SETTLE_TIME = 240.0  # Past the time for which a broken route is remembered.
_NETWORK = "192.0.2.0/24"


class Fault(NamedTuple):
    mend_at: float
    steps: Iterator[None]


class Soak:
    def __init__(self, seed: int, lab: Lab, links: list[tuple[Node, Node]]) -> None:
        self.done: Counter[str] = Counter()
        self._rng = random.Random(seed)
        self._lab = lab
        self._links = links
        self._open: dict[object, Fault] = {}
        # A leak shows only in a process that lives, so half of the daemons are never ended.
        self.elders = self._rng.sample(lab.nodes, len(lab.nodes) // 2)
        self._key_file = lab.directory / "key"
        self._key_file.touch(0o600)
        self._key_file.write_text(generate_key())

    def start(self, node: Node) -> None:
        offer = ["--announce", _NETWORK] if node is self._lab.nodes[0] else []
        node.start("--key-file", self._key_file, *offer)

    def run(self, seconds: float) -> None:
        """Makes faults at random, which overlap. Some are still open at the end."""
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end:
            self.mend(now)
            self._break_something(now)
            time.sleep(min(self._rng.expovariate(1 / _MEAN_GAP), end - now))

    def mend(self, now: float = float("inf")) -> None:
        for victim in [victim for victim, fault in self._open.items() if fault.mend_at <= now]:
            next(self._open.pop(victim).steps, None)

    def _break_something(self, now: float) -> None:
        rng = self._rng
        node, link = rng.choice(self._lab.nodes), rng.choice(self._links)
        spared = node in self.elders or rng.random() < 0.2
        mishap = rng.choice(mishaps.SPARING_THE_DAEMON if spared else mishaps.ENDING_THE_DAEMON)
        mend_at = now + rng.uniform(0, _LONGEST_FAULT)
        victim: object
        if rng.random() < 0.3:
            victim, name, steps = link, "cut", mishaps.cut(self._lab, *link)
        else:
            victim, name, steps = node, mishap.__name__, mishap(self._lab, node, self.start)
        if victim not in self._open:
            next(steps)
            self._open[victim] = Fault(mend_at, steps)
            self.done[name] += 1


def _descriptors(node: Node) -> int:
    return len(os.listdir(f"/proc/{node.daemon.pid}/fd"))


def _our_routes(node: Node) -> list[tuple[str, str]]:
    routes = node.routes()
    return sorted((str(r.prefix), r.kind) for r in routes if r.protocol == mishaps.PROTOCOL)


def _time_until(condition: Callable[[], bool], since: float) -> float | None:
    try:
        wait_for(condition, "", _SETTLE_TIME, interval=0.2)
    except TimeoutError:
        return None
    return time.monotonic() - since


def _soak(seed: int, minutes: float) -> bool:
    verdicts: list[bool] = []

    def judge(good: object, text: str) -> None:
        verdicts.append(bool(good))
        print(f"{'ok    ' if good else 'FAILED'} {text}", flush=True)

    def judge_wait(condition: Callable[[], bool], text: str) -> None:
        seconds = _time_until(condition, mended_at)
        when = "never" if seconds is None else f"{seconds:.1f} s after the last fault ended"
        judge(seconds is not None, f"{text}: {when}")

    topology = grid(_WIDTH, _HEIGHT)
    with Lab(topology) as lab:
        nodes = lab.nodes
        soak = Soak(seed, lab, [(nodes[link.a], nodes[link.b]) for link in topology.links])
        print(f"starting {len(nodes)} daemons; seed {seed}, {minutes:g} minutes", flush=True)
        for node in nodes:
            soak.start(node)
        lab.wait_routed()
        wait_for(lambda: all(node.route(_NETWORK) for node in nodes[1:]), "the offered network")
        routes = {node: _our_routes(node) for node in nodes}
        descriptors = {node: _descriptors(node) for node in nodes}
        flows = [lab.flow(nodes[n], nodes[-1 - n], _RATE) for n in range(0, 2 * _FLOWS, 2)]

        memory: list[list[int]] = []
        steps = 20
        for step in range(1, steps + 1):
            soak.run(60 * minutes / steps)
            memory.append([node.daemon.resident_bytes() for node in soak.elders])
            print(
                f"{minutes * step / steps:5.1f} min: {soak.done.total()} faults, "
                f"long-lived daemons {min(memory[-1]) / 1e6:.2f} to {max(memory[-1]) / 1e6:.2f} MB",
                flush=True,
            )
        soak.mend()
        mended_at = time.monotonic()
        print("faults: " + ", ".join(f"{n} {name}" for name, n in sorted(soak.done.items())))

        judge_wait(lab.routed, "every pair routed")
        judge_wait(lambda: all(_our_routes(n) == routes[n] for n in nodes), "no route left over")
        judge_wait(
            lambda: all(_descriptors(n) == descriptors[n] for n in nodes),
            f"as many descriptors as at the start ({max(descriptors.values())})",
        )
        counts = [len(flow.received) for flow in flows]
        judge_wait(
            lambda: all(len(f.received) > n for f, n in zip(flows, counts, strict=True)),
            "every flow delivering",
        )
        sent, lost = sum(f.stop().sent for f in flows), sum(len(f.lost) for f in flows)
        print(f"       {sent - lost} of {sent} packets arrived, counting those to or from a fault")
        warm = memory[round(_WARM_UP * steps) - 1]
        growth = max(n.daemon.resident_bytes() - m for n, m in zip(soak.elders, warm, strict=True))
        judge(growth <= _MAX_GROWTH, f"most growth since the first quarter: {growth / 1e6:.2f} MB")

        statuses = [node.daemon.stop() for node in nodes]
        judge(not any(statuses) and not any(map(_our_routes, nodes)), "a stop removes every route")
        errors = [
            f"{node.name}: {line}"
            for node in nodes
            for daemon in node.daemons
            for line in daemon.log().splitlines()
            if '"level": "error"' in line or not line.startswith("{")
        ]
        judge(not errors, "\n".join([f"errors logged: {len(errors)}", *errors[:20]]))
        if not all(verdicts):
            print(lab.report())
    return all(verdicts)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20, help="of faults (default: 20)")
    parser.add_argument("--seed", type=int, default=1, help="picks the faults (default: 1)")
    arguments = parser.parse_args()
    if not 0 < arguments.minutes <= 24 * 60:
        parser.error("--minutes must be above 0 and at most 1440")
    return 0 if _soak(arguments.seed, arguments.minutes) else 1


if __name__ == "__main__":
    launch("soak", main)
