"""Listens for other nodes below the firewall, whether or not the daemon runs. Sends nothing."""

import socket
import time
from collections.abc import Collection, Iterator, Sequence
from ipaddress import ip_address
from typing import NamedTuple

from dsdvd.client.wording import duration
from dsdvd.doctor.findings import Finding
from dsdvd.doctor.host import Link
from dsdvd.doctor.peers import NEW_ADDRESS, SAME_KEY, refusal
from dsdvd.linux import bpf
from dsdvd.protocol.addresses import Address, format_address, from_bytes
from dsdvd.wire.auth_trailer import Refusal, verify
from dsdvd.wire.keys import Key
from dsdvd.wire.native import NativeCodec
from dsdvd.wire.ns3 import Ns3Codec

PORTS = {"native": NativeCodec.port, "ns3": Ns3Codec.port}
_MAX_SENDERS = 256
_ALL_PROTOCOLS = 3
_UDP = bytes([socket.IPPROTO_UDP])
# By EtherType: where the source, the destination and the UDP header start.
_LAYOUTS = {0x0800: (12, 16, 20), 0x86DD: (8, 24, 40)}


class Heard(NamedTuple):
    source: Address
    to: Address | None
    mac: str
    port: int
    datagram: bytes


class Expectation(NamedTuple):
    """This node's side. None stands for what cannot be known.

    `noticed` are the senders that the running daemon lists, as neighbours or as rejected.
    """

    wire: str
    families: Collection[int]
    auth: str | None
    keys: Sequence[Key] | None
    noticed: Collection[str] | None


def open_tap(interface: str) -> socket.socket:
    """Raises PermissionError without CAP_NET_RAW."""
    rules = []
    for port in PORTS.values():
        rules.append([bpf.Field(0, b"\x45"), bpf.Field(9, _UDP), bpf.Field(22, port.to_bytes(2))])
        rules.append([bpf.Field(6, _UDP), bpf.Field(42, port.to_bytes(2))])
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
    try:
        bpf.attach(tap, rules, keep=True)
        tap.bind((interface, _ALL_PROTOCOLS))
    except OSError:
        tap.close()
        raise
    return tap


def listen(tap: socket.socket, seconds: float, own_macs: Collection[str]) -> list[Heard]:
    """The latest datagram of each sender."""
    heard: dict[tuple[Address, str], Heard] = {}
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0 and len(heard) < _MAX_SENDERS:
        tap.settimeout(left)
        try:
            packet, (_, ethertype, kind, _, mac) = tap.recvfrom(0xFFFF)
        except OSError:  # The time is up, or the interface has gone down.
            break
        for_others = kind in (socket.PACKET_OUTGOING, socket.PACKET_OTHERHOST)
        if for_others or ethertype not in _LAYOUTS or mac.hex(":") in own_macs:
            continue
        source_at, to_at, udp_at = _LAYOUTS[ethertype]
        port = int.from_bytes(packet[udp_at + 2 : udp_at + 4])
        if port in PORTS.values():
            source = from_bytes(packet[source_at:to_at])
            to = from_bytes(packet[to_at:udp_at]) if kind == socket.PACKET_HOST else None
            end = udp_at + int.from_bytes(packet[udp_at + 4 : udp_at + 6])
            heard[source, mac] = Heard(source, to, mac.hex(":"), port, packet[udp_at + 8 : end])
    return sorted(heard.values(), key=lambda one: one.source)


def judge(link: Link, heard: list[Heard], seconds: float, ours: Expectation) -> Iterator[Finding]:
    if not heard:
        yield Finding(
            "warning",
            "air",
            f"no other node was heard in {duration(seconds)}",
            "check that dsdvd runs there, and that both are in range with the same SSID, channel "
            "and BSSID; a node on the classic profile needs --listen 20",
        )
    macs: dict[Address, str] = {}
    for sender in heard:
        address = format_address(sender.source)
        if any(str(own.ip) == address for own in link.addresses):
            message = f"the host with MAC {sender.mac} also uses this node's address {address}"
            yield Finding("problem", "duplicate-address", message, NEW_ADDRESS)
        elif (first := macs.setdefault(sender.source, sender.mac)) != sender.mac:
            message = f"the hosts with MACs {first} and {sender.mac} both use {address}"
            yield Finding("problem", "duplicate-address", message, NEW_ADDRESS)
        else:
            yield _judge_sender(link, sender, address, ours)


def _judge_sender(link: Link, sender: Heard, address: str, ours: Expectation) -> Finding:
    if sender.port != PORTS[ours.wire]:
        theirs = next(wire for wire, port in PORTS.items() if port == sender.port)
        message = f"{address} sends to the {theirs} format's port, and this node uses {ours.wire}"
        return Finding("problem", "version", message, "set the same wire on every node")
    if ours.wire == "native":
        verdict = verify(sender.datagram, ours.keys or (), sender.source, sender.to)
        if verdict is Refusal.WRONG_KEY and ours.auth == "off":
            message = f"{address} signs its datagrams and this node has no key, so it may refuse us"
            return Finding("warning", "key", message, SAME_KEY)
        refused = [Refusal.VERSION, Refusal.MALFORMED]
        if ours.keys and ours.auth == "required":
            refused += [Refusal.UNSIGNED, Refusal.WRONG_KEY]
        if ours.noticed is None and isinstance(verdict, Refusal) and verdict in refused:
            return refusal(address, verdict)
    family = 6 if ":" in address else 4
    if family not in ours.families:
        return Finding("note", "air", f"heard {address}, but IPv{family} is not routed here")
    subnets = [own.network for own in link.routable if own.version == 4]
    spacious = family == 4 and subnets and all(one.num_addresses > 1 for one in subnets)
    if spacious and not any(ip_address(address) in subnet for subnet in subnets):
        message = f"{address} is outside this node's subnet {', '.join(map(str, subnets))}"
        cure = "put both in one subnet, or set a mesh_prefix that covers both, on every node"
        return Finding("warning", "address", message, cure)
    if ours.noticed is not None and address not in ours.noticed:
        message = f"datagrams from {address} reach {link.name}, but dsdvd has not taken them"
        cure = "look for a firewall or rp_filter here; with keys, it may not be hearing this node"
        return Finding("problem", "air", message, cure)
    return Finding("ok", "air", f"heard {address}")
