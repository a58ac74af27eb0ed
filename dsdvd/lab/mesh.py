"""A whole lab: nodes, the media between them, and questions about the mesh."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache
from ipaddress import IPv4Address, IPv6Address
from typing import Any, Literal

from dsdvd.lab.channel import Channel, Wifi
from dsdvd.lab.medium import Medium
from dsdvd.lab.namespaces import LabError, Sandbox
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import Flow
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.layouts import positions
from dsdvd.topology.model import Topology

MAX_NODES = 254


class Lab(AbstractContextManager["Lab"]):
    """Every node of `topology` gets a radio, wlan0, on the medium `air`.

    With `wifi`, the radios are on the 802.11 `channel` instead, at the topology's positions.
    Node i has 10.0.0.(i+1), fd00::(i+1 in hex) or both. IPv6 uses /64 for "/24", /128 for "/32".
    """

    def __init__(
        self,
        topology: Topology | None = None,
        *,
        addressing: Literal["/24", "/32"] = "/24",
        family: Literal["ipv4", "ipv6", "dual"] = "ipv4",
        wifi: Wifi | None = None,
    ) -> None:
        if topology and topology.size > MAX_NODES:
            raise LabError(f"the lab holds {MAX_NODES} nodes, and this mesh has {topology.size}")
        self.nodes: list[Node] = []  # those of the topology
        self.hosts: list[Node] = []  # all, with those added later
        self._media: list[Medium] = []
        self._air: Medium | None = None
        self._channel: Channel | None = None
        self._flows: list[Flow] = []
        self._sandbox = Sandbox()
        self.directory = self._sandbox.directory
        try:
            topology = topology or Topology([], [])
            self.nodes = nodes = [self.add_host(name) for name in topology.names]
            addresses: dict[Node, Sequence[str]] = {
                node: _addresses(node.index + 1, addressing, family) for node in nodes
            }
            if wifi:
                places = dict(zip(nodes, positions(topology), strict=True))
                self._channel = Channel(self._sandbox, places, wifi)
                for node in nodes:
                    self._channel.bring_up(node, addresses[node])
            else:
                self._air = self.add_medium()
                self._air.attach_all(addresses, "wlan0")
                self._air.set_links(
                    (nodes[link.a], nodes[link.b], link.loss_ab, link.loss_ba)
                    for link in topology.links
                )
        except BaseException:
            self.close()
            raise

    @property
    def air(self) -> Medium:
        if self._air is None:
            raise LabError("this lab is on the 802.11 channel; use lab.channel")
        return self._air

    @property
    def channel(self) -> Channel:
        if self._channel is None:
            raise LabError("this lab has no 802.11 channel; make it with wifi=Wifi()")
        return self._channel

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for flow in self._flows:
            flow.stop(linger=0)
        for medium in self._media:
            medium.close()
        if self._channel:
            self._channel.close()
        self._sandbox.close()

    def add_host(self, name: str) -> Node:
        """A host with no interface yet."""
        self.hosts.append(Node(self._sandbox, name, len(self.hosts)))
        return self.hosts[-1]

    def add_medium(self) -> Medium:
        """Another channel, with no radios or links yet."""
        self._media.append(Medium(self._sandbox, len(self._media)))
        return self._media[-1]

    def wire(self, *ends: tuple[Node, str, str], mesh: bool = False) -> Medium:
        """A LAN. Each end is (node, interface, addresses with spaces between them)."""
        lan = self.add_medium()
        for node, interface, addresses in ends:
            lan.attach(node, interface, *addresses.split(), mesh=mesh)
        lan.set_links(itertools.combinations(lan.radios, 2))
        return lan

    def start(
        self,
        *arguments: object,
        nodes: Iterable[Node] | None = None,
        configs: Mapping[Node, str] | None = None,
        **options: Any,
    ) -> None:
        """Start dsdvd on every node, or on `nodes`, and wait until all are ready."""
        chosen = list(self.nodes if nodes is None else nodes)
        at_once = 4 * (os.cpu_count() or 1)  # more would starve those that are already routing
        for count, node in enumerate(chosen):
            if count >= at_once:
                chosen[count - at_once].daemon.wait_ready()
            own: dict[str, Any] = {"config": configs[node]} if configs else {}
            node.start(*arguments, wait=False, **options | own)
        for node in chosen:
            node.daemon.wait_ready()

    def flow(self, source: Node, sink: Node, rate: float = 50.0, **options: Any) -> Flow:
        """A flow that ends with the lab at the latest."""
        self._flows.append(Flow(source, sink, rate, **options))
        return self._flows[-1]

    def path(self, source: Node, sink: Node, version: int | None = None) -> list[Node] | None:
        """The nodes that host routes lead through, ends included. None for a gap or a loop."""
        return next(iter(self._paths([(source, sink)], version)))

    def routed(self, nodes: Sequence[Node] | None = None, version: int | None = None) -> bool:
        """Whether host routes lead from each of these nodes to each other."""
        pairs = itertools.permutations(self.nodes if nodes is None else nodes, 2)
        return all(self._paths(pairs, version))

    def wait_routed(
        self, nodes: Sequence[Node] | None = None, version: int | None = None, timeout: float = 60.0
    ) -> None:
        wait_for(lambda: self.routed(nodes, version), "routes between all pairs", timeout)

    def report(self, lines: int = 25) -> str:
        """Each host's routes and the end of its logs, to explain a failure."""
        parts = []
        for host in self.hosts:
            parts += [f"--- {host!r}", host.ip("route show").rstrip()]
            for log in sorted(host.directory.glob("*.log")):
                parts += log.read_text(errors="replace").splitlines()[-lines:]
        return "\n".join(parts)

    def _paths(
        self, pairs: Iterable[tuple[Node, Node]], version: int | None
    ) -> Iterable[list[Node] | None]:
        owners = {key: host for host in self.hosts for key in host.addresses + host.link_locals}
        next_hops = cache(Node.next_hops)

        def follow(source: Node, sink: Node) -> list[Node] | None:
            address = sink.address6 if version == 6 else sink.address
            path = [source]
            while path[-1] is not sink:
                hop = owners.get(next_hops(path[-1], 6 if ":" in address else 4).get(address, ""))
                if hop is None or hop in path:
                    return None
                path.append(hop)
            return path

        return itertools.starmap(follow, pairs)


def _addresses(number: int, addressing: str, family: str) -> list[str]:
    ipv4 = f"{IPv4Address('10.0.0.0') + number}{addressing}"
    ipv6 = f"{IPv6Address('fd00::') + number}/{ {'/24': 64, '/32': 128}[addressing] }"
    return {"ipv4": [ipv4], "ipv6": [ipv6], "dual": [ipv4, ipv6]}[family]
