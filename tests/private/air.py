"""What an eavesdropper hears, and looking at a private node from outside its daemon."""

import contextlib
import itertools
import socket
import struct

from dsdvd.client.control import Client
from dsdvd.lab import wait_for

SECRET = b"the barn door's code is 4711"
_tables = itertools.count()
_SO_RCVBUFFORCE, _SOL_PACKET, _STATISTICS = 33, 263, 6


class Capture:
    """Every frame that these nodes' radios send or hear."""

    def __init__(self, nodes):
        self._taps = {node: node.call(_tap) for node in nodes}

    def close(self):
        for tap in self._taps.values():
            tap.close()

    def take(self):
        """Since the last call, each with its kind."""
        return [(kind, packet) for tap in self._taps.values() for kind, packet, _ in _read(tap)]

    def sent_by(self, *nodes):
        """Their WireGuard packets since the last call."""
        frames = [frame for node in nodes for frame in _read(self._taps[node])]
        assert not any(kind == "clear" for kind, _, _ in frames)
        return [packet for kind, packet, sent in frames if sent and kind == "wireguard"]

    def assert_private(self):
        """Returns the kinds that it heard."""
        frames = self.take()
        assert [packet.hex() for kind, packet in frames if kind == "clear"] == []
        assert not any(SECRET in packet for _, packet in frames)
        return {kind for kind, _ in frames}


def _read(tap):
    with contextlib.suppress(BlockingIOError):
        while True:
            packet, (_, ethertype, way, *_) = tap.recvfrom(0xFFFF)
            yield kind_of(ethertype, packet), packet, way == socket.PACKET_OUTGOING
    _, dropped = struct.unpack("II", tap.getsockopt(_SOL_PACKET, _STATISTICS, 8))
    assert not dropped, "the capture has gaps"


def _tap():
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0)
    tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 27)
    tap.bind(("wlan0", 3))
    return tap


def kind_of(ethertype, packet):
    if ethertype == 0x0806:
        return "discovery"
    protocol, body = (packet[9], packet[20:]) if ethertype == 0x0800 else (packet[6], packet[40:])
    ports = {int.from_bytes(body[:2]), int.from_bytes(body[2:4])}
    if protocol == socket.IPPROTO_UDP and ports in ({26269}, {26272}):
        return "routing" if ports == {26269} else "wireguard"
    if protocol == socket.IPPROTO_TCP and ports & {26269, 26270}:
        return "tls"
    if protocol in (socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6) and len(body) == 8:
        return "probe"
    if protocol == socket.IPPROTO_ICMPV6 and body[0] in (135, 136):
        return "discovery"
    return "discovery" if protocol == 0 and body[8] in (130, 131, 143) else "clear"


def tell(node, address, port=9, by=""):
    """Sends the secret, however that ends."""
    with node.socket(version=6 if ":" in address else 4) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, by.encode())
        sock.setblocking(False)
        try:
            sock.sendto(SECRET, (address, port))
        except OSError:
            return False
    return True


def reaches(source, sink, address=None):
    """Waits until the secret arrives. Returns whom it came from."""
    address = address or sink.address
    with sink.socket(version=6 if ":" in address else 4) as receiver:
        receiver.bind(("", 0))
        receiver.settimeout(0.2)

        def arrives():
            tell(source, address, receiver.getsockname()[1])
            try:
                data, (sender, *_) = receiver.recvfrom(99)
            except TimeoutError:
                return None
            return data == SECRET and sender

        return wait_for(arrives, f"{source.name} to reach {address}", 90)


@contextlib.contextmanager
def refusing(node, packets, verdict="reject with tcp reset", hook="input"):
    table = f"inet test{next(_tables)}"
    chain = f"chain c {{ type filter hook {hook} priority 0; {packets} {verdict}; }}"
    node.run("nft", "-f", "-", input=f"table {table} {{\n{chain}\n}}")
    try:
        yield
    finally:
        node.run("nft", f"delete table {table}")


def waiting(node):
    items = Client(str(node.daemon.socket_path), 60).ask("queue").items
    return {item["destination"]: item["packets"] for item in items}


def status(node):
    return Client(str(node.daemon.socket_path), 60).ask("status").result
