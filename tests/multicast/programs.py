"""Sockets that stand for users' programs, and looks at what the kernel does for them."""

import json
import socket
import struct
from contextlib import suppress
from itertools import count

from dsdvd.client.control import Client
from dsdvd.lab import wait_for

PATIENCE = 90
_ports, _serials = count(17400), count()


class Channel:
    """A UDP port of its own in one group, or at one broadcast address."""

    def __init__(self, group, port=None):
        self.group, self.port = group, port or next(_ports)
        self.version = 6 if ":" in group else 4
        self.sockets, self.heard = {}, {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for node in list(self.sockets):
            self.leave(node)

    def listen(self, *nodes, interface="wlan0", join=True):
        for node in nodes:
            sock = self.sockets[node] = node.socket(version=self.version)
            self.heard[node] = []
            sock.bind(("", self.port))
            sock.setblocking(False)
            index = _index(node, interface)
            if join and self.version == 4:
                request = struct.pack("4s4xi", socket.inet_aton(self.group), index)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
            elif join:
                request = struct.pack("16sI", socket.inet_pton(socket.AF_INET6, self.group), index)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def leave(self, node):
        self.sockets.pop(node).close()

    def send(self, node, size=0, interface="wlan0", text=b"datagram"):
        """With the TTL that a program gets unless it asks, which is 1. Returns what was sent."""
        data = (b"%s %d;" % (text, next(_serials))).ljust(size, b".")
        with node.socket(version=self.version) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if interface:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            sock.sendto(data, (self.group, self.port))
        return data

    def sources(self, node, data):
        """Of each time that this has arrived there."""
        with suppress(BlockingIOError):
            while True:
                self.heard[node].append(self.sockets[node].recvfrom(0xFFFF))
        return [sender[0] for text, sender in self.heard[node] if text == data]

    def deliver(self, source, *sinks, **options):
        """Sends until one datagram has reached all, and returns that."""
        sent = []

        def arrived():
            found = [data for data in sent if all(self.sources(sink, data) for sink in sinks)]
            if not found:
                with suppress(OSError):  # Its route may be yet to come.
                    sent.append(self.send(source, **options))
            return found

        return wait_for(arrived, f"a datagram to {self.group} at {sinks}", PATIENCE, 0.2)[0]


def _index(node, interface):
    return node.call(lambda: socket.if_nametoindex(interface)) if interface else 0


def shown(node, group):
    items = Client(str(node.daemon.socket_path)).ask("multicast").items
    return next(item for item in items if item["group"] == group)


def copies_to(node, device="dsmc4"):
    """The kernel's own list, for all groups."""
    rows = node.run("bridge", "-json", "fdb", "show", "dev", device, check=False).stdout
    return [(row["mac"], row["dst"]) for row in json.loads(rows or "[]")]


def traces(node):
    """All that multicast may have left in the kernel."""
    commands = "ip -o link; tc qdisc; ip -4 route; ip -6 route show table all"
    lines = node.run("sh", "-c", commands).stdout.splitlines()
    return [line for line in lines if any(word in line for word in ("dsmc", "clsact", "26276"))]


def fail_relay(lab, source, sink):
    """The first of the two relays between them loses power."""
    _, relay, beyond, _ = wait_for(lambda: lab.path(source, sink), "a path")
    lab.air.cut(source, relay)
    lab.air.cut(relay, beyond)
    relay.daemon.kill()


def forge_copy(host, node_address, to, port, data):
    """What a node's kernel would send, made by hand."""
    header = struct.pack("!BxH4xBB2x", 0x45, 28 + len(data), 1, socket.IPPROTO_UDP)
    header += socket.inet_aton(host.address) + socket.inet_aton(to)
    total = sum(struct.unpack("!10H", header))
    header = header[:10] + (0xFFFF - total % 0xFFFF).to_bytes(2) + header[12:]
    udp = struct.pack("!HHH2x", port, port, 8 + len(data)) + data
    vxlan_and_ethernet = bytes.fromhex("0800000000000100 ffffffffffff 02d500000000 0800")
    with host.socket() as sock:
        sock.sendto(vxlan_and_ethernet + header + udp, (node_address, 26276))
