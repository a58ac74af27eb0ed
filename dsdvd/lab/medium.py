"""A shared broadcast medium in which each radio is heard only by chosen others.

A radio is a veth whose far end, its port, lies in the medium's own namespace. An nftables chain
on each port copies a frame straight to the ports in range. A bridge would offer every broadcast
to every port, and that work is charged to the sending daemon's CPU time.
"""

import array
import fcntl
import itertools
import json
import math
import socket
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv6Address
from typing import Literal

from dsdvd.lab.delay import DelayLine
from dsdvd.lab.namespaces import LabError, Namespace, Sandbox
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import DATA_PORTS

Kind = Literal["data", "discovery", "routing", "other"]

_DATA = f"{DATA_PORTS[0]}-{DATA_PORTS[-1]}"
_KINDS: list[tuple[Kind, str]] = [
    ("routing", "udp dport { 269, 6696, 26269, 26270 }"),
    ("data", f"meta l4proto {{ udp, tcp }} th dport {_DATA}"),
    ("data", f"tcp sport {_DATA}"),
    ("discovery", "ether type arp"),
    ("discovery", "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }"),
    ("other", ""),
]
_ETHERNET_HEADER = 14
_RESOLUTION = 1_000_000


@dataclass(frozen=True, slots=True, eq=False)
class Radio:
    node: Node
    interface: str
    port: str
    mac: str
    link_local: str

    def bring_up(self, addresses: Sequence[str], *, mesh: bool = True) -> None:
        node, interface = self.node, self.interface
        node.ip(
            "link set lo up",
            *(f"address add {address} dev {interface}" for address in addresses),
            f"link set {interface} up",
        )
        node.note_addresses(list(addresses))
        node.link_locals.append(self.link_local)
        if mesh and interface not in node.radios:
            node.radios.append(interface)


@dataclass(frozen=True, slots=True)
class Counts:
    frames: int = 0
    bytes: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(self.frames + other.frames, self.bytes + other.bytes)

    def __sub__(self, other: "Counts") -> "Counts":
        return Counts(self.frames - other.frames, self.bytes - other.bytes)


@dataclass(frozen=True, slots=True)
class Reach:
    """How one node hears another."""

    loss: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    bitrate: float = math.inf


class Medium:
    def __init__(self, sandbox: Sandbox, number: int) -> None:
        self.radios: dict[Node, Radio] = {}
        self._air = Namespace(sandbox)
        self._air.set_sysctls({"net.ipv6.conf.default.disable_ipv6": 1})
        self._number = number
        self._serials = itertools.count(1)
        self._reach: dict[Node, dict[Node, Reach]] = {}
        self._delay_lines: dict[tuple[Radio, Radio], DelayLine] = {}

    def attach(self, node: Node, interface: str, *addresses: str, mesh: bool = True) -> Radio:
        """Give `node` an interface here. Its daemon is started on it if `mesh` is true."""
        self.attach_all({node: addresses}, interface, mesh=mesh)
        return self.radios[node]

    def attach_all(
        self, addresses: dict[Node, Sequence[str]], interface: str, *, mesh: bool = True
    ) -> None:
        if taken := addresses.keys() & self.radios.keys():
            raise LabError(f"{taken.pop().name} is on this medium already; detach it first")
        links, rules = [], ["add table netdev air"]
        for node in addresses:
            serial = next(self._serials)
            port = f"p{serial}"
            mac = bytes([0x02, 0xD5, 0, self._number]) + node.index.to_bytes(2)
            link_local = IPv6Address("fe80::d5:ff:fe00:0") + int.from_bytes(mac[3:])
            self.radios[node] = Radio(node, interface, port, mac.hex(":"), str(link_local))
            self._reach.setdefault(node, {})
            # The kernel reports carrier up to a second late if both ends have the same index.
            links += [
                f"link add {port} index {1000 + serial} type veth peer name {interface} "
                f"address {mac.hex(':')} netns /proc/self/fd/{node.descriptor}",
                f"link set {port} up",
            ]
            rules += _port_rules(port)
        self._air.ip(*links, pass_fds=[node.descriptor for node in addresses])
        hearers = [node for node, reach in self._reach.items() if reach.keys() & addresses.keys()]
        self._apply({*addresses, *hearers}, rules)
        for node, own in addresses.items():
            node.call(partial(_disable_offload, interface))
            self.radios[node].bring_up(own, mesh=mesh)

    def detach(self, node: Node) -> None:
        """Delete the node's interface. Its links come back if it is attached again."""
        self._air.ip(f"link delete {self.radios.pop(node).port}")

    def link(
        self,
        a: Node,
        b: Node,
        loss: float = 0.0,
        loss_back: float | None = None,
        *,
        delay: float = 0.0,
        jitter: float = 0.0,
        bitrate: float = math.inf,
    ) -> None:
        """Put two nodes in range, or change their link.

        Broadcasts from a to b are lost with probability `loss`, and unicast with its fourth
        power, which stands in for 802.11 retries. Frames take `delay` ± `jitter` s each way,
        and the time that their bits take at `bitrate`.
        """
        back = loss if loss_back is None else loss_back
        if a is b:
            raise LabError("a link needs two different nodes")
        if not (0 <= loss <= 1 and 0 <= back <= 1):
            raise LabError(f"loss must be from 0 to 1, not {loss} and {back}")
        self._reach[a][b] = Reach(loss, delay, jitter, bitrate)
        self._reach[b][a] = Reach(back, delay, jitter, bitrate)
        self._apply([a, b])

    def cut(self, a: Node, b: Node) -> None:
        """Silence a link both ways, with no carrier event."""
        if b not in self._reach[a]:
            raise LabError(f"{a.name} and {b.name} have no link to cut")
        del self._reach[a][b], self._reach[b][a]
        self._apply([a, b])

    def set_links(
        self, links: Iterable[tuple[Node, Node] | tuple[Node, Node, float, float]]
    ) -> None:
        """Replace all links in one step. Each is (a, b) or (a, b, loss, loss_back)."""
        before = self._reach
        self._reach = {node: {} for node in before}
        for link in links:
            a, b, loss, back = link if len(link) == 4 else (*link, 0.0, 0.0)
            self._reach[a][b], self._reach[b][a] = Reach(loss), Reach(back)
        self._apply([node for node in before if before[node] != self._reach[node]])

    def limit_rate(self, node: Node, bits_per_second: int, queue: float = 0.2) -> None:
        """Make a radio send no faster than this, with `queue` seconds of frames waiting."""
        shape = f"tbf rate {bits_per_second}bit burst 3200 latency {queue * 1000:.0f}ms"
        node.run(
            "tc", "qdisc", "replace", "dev", self.radios[node].interface, "root", *shape.split()
        )

    def sent(self, *kinds: Kind) -> dict[Node, Counts]:
        """Frames that each radio has sent so far, with their Ethernet headers."""
        nodes = {radio.port: node for node, radio in self.radios.items()}
        totals = dict.fromkeys(self.radios, Counts())
        for item in json.loads(self._air.run("nft", "-j", "list", "counters").stdout)["nftables"]:
            if counter := item.get("counter"):
                port, kind = counter["name"].split("_")
                if port in nodes and (not kinds or kind in kinds):
                    frames = counter["packets"]
                    size = counter["bytes"] + frames * _ETHERNET_HEADER
                    totals[nodes[port]] += Counts(frames, size)
        return totals

    def close(self) -> None:
        while self._delay_lines:
            self._delay_lines.popitem()[1].close()

    def _apply(self, senders: Iterable[Node], first: Sequence[str] = ()) -> None:
        script = list(first)
        for radio in (self.radios[node] for node in senders if node in self.radios):
            chain = f"netdev air {radio.port}_out"
            script.append(f"flush chain {chain}")
            script += [f"add rule {chain} {rule}" for rule in self._delivery_rules(radio)]
        if script:
            self._air.run("nft", "-f", "-", input="\n".join(script) + "\n")

    def _delivery_rules(self, sender: Radio) -> list[str]:
        known, broadcast, foreign = [], [], []
        for node, reach in self._reach[sender.node].items():
            if node in self.radios and reach.loss < 1:
                radio = self.radios[node]
                port = self._port_towards(sender, radio, reach)
                retried = _survives(reach.loss**4)
                known.append(f'ether daddr {radio.mac} {retried} fwd to "{port}"')
                broadcast.append(f'@ll,0,8 & 1 == 1 {_survives(reach.loss)} dup to "{port}"')
                foreign.append(f'@ll,0,8 & 1 == 0 {retried} dup to "{port}"')
        # Unicast for a MAC address that the lab did not hand out goes to everyone in range.
        return [*known, "@ll,0,16 0x02d5 drop", *broadcast, *foreign]

    def _port_towards(self, sender: Radio, receiver: Radio, reach: Reach) -> str:
        if not (reach.delay or reach.jitter or reach.bitrate < math.inf):
            return receiver.port
        if (sender, receiver) not in self._delay_lines:
            inlet = f"d{next(self._serials)}"
            self._delay_lines[sender, receiver] = DelayLine(self._air, inlet, receiver.port)
        line = self._delay_lines[sender, receiver]
        line.delay, line.jitter, line.bitrate = reach.delay, reach.jitter, reach.bitrate
        return line.inlet


def _port_rules(port: str) -> list[str]:
    name = f"netdev air {port}"
    hook = f'type filter hook ingress device "{port}" priority 0; policy drop;'
    return [
        f"add chain {name} {{ {hook} }}",
        f"add chain {name}_out",
        *(f"add counter {name}_{kind}" for kind in dict(_KINDS)),
        *(
            f'add rule {name} {match} counter name "{port}_{kind}" goto {port}_out'
            for kind, match in _KINDS
        ),
    ]


def _survives(loss: float) -> str:
    threshold = min(round(loss * _RESOLUTION), _RESOLUTION - 1)
    return f"numgen random mod {_RESOLUTION} >= {threshold}" if threshold else ""


def _disable_offload(interface: str) -> None:
    """Make frames as a radio sends them: checksummed, and no larger than the MTU."""
    siocethtool, set_tx_checksum = 0x8946, 0x17
    command = array.array("I", [set_tx_checksum, 0])
    request = struct.pack("16sP16x", interface.encode(), command.buffer_info()[0])
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, siocethtool, request)
