"""The firewall's part in carrying multicast. Each rule comes with its chain."""

from collections.abc import Iterator

from dsdvd.daemon.config.model import TUNNEL
from dsdvd.daemon.multicast.gate import MASKS, gate_for
from dsdvd.host.roles import Roles
from dsdvd.protocol.addresses import family_of, format_address
from dsdvd.wire.ports import COPIES

_TO_PORT = f"udp dport {COPIES}"
_LONGEST_BROADCAST = 1280  # A longer one might leave in fragments, which the filters pass over.


def boundary(roles: Roles, to_mesh: str) -> Iterator[tuple[str, str]]:
    """The kernel would take a copy from any interface, and send one by any."""
    if roles.multicast:
        yield "input", f"iifname != {to_mesh} {_TO_PORT} drop"
    copies = f"{_TO_PORT} ct direction original drop"
    for name in roles.interfaces():
        yield "forward", f'iifname "{name}" {copies}'
    for chain in ("forward", "output") if roles.uplink else ():
        yield chain, f'oifname "{roles.uplink}" {copies}'


def through_tunnel(roles: Roles) -> Iterator[tuple[str, str]]:
    """For a private node. Programs use the radio, but their datagrams never touch the air."""
    if not roles.multicast:
        return
    # A copy's mark stays on the datagram inside it.
    yield "input", f'iifname "{TUNNEL}" {_TO_PORT} meta mark set {COPIES}'
    yield "heard", f"meta mark {COPIES} accept"
    for group in roles.multicast:
        family = family_of(group.address)
        gate = gate_for(family, (g for g in roles.multicast if family_of(g.address) == family))
        if group.port:
            whole = f"ip hdrlength 5 ip length <= {_LONGEST_BROADCAST}"
            packets = f"{whole} fib daddr type broadcast udp dport {group.port}"
        elif family == 4:
            packets = f"ip daddr {format_address(group.address)} ip protocol udp"
        else:
            packets = f"ip6 daddr {format_address(group.address)} ip6 nexthdr udp"
        yield "sent", f"oifgroup & {MASKS[family]} == {gate} {packets} accept"
