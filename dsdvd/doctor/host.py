"""An interface as the kernel has it: its state, its addresses and its sysctls."""

import json
import secrets
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Address, IPv6Interface, ip_interface, ip_network
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.doctor import lasting
from dsdvd.doctor.findings import Finding, as_root, run_tool
from dsdvd.linux.interfaces import TUNNELS

_SYSCTLS = Path("/proc/sys/net")
_IPV6_MTU = 1280


@dataclass(frozen=True)
class Link:
    name: str
    mac: str
    flags: Sequence[str]
    addresses: Sequence[IPv4Interface | IPv6Interface]
    contested: Sequence[str]  # IPv6 addresses that the kernel found in use elsewhere.
    mtu: int
    group: str
    kind: str | None
    master: str | None  # The bridge, bond or the like that takes its frames.
    has_xdp: bool

    @property
    def routable(self) -> list[IPv4Interface | IPv6Interface]:
        return [one for one in self.addresses if one.version == 4 or not one.is_link_local]


def read_links() -> dict[str, Link]:
    listing = run_tool("ip", "-json", "-details", "address", "show")
    if listing is None:
        raise CommandError("cannot run `ip address`; install it with: sudo apt install iproute2")
    links = {}
    for entry in json.loads(listing):
        found = [one for one in entry.get("addr_info", ()) if "local" in one]
        details = entry.get("linkinfo", {})
        links[entry["ifname"]] = Link(
            entry["ifname"],
            entry.get("address", ""),
            entry["flags"],
            [ip_interface(f"{one['local']}/{one['prefixlen']}") for one in found],
            [one["local"] for one in found if one.get("dadfailed")],
            entry["mtu"],
            entry.get("group", "default"),
            details.get("info_kind"),
            None if details.get("info_slave_kind") == "vrf" else entry.get("master"),
            "xdp" in entry,
        )
    return links


def tunnels(links: Mapping[str, Link]) -> set[str]:
    """Their names, or those of the bridges that they are ports of."""
    return {link.master or link.name for link in links.values() if link.kind in TUNNELS}


def check_state(link: Link) -> Finding:
    if link.master:
        message = (
            f"it is a port of {link.master}, which takes all that it receives: "
            f"run dsdvd on {link.master} instead, or take the port out"
        )
        cure = as_root([["ip", "link", "set", link.name, "nomaster"]])
        return Finding("problem", "interface", message, cure)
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
        if ip_interface(contested).is_link_local:
            continue  # That is for check_link_local.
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


def check_link_local(link: Link) -> Iterator[Finding]:
    """For an interface that is to carry IPv6, whose next hops are link-local."""
    own = [one for one in link.addresses if one.version == 6 and one.is_link_local]
    if any(str(one.ip) not in link.contested for one in own):
        return
    causes: list[tuple[str, list[str]]] = []
    if link.mtu < _IPV6_MTU:
        command = ["ip", "link", "set", link.name, "mtu", str(_IPV6_MTU)]
        causes.append((f"its MTU of {link.mtu} is under {_IPV6_MTU}", command))
    # With too small an MTU it has no settings, and will start again from the defaults.
    settings = "default" if causes else link.name
    for key in ("addr_gen_mode", "disable_ipv6"):
        if read_sysctl(f"ipv6/conf/{settings}/{key}") == 1:
            command = ["sysctl", "-w", f"{dotted(f'ipv6/conf/{link.name}/{key}')}=0"]
            causes.append((f"{key} is 1", command))
    if not _SYSCTLS.joinpath("ipv6").exists():
        cure = "take ipv6.disable=1 off the kernel's command line, or set ipv6 = false"
        yield Finding("problem", "link-local", "IPv6 is wanted, but the kernel has none", cure)
        return
    if not causes:
        fresh = IPv6Address("fe80::") + secrets.randbits(64)
        cause = f"another host has {own[0].ip}" if own else "it was removed, or never made"
        causes.append((cause, ["ip", "address", "add", f"{fresh}/64", "dev", link.name]))
    why = ", and ".join(cause for cause, _ in causes)
    message = f"it has no usable link-local address, so it carries no IPv6: {why}"
    commands = [["ip", "address", "del", str(failed), "dev", link.name] for failed in own]
    commands += [command for _, command in causes]
    yield Finding("problem", "link-local", message, as_root(commands))


def check_sysctls(name: str, families: Sequence[int], *, running: bool) -> Iterator[Finding]:
    wanted = []
    for family in families:
        own, everywhere = f"ipv{family}/conf/{name}", f"ipv{family}/conf/all"
        wanted.append((forwarding_key(name, family), 1, "this node relays nothing"))
        wanted.append((f"{own}/accept_redirects", 0, "a neighbour can divert its traffic"))
        if family == 4:  # The larger of the two values counts.
            for place in (own, everywhere):
                wanted.append((f"{place}/rp_filter", 0, "packets from other nodes are dropped"))
                wanted.append((f"{place}/send_redirects", 0, "it sends misleading redirects"))
    wrong = [
        (key, value, effect, actual)
        for key, value, effect in wanted
        if (actual := read_sysctl(key)) not in (None, value)
    ]
    if not wrong:
        yield Finding("ok", "sysctl", "forwarding is on; redirects and rp_filter are off")
    elif not running:
        keys = ", ".join(sorted({key.rpartition("/")[2] for key, *_ in wrong}))
        yield Finding("note", "sysctl", f"dsdvd will set {keys} when it starts")
    else:
        for key, value, effect, actual in wrong:
            yield Finding(
                "warning" if key.endswith("redirects") else "problem",
                "sysctl",
                f"{dotted(key)} is {actual}, so {effect}; dsdvd could not set it",
                lasting.sysctl(f"{dotted(key)}={value}"),
            )


def dotted(key: str) -> str:
    """In sysctl's dotted names, a dot within an interface's name is written as a slash."""
    return "net." + key.translate(str.maketrans("./", "/."))


def forwarding_key(name: str, family: int) -> str:
    return f"ipv{family}/conf/{name if family == 4 else 'all'}/forwarding"


def read_sysctl(key: str) -> int | None:
    try:
        return int((_SYSCTLS / key).read_text())
    except (OSError, ValueError):
        return None
