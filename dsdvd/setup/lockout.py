"""Finds out whether changing an interface could cut the owner off.

The environment can't tell: sudo strips SSH_CONNECTION, and under tmux it is stale or absent. So
this asks the kernel about every connection that has come in, whoever's it is.
"""

import sys
from collections.abc import Iterator
from ipaddress import IPv4Network, ip_address

from dsdvd.client.control import CommandError
from dsdvd.members.layout import LINK_PORT, PORT
from dsdvd.setup.host import execute, ip, say
from dsdvd.setup.layout import SYS_NET

MOSH_PORTS = range(60000, 61001)


def addresses_of(interface: str) -> set[str]:
    links = ip("address", "show", "dev", interface)
    return {address["local"] for link in links for address in link.get("addr_info", [])}


def _endpoint(text: str) -> tuple[str, str, str]:
    """Address, bound interface and port, from ss's `[fe80::1]%wlan0:22` and the like."""
    host, _, port = text.rpartition(":")
    host, _, interface = host.replace("[", "").replace("]", "").partition("%")
    return host.removeprefix("::ffff:"), interface, port


def _sockets(*selection: str) -> Iterator[list[tuple[str, str, str]]]:
    for line in execute("ss", "--no-header", "--numeric", *selection).splitlines():
        yield [_endpoint(text) for text in line.split()[-2:]]


def peers() -> list[str]:
    """The far end of every TCP connection."""
    return [peer for _, (peer, _, _) in _sockets("--tcp", "state", "established")]


def _leaves_by(peer: str, local: str) -> str | None:
    routes = ip("route", "get", peer, "from", local)
    return routes[0].get("dev") if routes else None


def logins_in_the_clear(interfaces: list[str]) -> list[str]:
    """Those that use a mesh interface itself, and not the tunnel."""
    return [login for name in interfaces for login in _logins(name, set())]


def _logins(interface: str, own: set[str] | None = None) -> Iterator[str]:
    own = addresses_of(interface) if own is None else own
    listening = {local[2] for local, _ in _sockets("--tcp", "--listening")}
    listening -= {str(PORT), str(LINK_PORT)}
    for (local, bound, port), (peer, _, _) in _sockets("--tcp", "state", "established"):
        # An SSH session outlives its listener.
        if (port not in listening and port != "22") or peer == local:
            continue
        if not ip_address(peer).is_loopback and (
            local in own or interface == (bound or _leaves_by(peer, local))
        ):
            yield f"{peer} is connected to port {port} through {interface}"
    for (local, _, port), _ in _sockets("--udp", "--all"):
        if local in own and int(port) in MOSH_PORTS:
            yield f"a mosh session seems to use {interface}"


def _is_uplink(interface: str) -> bool:
    """A VPN or a reverse tunnel comes in by the preferred default route."""
    for family in ("-4", "-6"):
        if routes := ip(family, "route", "show", "default"):
            best = min(routes, key=lambda route: route.get("metric", 0))
            return any(hop.get("dev") == interface for hop in best.get("nexthops", [best]))
    return False


def is_only_link(interface: str) -> bool:
    """Whether it is on a network, and the owner seems to have no other way in."""
    links = ip("address", "show", "up", "scope", "global")
    working = {
        link["ifname"]
        for link in links
        if "LOWER_UP" in link.get("flags", ()) and any(link["addr_info"])
        if (SYS_NET / link["ifname"] / "device").exists()  # Not a bridge or a tunnel.
    }
    return interface in working and (working == {interface} or any(_logins(interface)))


def confirm(action: str, interfaces: list[str], *, agreed: bool, dry_run: bool) -> None:
    """Return only if nobody depends on these interfaces, or the owner accepts the risk."""
    risks = [risk for name in interfaces for risk in _logins(name)]
    risks += [f"{name} carries the default route" for name in interfaces if _is_uplink(name)]
    if not risks:
        return
    warning = f"{action} may lock you out: {'; '.join(list(dict.fromkeys(risks))[:4])}"
    if agreed or dry_run:
        say(f"Warning: {warning}." + ("" if agreed else " A real run asks first."))
        return
    if sys.stdin and sys.stdin.isatty():
        say(f"Warning: {warning}.\nHave you another way in? Type yes to go on:")
        if sys.stdin.readline().strip().lower() == "yes":
            return
    raise CommandError(
        f"{warning}. Nothing was changed. Log in by Ethernet or the console, or add --yes"
    )


def refuse_overlap(mesh: IPv4Network, mesh_interfaces: list[str]) -> None:
    """The daemon routes the whole mesh range, so it would swallow a LAN inside or around it."""
    for link in ip("-4", "address", "show"):
        if link["ifname"] in mesh_interfaces:
            continue
        for address in link.get("addr_info", []):
            network = IPv4Network((address["local"], address["prefixlen"]), strict=False)
            if network.prefixlen < 32 and network.overlaps(mesh):
                raise CommandError(
                    f"the mesh range {mesh} overlaps {network} on {link['ifname']}, "
                    "which would be cut off: choose another range with --address"
                )
