"""An interface as the kernel has it: its state, its addresses and its sysctls."""

import json
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface, ip_interface, ip_network
from pathlib import Path

from dsdvd.ctl.client import CommandError
from dsdvd.ctl.doctor.findings import Finding, run_tool

_SYSCTLS = Path("/proc/sys/net")


@dataclass(frozen=True)
class Link:
    name: str
    mac: str
    flags: Sequence[str]
    addresses: Sequence[IPv4Interface | IPv6Interface]
    contested: Sequence[str]  # IPv6 addresses that the kernel found in use elsewhere.

    @property
    def routable(self) -> list[IPv4Interface | IPv6Interface]:
        return [one for one in self.addresses if one.version == 4 or not one.is_link_local]


def read_links() -> dict[str, Link]:
    listing = run_tool("ip", "-json", "address", "show")
    if listing is None:
        raise CommandError("cannot run `ip address`; install it with: sudo apt install iproute2")
    links = {}
    for entry in json.loads(listing):
        found = [one for one in entry.get("addr_info", ()) if "local" in one]
        links[entry["ifname"]] = Link(
            entry["ifname"],
            entry.get("address", ""),
            entry["flags"],
            [ip_interface(f"{one['local']}/{one['prefixlen']}") for one in found],
            [one["local"] for one in found if one.get("dadfailed")],
        )
    return links


def check_state(link: Link) -> Finding:
    if "UP" not in link.flags:
        cure = f"sudo ip link set {shlex.quote(link.name)} up"
        return Finding("problem", "interface", "it is down", cure)
    if "NO-CARRIER" in link.flags:
        cure = "plug in its cable, or make the radio join the cell"
        return Finding("problem", "interface", "it has no carrier", cure)
    return Finding("ok", "interface", "up")


def check_addresses(
    link: Link, others: Sequence[Link], mesh_ranges: Sequence[str], *, ipv6: bool
) -> Iterator[Finding]:
    """`others` are the interfaces that are not part of the mesh."""
    findings = list(_address_faults(link, others, mesh_ranges))
    if not link.routable and not (ipv6 and link.addresses):
        cure = (
            "give it an address that no other node has, as in: "
            f"sudo ip address add 10.0.0.1/24 dev {shlex.quote(link.name)}"
        )
        findings.append(Finding("problem", "address", "it has no address", cure))
    shown = ", ".join(map(str, link.routable or link.addresses))
    yield from findings or [Finding("ok", "address", shown)]


def _address_faults(
    link: Link, others: Sequence[Link], mesh_ranges: Sequence[str]
) -> Iterator[Finding]:
    for contested in link.contested:
        message = f"another host on the link already has {contested}"
        yield Finding("problem", "duplicate-address", message, "give one of the two a new address")
    for address in link.routable:
        ranges = [one for one in map(ip_network, mesh_ranges) if one.version == address.version]
        if ranges and not any(address.ip in one for one in ranges):
            message = f"{address.ip} is outside the mesh range {', '.join(map(str, ranges))}"
            cure = "give the node an address inside the range, or change mesh_prefix"
            yield Finding("warning", "address", message, cure)
        elif address.is_link_local:
            message = f"{address.ip} looks self-assigned, as after DHCP has failed"
            yield Finding("warning", "address", message, "give the node a static address")
        for other in others:
            for theirs in other.routable:
                wide = max(address.network.num_addresses, theirs.network.num_addresses) > 1
                if wide and (address.ip in theirs.network or theirs.ip in address.network):
                    message = f"{address} overlaps {theirs} on {other.name}"
                    cure = "move the mesh to a range that no attached network uses"
                    yield Finding("warning", "address", message, cure)


def check_sysctls(name: str, families: Sequence[int], *, running: bool) -> Iterator[Finding]:
    wanted = []
    for family in families:
        own, everywhere = f"ipv{family}/conf/{name}", f"ipv{family}/conf/all"
        relays = own if family == 4 else everywhere
        wanted.append((f"{relays}/forwarding", 1, "this node relays nothing"))
        wanted.append((f"{own}/accept_redirects", 0, "a neighbour can divert its traffic"))
        if family == 4:  # The larger of the two values counts.
            for place in (own, everywhere):
                wanted.append((f"{place}/rp_filter", 0, "packets from other nodes are dropped"))
                wanted.append((f"{place}/send_redirects", 0, "it sends misleading redirects"))
    wrong = [
        (key, value, effect, actual)
        for key, value, effect in wanted
        if (actual := _read_sysctl(key)) not in (None, value)
    ]
    if not wrong:
        yield Finding("ok", "sysctl", "forwarding is on; redirects and rp_filter are off")
    elif not running:
        keys = ", ".join(sorted({key.rpartition("/")[2] for key, *_ in wrong}))
        yield Finding("note", "sysctl", f"dsdvd will set {keys} when it starts")
    else:
        for key, value, effect, actual in wrong:
            # In sysctl's dotted names, a dot within an interface's name is written as a slash.
            dotted = "net." + key.translate(str.maketrans("./", "/."))
            yield Finding(
                "warning" if key.endswith("redirects") else "problem",
                "sysctl",
                f"{dotted} is {actual}, so {effect}",
                f"sudo sysctl -w {shlex.quote(f'{dotted}={value}')} "
                "(dsdvd does so itself if it may write to /proc/sys/net)",
            )


def _read_sysctl(key: str) -> int | None:
    try:
        return int((_SYSCTLS / key).read_text())
    except (OSError, ValueError):
        return None
