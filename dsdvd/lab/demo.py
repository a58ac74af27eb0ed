"""scripts/demo: a guided tour of a small mesh of real daemons."""

import argparse
import os
import textwrap
import time
from pathlib import Path

from dsdvd.lab import replica
from dsdvd.lab.explore import explore
from dsdvd.lab.launch import launch
from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.files import load_topology
from dsdvd.topology.generate import ring
from dsdvd.topology.model import Link, Topology

_MESH = Topology("abcdef", [*ring(5).links, Link(3, 5)])
_PICTURE = """\
a ─── b ─── c        Each node hears only those that it is joined to.
│           │        a is 10.0.0.1, b is 10.0.0.2, and so on.
e ───────── d ─── f  f is still switched off."""
_HELD = 5


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/demo",
        description="Show a mesh of real daemons in network namespaces, apart from your network.",
    )
    parser.add_argument("--keep", action="store_true", help="keep the mesh up to explore")
    parser.add_argument(
        "--topology", type=Path, metavar="FILE", help="explore this mesh instead of the tour"
    )
    options = parser.parse_args()
    topology = load_topology(options.topology) if options.topology else _MESH
    with Lab(topology) as lab:
        configs = replica.equip(lab, topology)
        if options.topology:
            _step(f"Start dsdvd on {len(lab.nodes)} nodes")
            lab.start(configs=configs)
            for remark in replica.remarks(topology):
                _say(remark)
        else:
            _start(lab)
            _show_queue(lab)
            _show_repair(lab)
            _show_mesh(lab)
        if options.keep or options.topology:
            explore(lab, topology, configs)
        else:
            print("\nDone. To look around this mesh yourself, run scripts/demo --keep")
    return 0


def _start(lab: Lab) -> None:
    a, _, c, *_ = early = lab.nodes[:-1]
    _step("Start `dsdvd wlan0` on five nodes")
    _say(_PICTURE + "\n")
    lab.start(nodes=early)
    began = time.monotonic()
    lab.wait_routed(early)
    _say(f"Every pair has a route, {time.monotonic() - began:.1f} s after the last was ready.")

    _step("Ping from a to c, which is out of its range")
    _say(f"a$ ping -c 3 {c.address}")
    _say(a.run("ping", "-n", "-c3", "-i0.2", c.address).stdout.rstrip())

    _step("Look at a's routes")
    _say("a$ dsdvctl show routes")
    _say(a.daemon.ctl("show", "routes").stdout.rstrip())


def _show_queue(lab: Lab) -> None:
    a, *_, f = lab.nodes
    _step("Send to f before it is switched on")
    if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        _say("Holding packets needs /dev/net/tun, which you cannot open here; sudo may help.")
        _say("The mesh routes all the same.")
        f.start()
        lab.wait_routed()
        return
    flow = lab.flow(a, f, rate=0)
    flow.send(_HELD)
    wait_for(lambda: f.address in a.daemon.ctl("show", "queue").stdout, "a to hold the packets")
    _say(f"a has no route to f, so it holds the {_HELD} packets.\n\na$ dsdvctl show queue")
    _say(a.daemon.ctl("show", "queue").stdout + "\nNow f starts.")
    f.start()
    wait_for(lambda: len(flow.received) == _HELD, "the held packets to arrive")
    for number, arrived_at in zip(flow.received, flow.received_at, strict=True):
        _say(f"f received packet {number + 1}, sent {arrived_at - flow.sent_at[number]:.1f} s ago")


def _show_repair(lab: Lab) -> None:
    a, b, c, *_ = lab.nodes
    _step("Silence the link from b to c under traffic")
    wait_for(lambda: lab.path(a, c) == [a, b, c], "the shortest path")
    flow = lab.flow(a, c, rate=50)
    flow.wait_delivering(150)
    _say(f"50 packets a second flow along {_path(lab, a, c)}. Nobody is told of the cut.")
    lab.air.cut(b, c)
    flow.wait_delivering(50)
    flow.stop()
    _say(f"After {flow.outage:.2f} s they flow along {_path(lab, a, c)}.")
    _say(f"{len(flow.lost)} of {flow.sent} packets were lost.")


def _show_mesh(lab: Lab) -> None:
    a, *_, f = lab.nodes
    lab.wait_routed()
    for title, command in (("Trace the path to f", f"trace {f.name}"), ("Map the mesh", "map")):
        _step(title)
        _say(f"a$ dsdvctl {command}")
        _say(a.daemon.ctl(*command.split(), check=False).stdout.rstrip())


def _path(lab: Lab, source: Node, sink: Node) -> str:
    if (path := lab.path(source, sink)) is None:
        raise LabError(f"{source.name} has lost its route to {sink.name}")
    return " → ".join(node.name for node in path)


def _step(title: str) -> None:
    print(f"\n== {title}\n", flush=True)


def _say(text: str) -> None:
    print(textwrap.indent(text, "   "), flush=True)


if __name__ == "__main__":
    launch("demo", main)
