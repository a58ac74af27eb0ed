"""A scratch network namespace with this host's interface names, addresses and firewall rules.

Each interface is a veth whose other end lies in a second, empty namespace. Packets are put in and
taken out there, so none can reach the host or the air.
"""

import contextlib
import ctypes
import os
import re
import socket
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from dsdvd.doctor.findings import require_tool
from dsdvd.doctor.host import Link
from dsdvd.doctor.lookups import End
from dsdvd.doctor.probes import NUMBERS, Probe
from dsdvd.doctor.rules import Rules
from dsdvd.linux.sockets import FAMILIES

T = TypeVar("T")

_NEW_NETWORK = 0x40000000
_ALL_PROTOCOLS, _MARKER = 0x0003, 0x88B5
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
_LEAST_HOP_LIMIT = {4: (socket.IPPROTO_IP, 21), 6: (socket.IPPROTO_IPV6, 73)}
_MAC = "02:00:00:00:00:01"
_SYSCTLS = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/conf/all/send_redirects": 0,
    "ipv4/conf/default/send_redirects": 0,
    "ipv6/conf/all/forwarding": 1,
    "ipv6/conf/default/disable_ipv6": 0,
    "ipv6/conf/default/addr_gen_mode": 1,
}
_MARKER_ENDS = ("twin-marker-in", "twin-marker-out")


def with_twin(
    links: Mapping[str, Link], ends: Collection[End], rules: Rules, job: Callable[["Twin"], T]
) -> T:
    """Runs `job` in a throwaway thread, which alone is in the twin, with the programs it starts."""

    def run() -> T:
        with contextlib.ExitStack() as stack:
            return job(Twin(stack, links, ends, rules))

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def pending(source: socket.socket) -> Iterator[tuple[bytes, tuple[str, ...]]]:
    with contextlib.suppress(BlockingIOError):
        while True:
            yield source.recvfrom(0xFFFF, socket.MSG_DONTWAIT)


def enter_new_namespace() -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(_NEW_NETWORK):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _ip(lines: list[str]) -> None:
    require_tool("ip", "-batch", "-", text="\n".join(lines) + "\n")


class Twin:
    def __init__(
        self,
        stack: contextlib.ExitStack,
        links: Mapping[str, Link],
        ends: Collection[End],
        rules: Rules,
    ) -> None:
        self.keep = stack.enter_context
        self._receivers: dict[tuple[int, str], socket.socket] = {}
        self._listening: set[tuple[int, int]] = set()
        # Rules that name an interface by its index load only if it exists.
        named = set(re.findall(r"[^\s\",{};]+", "".join(rules.nft.values()))) & set(links)
        self.interfaces = sorted({end.interface for end in ends if end.interface} | named - {"lo"})
        self._peers = {name: f"peer{at}" for at, name in enumerate(self.interfaces)}

        enter_new_namespace()
        for key, value in _SYSCTLS.items():
            with contextlib.suppress(FileNotFoundError):  # A kernel may lack IPv6.
                Path("/proc/sys/net", key).write_text(str(value))
        inside = self.keep(open("/proc/thread-self/ns/net", "rb"))  # noqa: SIM115
        self._marked = self._socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_MARKER))
        self._marked.settimeout(10)
        with ThreadPoolExecutor(1) as thread:
            self._tap = thread.submit(self._build_outside, inside.fileno()).result()
        _ip([*self._configuration(links, ends)])
        rules.load()
        # One CPU handles packets in order, which `_settle` relies on.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    def _socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        return self.keep(socket.socket(family, kind, protocol))

    def _build_outside(self, inside: int) -> socket.socket:
        enter_new_namespace()
        with contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        # Its own number in /proc may differ from getpid's, in a PID namespace.
        there = f"/proc/{os.readlink('/proc/self')}/fd/{inside}"
        lines = []
        for name, peer in [*self._peers.items(), _MARKER_ENDS]:
            lines.append(f"link add name {peer} up type veth peer name {name} netns {there}")
        _ip(lines)
        return self._socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ALL_PROTOCOLS))

    def _configuration(self, links: Mapping[str, Link], ends: Collection[End]) -> Iterator[str]:
        yield "link set dev lo up"
        yield f"link set dev {_MARKER_ENDS[0]} up"
        for name in self.interfaces:
            group = links[name].group if name in links else "default"
            yield f"link set dev {name} address {_MAC} group {group} arp off up"
        for link in links.values():
            for address in link.addresses:
                if link.name in self._peers:
                    more = "nodad" if address.version == 6 else "broadcast +"
                    yield f"address replace {address} {more} dev {link.name}"
                elif not address.is_loopback and not address.is_link_local:
                    yield f"address replace {address.ip} dev lo"
        for interface, to in ends:
            on_link = to.is_multicast or to.is_unspecified or (to.version == 6 and to.is_link_local)
            if interface and not on_link:
                yield f"route replace {to} dev {interface}"

    def send(self, probe: Probe, bound_for: End | None = None) -> Probe | None:
        """The probe as it came out, or None. NAT is to turn its destination into `bound_for`."""
        family, packet = probe.sink.address.version, probe.encode()
        exit_ = self._tap if probe.sink.interface else self._receiver(probe)
        for stale in (self._tap, exit_):
            list(pending(stale))
        if probe.source.interface:
            to = bytes.fromhex(_MAC.replace(":", ""))
            if probe.sink.address.is_multicast:
                to = b"\x33\x33" + probe.sink.address.packed[-4:]
            elif family == 4 and probe.sink.address.packed == b"\xff" * 4:
                to = b"\xff" * 6
            peer = self._peers[probe.source.interface]
            self._tap.sendto(packet, (peer, _ETHERTYPES[family], 0, 0, to))
        else:
            self._originate(probe, packet)
        self._settle()
        probe = probe._replace(sink=bound_for or probe.sink)
        for data, origin in pending(exit_):
            if probe.sink.interface is None:
                if probe.is_body(data[20:] if family == 4 else data):
                    return probe
            elif self._is_exit(probe, *origin[:3]) and (found := probe.found_in(data)):
                return found
        return None

    def _is_exit(self, probe: Probe, *origin: object) -> bool:
        peer, ethertype, direction = origin
        wanted = self._peers[probe.sink.interface or ""], _ETHERTYPES[probe.sink.address.version]
        return (peer, ethertype) == wanted and direction != socket.PACKET_OUTGOING

    def _originate(self, probe: Probe, packet: bytes) -> None:
        family = FAMILIES[probe.sink.address.version]
        with socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            device = (probe.sink.interface or "").encode()
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
            with contextlib.suppress(OSError):  # That is how a sender learns of a drop.
                raw.sendto(packet, (str(probe.sink.address), 0))

    def _receiver(self, probe: Probe) -> socket.socket:
        """A raw socket, which sees what has passed the input hook."""
        to, family = probe.sink.address, probe.sink.address.version
        if (family, probe.protocol) not in self._receivers:
            raw = self._socket(FAMILIES[family], socket.SOCK_RAW, NUMBERS[probe.protocol])
            self._receivers[family, probe.protocol] = raw
        receiver = self._receivers[family, probe.protocol]
        if to.is_multicast:
            index = socket.if_nametoindex(probe.source.interface or "")
            with contextlib.suppress(OSError):  # It has joined already.
                membership = struct.pack("=16sI", to.packed, index)
                receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
        if probe.protocol == "tcp" and (family, probe.port) not in self._listening:
            # A listener that ignores all, or the kernel's reset would end the tracked connection.
            listener = self._socket(FAMILIES[family], socket.SOCK_STREAM)
            listener.setsockopt(*_LEAST_HOP_LIMIT[family], 255)
            if family == 6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind(("", probe.port))
            listener.listen()
            self._listening.add((family, probe.port))
        return receiver

    def _settle(self) -> None:
        """Markers queue behind the probe on its way in and out, so a drop needs no timeout."""
        for _ in range(2):
            self._tap.sendto(bytes(46), (_MARKER_ENDS[1], _MARKER, 0, 0, b"\xff" * 6))
            self._marked.recv(64)
