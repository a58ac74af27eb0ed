"""Real ns-3 nodes and real daemons on one medium, with their timers shortened alike."""

import pytest

from dsdvd.lab import tcp_transfer, wait_for
from dsdvd.topology.generate import line
from tests.ns3.peer import Ns3Node

CONFIG = 'update_interval = "1s"\nsettling_time = "300ms"\n'
ATTRIBUTES = {"PeriodicUpdateInterval": "1s", "SettlingTime": "300ms"}


class MixedLine:
    """`kinds` has a letter per node: d for dsdvd, n for ns-3."""

    def __init__(self, make_lab, kinds, config=CONFIG, **attributes):
        self.lab = lab = make_lab(line(len(kinds)))
        self.nodes = nodes = lab.nodes
        self.attributes = ATTRIBUTES | attributes
        self.ns3 = {}
        ours = [node for node, kind in zip(nodes, kinds, strict=True) if kind == "d"]
        lab.start("--wire", "ns3", nodes=ours, config=config)
        for node in nodes:
            if node not in ours:
                self.start_ns3(node)

    def start_ns3(self, node):
        talk_to = self.nodes[-1] if node is self.nodes[0] else None
        self.ns3[node] = Ns3Node(self.lab, node, talk_to, **self.attributes)

    def next_hops(self, node):
        if node in self.ns3:
            return {to: entry.gateway for to, entry in self.ns3[node].table().items()}
        return node.next_hops()

    def hops(self, node):
        if node in self.ns3:
            return {to: entry.hops for to, entry in self.ns3[node].table().items()}
        routes = node.daemon.show("routes")["routes"]
        return {route["destination"]: route["hops"] for route in routes if route["hops"]}

    def wait_parts(self, *parts, timeout=60):
        """Until every node routes along the line to the rest of its part, and nowhere else."""
        expected = {
            node: {
                to.address: self.nodes[node.index + (1 if to.index > node.index else -1)].address
                for to in part
                if to is not node
            }
            for part in parts
            for node in part
        }
        wait_for(
            lambda: all(self.next_hops(node) == table for node, table in expected.items()),
            f"tables of {parts}",
            timeout,
        )

    def wait_data(self):
        first, last = self.nodes[0], self.nodes[-1]
        if first in self.ns3:
            before = self.ns3[first].echoes()
            wait_for(lambda: self.ns3[first].echoes() >= before + 3, "echoes between ns-3 nodes")
        else:
            wait_for(lambda: first.ping(last), "a ping across ns-3")
            tcp_transfer(last, first, 100_000)


@pytest.mark.parametrize("kinds", ["ddnndd", "nnddnn"])
def test_tables_agree_data_crosses_and_breaks_and_returns_propagate(make_lab, kinds):
    mesh = MixedLine(make_lab, kinds)
    nodes = mesh.nodes
    mesh.wait_parts(nodes)
    for node in nodes:
        expected = {to.address: abs(to.index - node.index) for to in nodes if to is not node}
        wait_for(lambda n=node, e=expected: mesh.hops(n) == e, f"hop counts at {node}")
    mesh.wait_data()

    for cut in (1, 3):
        mesh.lab.air.cut(nodes[cut - 1], nodes[cut])
        mesh.wait_parts(nodes[:cut], nodes[cut:])
        mesh.lab.air.link(nodes[cut - 1], nodes[cut])
        mesh.wait_parts(nodes)
        mesh.wait_data()


def test_a_break_seen_by_ns3_reaches_dsdvd_as_news_not_by_expiry(make_lab):
    mesh = MixedLine(make_lab, "dnn", config=CONFIG + 'hold_time = "1h"')
    mesh.wait_parts(mesh.nodes)
    mesh.lab.air.cut(*mesh.nodes[1:])
    mesh.wait_parts(mesh.nodes[:2])


def test_a_break_or_stop_of_dsdvd_reaches_ns3_as_news_not_by_expiry(make_lab):
    mesh = MixedLine(make_lab, "ndd", Holdtimes=3600)
    mesh.wait_parts(mesh.nodes)
    mesh.lab.air.cut(*mesh.nodes[1:])
    mesh.wait_parts(mesh.nodes[:2])
    mesh.nodes[1].daemon.stop()
    mesh.wait_parts(mesh.nodes[:1])


def test_either_side_can_restart(make_lab):
    mesh = MixedLine(make_lab, "ndn")
    first, middle, last = mesh.nodes
    mesh.wait_parts(mesh.nodes)

    def number_of(node):
        entry = mesh.ns3[first].table().get(node.address)
        return entry.sequence if entry else 0

    before = number_of(middle)
    middle.daemon.kill()
    middle.start("--wire", "ns3", config=CONFIG)
    wait_for(lambda: number_of(middle) > before + 4, "ns-3 to take the new daemon's numbers")
    mesh.wait_data()

    mesh.ns3[last].kill()
    mesh.wait_parts([first, middle])
    mesh.start_ns3(last)
    mesh.wait_parts(mesh.nodes)
    mesh.wait_data()
