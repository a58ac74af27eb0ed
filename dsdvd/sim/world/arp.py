"""A host's link layer: its addresses, its kernel's neighbour table, and ARP probes.

A frame for the wrong MAC address is lost. A missing entry is found at no cost, but a wrong one
stays until the daemon mends it, though a real kernel would doubt it in the end.
"""

from collections.abc import Callable

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.airtime import PROBE_SIZE
from dsdvd.sim.world.medium import ARP
from dsdvd.sim.world.network import Network
from dsdvd.sim.world.scenario import node_address, node_of

_EVERY_STATION = b"\xff" * 6


class LinkLayer:
    def __init__(
        self,
        network: Network,
        node: int,
        peer: Callable[[int], "LinkLayer"],
        on_answer: Callable[[Address], None],
    ) -> None:
        """`peer` finds another node's link layer, and `on_answer` is told who has answered."""
        self.address = node_address(node)
        self.mac = b"\2\0" + node.to_bytes(4)
        self.entries: dict[Address, bytes] = {}
        self._network, self._node, self._peer, self._on_answer = network, node, peer, on_answer

    def change_mac(self) -> None:
        self.mac = (int.from_bytes(self.mac) + (1 << 32)).to_bytes(6)
        self.entries.clear()

    def set_entry(self, address: Address, mac: bytes | None) -> None:
        if mac:
            self.entries[address] = mac
        else:
            self.entries.pop(address, None)

    def reaches(self, address: Address, mac: bytes | None = None) -> bool:
        """Whether a frame for this next hop gets there, sent to `mac` or else by the table."""
        peer, mac = self._peer(node_of(address)), mac or self.entries.get(address)
        return peer.address == address if mac in (None, _EVERY_STATION) else peer.mac == mac

    def probe(self, address: Address, mac: bytes, padding: int) -> None:
        peer = self._peer(node_of(address))
        if peer.address == address and self.reaches(address, mac):
            self._transmit(peer, PROBE_SIZE[4] + padding, lambda *_: peer._answer(self))

    def _answer(self, asker: "LinkLayer") -> None:
        if self._network.medium.powered[self._node]:
            address = self.address
            self._transmit(asker, PROBE_SIZE[4], lambda *_: asker._on_answer(address))
            self._network.nodes[self._node].saw_frame(asker._node)

    def _transmit(self, to: "LinkLayer", size: int, deliver: Callable[..., None]) -> None:
        network = self._network
        network.count_control(self._node, to._node, ARP, size)
        network.medium.send(self._node, [to._node], deliver, unicast=True, size=size, kind=ARP)
