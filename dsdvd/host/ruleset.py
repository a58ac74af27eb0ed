"""The nftables table `inet dsdvd`, as text for `nft -f`."""

from collections.abc import Iterable, Iterator, Mapping
from ipaddress import collapse_addresses, ip_network
from typing import Any

from dsdvd.daemon.config.model import LISTENER, RELAYED_MARK, TUNNEL
from dsdvd.host import multicast
from dsdvd.host.conntrack import LOG_GROUP, STALE_MARK
from dsdvd.host.layout import DNS_PORT, QUEUE_PREFIX
from dsdvd.host.networks import Ip, Networks
from dsdvd.host.roles import Network, Roles

TABLE = "inet dsdvd"
HANDOVER = "dns_queries"  # The chain that hands port 53 to dnsmasq.
REMOVAL = f"table {TABLE}\ndelete table {TABLE}\n"
PRIVATE = [
    *map(ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10")),
    *map(ip_network, ("169.254.0.0/16", "fc00::/7", "fe80::/9")),
]

QUEUE = f'"{QUEUE_PREFIX}*"'
_HEADERS = {4: "ip", 6: "ip6"}
_REFUSE = "reject with icmpx admin-prohibited"
# Ports that the owner or Docker has forwarded stay open.
_DROP_UNINVITED = "ct state != { established, related } ct status & dnat == 0 drop"
_WITHOUT_NAT = "ct status & (confirmed | snat | dnat) == confirmed jump stale"
_HOOKS = {
    "prerouting": "filter hook prerouting priority dstnat - 10",
    "relayed": "filter hook prerouting priority filter",
    "input": "filter hook input priority filter - 1",
    "forward": "filter hook forward priority filter - 1",
    "output": "filter hook output priority filter - 1",
    "postrouting": "nat hook postrouting priority srcnat + 1",
    # Nearer to the socket than any firewall or connection tracking, so those see only port 53.
    HANDOVER: "filter hook input priority 1000",
    "dns_answers": "filter hook output priority -1000",
}

Rules = Iterator[tuple[str, str]]  # Each with its chain.


def render(roles: Roles, networks: Networks, *, answers_mesh: bool) -> str:
    """It replaces the table in one step. `answers_mesh` is whether our DNS server is to."""
    rules = (
        *multicast.boundary(roles, names(roles.to_mesh)),
        *_closed_lan(roles, networks),
        *_gateway(roles, networks),
        *_clients(roles, networks),
        *_relay(roles),
        *_stale(roles),
        *_dns(roles, answers_mesh),
    )
    return table(TABLE, _HOOKS, rules)


def table(name: str, hooks: Mapping[str, str], rules: Iterable[tuple[str, str]]) -> str:
    chains: dict[str, list[str]] = {}
    for chain, rule in rules:
        chains.setdefault(chain, [f"type {hooks[chain]};"] if chain in hooks else []).append(rule)
    lines = [f"table {name}", f"delete table {name}", f"table {name} {{"]
    for chain, body in chains.items():
        lines += [f"\tchain {chain} {{", *(f"\t\t{rule}" for rule in body), "\t}"]
    return "\n".join([*lines, "}", ""])


def _gateway(roles: Roles, networks: Networks) -> Rules:
    if not roles.uplink:
        return
    uplink = f'"{roles.uplink}"'
    out = f"oifname {uplink} iifname != {uplink}"
    yield "forward", f"iifname {uplink} oifname != {uplink} {_DROP_UNINVITED}"
    yield "forward", f"{out} tcp flags syn tcp option maxseg size set rt mtu"
    for private in ("meta nfproto ipv4 fib saddr type != local", "ip6 saddr fc00::/7"):
        yield from _masquerade(f"{out} {private}")
    # A socket that was opened while the uplink was down keeps the node's mesh address.
    own = networks.on(*roles.mesh) - networks.on(roles.uplink)
    private_own = (one for one in own if one.version == 4 or one in ip_network("fc00::/7"))
    for sources in _matches("saddr", private_own):
        yield "postrouting", f"oifname {uplink} {sources} masquerade"
        yield "output", f"oifname {uplink} {sources} ct direction original {_WITHOUT_NAT}"


def _clients(roles: Roles, networks: Networks) -> Rules:
    own = [one.ip for radio in roles.mesh for one in networks.addresses.get(radio, ())]
    first = {one.version: one for one in reversed(own) if not one.is_link_local}
    for name in roles.interfaces("clients"):
        yield "forward", f'oifname "{name}" iifname != "{name}" {_DROP_UNINVITED}'
        # The tunnel and the queue's device have no address to masquerade as.
        if roles.private:
            for version, address in first.items():
                nat = f"meta nfproto ipv{version} snat {_HEADERS[version]} to {address}"
                for exit_ in (f'"{TUNNEL}"', QUEUE):
                    yield from _masquerade(f'iifname "{name}" oifname {exit_}', nat)
        else:
            unreachable = "ct state new reject with icmpx host-unreachable"
            yield "forward", f'iifname "{name}" oifname {QUEUE} {unreachable}'
        yield from _masquerade(f'iifname "{name}" oifname {names(roles.mesh)}')


def _relay(roles: Roles) -> Rules:
    """Others' packets are to pass over this node's private routes, which replies still need."""
    if roles.relays:
        others = f"iifname {names(roles.inside)} ct direction original ct status & dnat == 0"
        yield "relayed", f"{others} meta mark 0 meta mark set {RELAYED_MARK}"


def _masquerade(packets: str, nat: str = "masquerade") -> Rules:
    yield "postrouting", f"{packets} {nat}"
    yield "forward", f"{packets} ct state invalid drop"  # NAT would pass these over.
    yield "forward", f"{packets} {_WITHOUT_NAT}"


def _stale(roles: Roles) -> Rules:
    """Linux settles NAT at a connection's first packet, which may have gone another way."""
    if roles.uplink or roles.interfaces("clients"):
        yield "stale", "tcp flags & (syn | rst) == 0 reject with tcp reset"
        yield "stale", f"ct mark set {STALE_MARK:#x}"
        yield "stale", f"limit rate 10/second log group {LOG_GROUP} queue-threshold 1"
        yield "stale", "fib saddr type != local drop"  # A program of ours would get an error.


def _closed_lan(roles: Roles, networks: Networks) -> Rules:
    if not roles.closes_lan:
        return
    inside = names(roles.inside)
    outer = networks.addresses.keys() - {"lo", *roles.inside}
    unoffered = (a for a in networks.on(*outer) if not any(a in net for net in roles.offered))
    own = {*networks.on(roles.uplink or ""), *unoffered} - networks.on(*roles.inside)
    for addresses in _matches("daddr", (one for one in own if not one.is_link_local)):
        # A login that is open stays so.
        yield "prerouting", f"iifname {inside} {addresses} ct state != established {_REFUSE}"
    yield "forward", f"iifname {inside} oifname != {inside} oifname != {QUEUE} jump lan"
    yield "lan", "ct direction reply return"
    yield "lan", "ct status dnat return"
    for offered in _matches("daddr", roles.offered):
        yield "lan", f'oifname != "{roles.uplink}" {offered} return'
    for closed in _matches("daddr", [*PRIVATE, *networks.lans]):
        yield "lan", f"{closed} {_REFUSE}"


def _dns(roles: Roles, answers_mesh: bool) -> Rules:
    askers = roles.inside if answers_mesh else roles.interfaces()
    for protocol in ("udp", "tcp"):
        handover = f"{protocol} dport 53 {protocol} dport set {DNS_PORT}"
        yield HANDOVER, f"ip daddr {LISTENER} {handover}"
        if askers:
            yield HANDOVER, f"iifname {names(askers)} {handover}"
        yield "dns_answers", f"{protocol} sport {DNS_PORT} {protocol} sport set 53"


def names(interfaces: Iterable[str]) -> str:
    return _set(f'"{name}"' for name in interfaces)


def _matches(field: str, places: Iterable[Ip | Network]) -> Iterator[str]:
    """One for each family that has any."""
    networks: list[Any] = list(map(ip_network, places))
    for version, header in _HEADERS.items():
        if family := [one for one in networks if one.version == version]:
            yield f"{header} {field} {_set(map(str, collapse_addresses(family)))}"


def _set(items: Iterable[str]) -> str:
    return f"{{ {', '.join(items)} }}"
