"""A topology file's nodes as real daemons, with the names and gateways that the file gives."""

import re
from collections.abc import Iterator

from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.topology.model import Topology

INTERNET = "203.0.113.9"
_NAT = """table ip nat {
    chain postrouting { type nat hook postrouting priority srcnat; oifname eth0 masquerade; }
}
"""


def equip(lab: Lab, topology: Topology) -> dict[Node, str]:
    """Gives each gateway an uplink to one host, INTERNET. Returns every node's config."""
    if topology.gateways:
        internet = lab.add_host("internet")
        internet.ip(f"address add {INTERNET}/32 dev lo")
        for index in sorted(topology.gateways):
            gateway, net = lab.nodes[index], f"198.18.{index}"
            lab.wire((gateway, "eth0", f"{net}.2/24"), (internet, f"eth{index}", f"{net}.1/24"))
            gateway.ip(f"route add default via {net}.1")
            gateway.run("nft", "-f", "-", input=_NAT)
    return {node: "\n".join(_config(topology, node.index)) for node in lab.nodes}


def _config(topology: Topology, index: int) -> Iterator[str]:
    label = topology.labels[index] if topology.labels else ""
    if name := re.sub("[^a-z0-9]+", "-", label.lower())[:63].strip("-"):
        yield f'name = "{name}"'
    if topology.gateways:
        yield "accept_default = true\nrelay_default = true"
    if index in topology.gateways:
        yield 'announce_default = "if-uplink"\nuplink = "eth0"'


def remarks(topology: Topology) -> Iterator[str]:
    if topology.gateways:
        yield f"Each gateway has an uplink, eth0, behind which {INTERNET} stands for the Internet."
    if any(link.cost != 1 for link in topology.links):
        yield "The links' costs are left out: real daemons work them out from the loss."
