"""Questions and actions that the fault tests share."""

import socket
from ipaddress import ip_address

from dsdvd.client.control import Client
from dsdvd.lab import wait_for
from dsdvd.lab.mishaps import PROTOCOL
from dsdvd.wire.keys import generate_key
from dsdvd.wire.native import NativeCodec

PORT = NativeCodec(4).port
# Nothing periodic happens within a test, so only an immediate reaction can pass it.
QUIET = "hello_interval = 120\nupdate_interval = 600\nhold_time = 600"


def ask(node, command, **arguments):
    return Client(str(node.daemon.socket_path)).ask(command, **arguments)


def status(node):
    return ask(node, "status").result


def counter(node, name):
    """One of the daemon's counters, or of its IPv4 router's."""
    report = status(node)
    return (report["counters"] | report["routers"][0]["counters"]).get(name, 0)


def shown(node, destination):
    return next((r for r in ask(node, "routes").items if r["destination"] == destination), {})


def interface(node):
    return ask(node, "interfaces").items[0]


def ours(node):
    """The destinations of the mesh routes in the kernel."""
    routes = [route for route in node.routes() if route.protocol == PROTOCOL and route.via]
    return {str(route.prefix).removesuffix("/32") for route in routes}


def wait_event(node, name, **fields):
    def find():
        return next((e for e in node.daemon.events(name) if fields.items() <= e.items()), None)

    return wait_for(find, f"{node} to log {name} {fields}")


def key_arguments(lab, keyed=True):
    key = lab.directory / "key"
    key.touch(0o600)
    key.write_text(generate_key())
    return ["--key-file", key] * keyed


def running(lab, *arguments, **options):
    lab.start(*arguments, **options)
    lab.wait_routed(options.get("nodes"))
    return lab


def flowing(lab, source, sink, **options):
    flow = lab.flow(source, sink, **options)
    flow.wait_delivering(3)
    return flow


def assert_lossless(*flows):
    for flow in flows:
        flow.wait_delivering(5)
    assert [flow.stop(linger=10).lost for flow in flows] == [[]] * len(flows)


def assert_no_bug(lab):
    for node in lab.hosts:
        for daemon in node.daemons:
            assert "internal_error" not in daemon.log()


class Stranger:
    """A lab host that broadcasts datagrams under any source address."""

    def __init__(self, node):
        self._socket = node.call(lambda: socket.socket(type=socket.SOCK_RAW, proto=255))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"wlan0")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def send(self, source, payload):
        # The kernel fills in the IP length and checksum. UDP over IPv4 needs no checksum.
        ip = bytes([0x45, *bytes(7), 1, socket.IPPROTO_UDP, 0, 0])
        addresses = ip_address(source).packed + b"\xff" * 4
        udp = PORT.to_bytes(2) * 2 + (8 + len(payload)).to_bytes(2) + bytes(2)
        self._socket.sendto(ip + addresses + udp + payload, ("255.255.255.255", 0))
