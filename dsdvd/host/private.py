"""The table `inet dsdvd_private`, which lets nothing in the clear by a private node's radios.

It is a table apart, so that it can be loaded before the network is up, and stays when the other
rules go with their service.
"""

from contextlib import suppress
from itertools import product
from pathlib import Path

from dsdvd.daemon.config.model import SYSTEM_CONFIG, TUNNEL, TUNNEL_PORT, TUNNEL_TABLES
from dsdvd.files import replace_file
from dsdvd.host import multicast
from dsdvd.host.programs import attempt, find, read, run
from dsdvd.host.roles import Roles
from dsdvd.host.ruleset import QUEUE, Rules, names, table
from dsdvd.members.layout import LINK_PORT, OUTSIDE_MARK, PORT
from dsdvd.wire.ports import QUESTIONS_PORT, ROUTING_PORT

TABLE = "inet dsdvd_private"
SAVED = SYSTEM_CONFIG.with_name("private.nft")  # For a boot at which the config cannot be read.

_HOOKS = {
    # Before connection tracking, so that a forged packet cannot end a connection in the tunnel.
    "arriving": "filter hook prerouting priority raw",
    "input": "filter hook input priority filter - 10",
    "forward": "filter hook forward priority filter - 10",
    "output": "route hook output priority mangle",
    "leaving": "filter hook postrouting priority srcnat + 100",
}
_TLS = f"{{ {LINK_PORT}, {PORT} }}"
_RELAYED = (f"udp dport {TUNNEL_PORT}", f"tcp dport {PORT}", f"tcp sport {PORT}")
_DISCOVERY = "nd-neighbor-solicit, nd-neighbor-advert"
_GROUPS = "mld-listener-query, mld-listener-report, mld2-listener-report"
_PROBE = "ip length 28 ip dscp cs6"  # Shaping's pings, which have no payload.
_ON_THE_AIR = (
    f"udp dport {{ {ROUTING_PORT}, {TUNNEL_PORT} }}",
    f"tcp dport {_TLS}",
    f"tcp sport {_TLS}",
    f"icmpv6 type {{ {_DISCOVERY}, {_GROUPS} }}",
    f"icmp type {{ echo-request, echo-reply }} {_PROBE}",
    "icmpv6 type { echo-request, echo-reply } ip6 length 8 ip6 dscp cs6",
)


def missing() -> str | None:
    """What a private node needs and this host lacks, with the cure."""
    lacking = [
        name for tool, name in (("nft", "nftables"), ("openssl", "openssl")) if not find(tool)
    ]
    modules = Path("/lib/modules").glob("*/kernel/drivers/net/wireguard")  # Also in a chroot.
    in_kernel = Path("/sys/module/wireguard").exists() or any(modules)
    if not (in_kernel or find("wireguard-go")):
        lacking.append("wireguard-go")
    if not lacking:
        return None
    why = " (this kernel has no WireGuard)" * ("wireguard-go" in lacking)
    return (
        f"a private mesh needs {' and '.join(lacking)}{why}: sudo apt install {' '.join(lacking)}"
    )


def render(roles: Roles) -> str:
    """It replaces the table in one step."""
    closed = _closed(roles) if roles.private is True else ()
    return table(TABLE, _HOOKS, [*closed, *_tunnel(roles)])


def apply(roles: Roles) -> None:
    """For a node that is not private, it removes the table."""
    if roles.private:
        run("nft", "-f", "-", text=(text := render(roles)))
        if text != read(SAVED):
            with suppress(OSError):  # The card may be read-only.
                replace_file(SAVED, text.encode())
    else:
        if listing():
            run("nft", "delete", "table", TABLE)
        if SAVED.exists():
            SAVED.unlink()


def remove() -> None:
    """For a node that leaves its mesh. A stop leaves the tunnel too, so that its owner gets in."""
    if is_sealed():
        attempt("ip", "link", "delete", TUNNEL)
        for family, kind, number in product(("-4", "-6"), ("route", "rule"), TUNNEL_TABLES):
            attempt("ip", family, kind, "flush", "table", str(number))
    apply(Roles())


def is_sealed() -> bool:
    return SAVED.exists() or bool(listing())


def listing() -> str:
    return attempt("nft", "--stateless", "list", "table", TABLE) or ""


def _closed(roles: Roles) -> Rules:
    radios, waiting = names(roles.mesh), f"oifname {QUEUE}"
    yield "arriving", f"iifname {radios} jump heard"
    yield "leaving", f"oifname {radios} jump sent"
    for chain in ("heard", "sent"):
        yield from ((chain, f"{packets} accept") for packets in _ON_THE_AIR)
    for everyone in ("ip daddr 255.255.255.255", "ip6 daddr ff02::1"):  # For `dsdvctl aim`.
        yield "heard", f"{everyone} udp dport {QUESTIONS_PORT} accept"
    yield from multicast.through_tunnel(roles)
    yield "heard", "counter drop"
    yield "sent", "counter drop"
    # Anyone can choose a source port.
    yield "input", f"iifname {radios} tcp dport != {_TLS} ct direction reply accept"
    yield "input", f"iifname {radios} tcp dport != {_TLS} counter drop"
    yield "forward", f"iifname {radios} jump relayed"
    yield "forward", f"oifname {radios} counter drop"
    # The daemon sorts the queue's packets by their ports, and looks behind no IPv6 options.
    yield "relayed", "ip6 nexthdr != { tcp, udp } counter drop"
    for packets in _RELAYED:
        yield "relayed", f"oifname {radios} {packets} accept"
        yield "relayed", f"{waiting} {packets} accept"
        yield "forward", f"{waiting} {packets} counter drop"
    yield "relayed", "counter drop"


def _tunnel(roles: Roles) -> Rules:
    for way in (f'oifname "{TUNNEL}"', f'iifname "{TUNNEL}"', f"oifname {QUEUE}"):
        yield "forward", f"{way} tcp flags syn tcp option maxseg size set rt mtu"
    # With no route to its peer, a packet must not take a gateway's, back into the tunnel.
    yield "leaving", f'oifname "{TUNNEL}" meta mark {OUTSIDE_MARK} counter drop'
    # A probe's answer must keep its DSCP, which the tunnel would hide.
    probes = f"iifname {names(roles.mesh)} icmp type echo-request {_PROBE}"
    yield "input", f"{probes} ct mark set {OUTSIDE_MARK}"
    yield "output", f"icmp type echo-reply ct mark {OUTSIDE_MARK} meta mark set {OUTSIDE_MARK}"
