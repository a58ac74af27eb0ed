"""Policy routing rules, which choose the table that a packet is looked up in."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_DUMP
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_TO_TBL, FR_ACT_UNREACHABLE, fibmsg

from dsdvd.linux.netlink import Message, Netlink, request
from dsdvd.linux.routes import Route
from dsdvd.linux.sockets import FAMILIES, host_address
from dsdvd.protocol.addresses import Address, Prefix, contains, is_host, length_of, network_of

REFUSE: int = FR_ACT_UNREACHABLE
_FIRST_REFUSAL = 6  # Of the actions: blackhole, unreachable and prohibit.
_INVERT = 2
_UNSET = 0xFFFF_FFFF
_NARROWING = ("OIFNAME", "TUN_ID", "L3MDEV", "UID_RANGE", "IP_PROTO", "SPORT_RANGE", "DPORT_RANGE")


class Selector(NamedTuple):
    """Packets that came in by this interface, with this mark. The host's own come by lo."""

    interface: str = ""
    inverted: bool = False
    mark: int = 0


EVERYTHING, FORWARDED = Selector(), Selector("lo", inverted=True)


class Rule(NamedTuple):
    family: int
    priority: int
    selector: Selector
    table: int
    protocol: int
    suppress: int = _UNSET  # Routes this short, or shorter, are passed over.
    action: int = FR_ACT_TO_TBL
    goto: int = 0
    # These are only ever read.
    source: Prefix | None = None
    narrow: bool = False  # It is for some destinations, ports, users or the like.

    @property
    def refuses(self) -> bool:
        return self.action >= _FIRST_REFUSAL

    @property
    def names_senders(self) -> bool:
        return not self.selector.inverted and bool(self.selector.interface or self.source)

    def finds(self, route: Route) -> bool:
        long_enough = self.suppress == _UNSET or length_of(route.prefix) > self.suppress
        return route.slot.table == self.table and long_enough


def rules_met(
    rules: Iterable[Rule], interfaces: Collection[str], neighbors: Collection[Address]
) -> Iterator[Rule]:
    """In order, those that apply to any unmarked packet that comes in by these interfaces, from
    the same network as these addresses.
    """
    resume_at = 0
    for rule in rules:
        interface, inverted, mark = rule.selector
        source = rule.source
        matches = (
            not (rule.narrow or mark)
            and (not interface or interface in interfaces)
            and (
                not source or (not is_host(source) and any(contains(source, a) for a in neighbors))
            )
        )
        if matches != inverted and rule.priority >= resume_at:
            resume_at = rule.goto
            yield rule


def dump_rules(netlink: Netlink) -> list[Rule]:
    """Raises OSError on a kernel without policy routing."""
    families = {number: family for family, number in FAMILIES.items()}
    return [
        _parse(families[message["family"]], message)
        for message in netlink.dump(request(fibmsg(), RTM_GETRULE, NLM_F_DUMP), RTM_NEWRULE)
        if message["family"] in families
    ]


def _parse(family: int, message: Message) -> Rule:
    found = {name.removeprefix("FRA_"): value for name, value in message["attrs"]}
    mark = found.get("FWMARK", 0) & found.get("FWMASK", _UNSET)
    return Rule(
        family,
        found.get("PRIORITY", 0),
        Selector(found.get("IIFNAME", ""), bool(message["flags"] & _INVERT), mark),
        found.get("TABLE", message["table"]),
        found.get("PROTOCOL", 0),
        found.get("SUPPRESS_PREFIXLEN", _UNSET),
        message["action"],
        found.get("GOTO", 0),
        network_of(host_address(found["SRC"]), message["src_len"]) if "SRC" in found else None,
        bool(message["dst_len"] or message["tos"]) or any(name in found for name in _NARROWING),
    )


def rule_request(rule: Rule, *, add: bool) -> Message:
    attrs: list[tuple[str, object]] = [
        ("FRA_PRIORITY", rule.priority),
        ("FRA_TABLE", rule.table),
        ("FRA_PROTOCOL", rule.protocol),
        ("FRA_SUPPRESS_PREFIXLEN", rule.suppress),
    ]
    if rule.selector.interface:
        attrs.append(("FRA_IIFNAME", rule.selector.interface))
    if rule.selector.mark:
        attrs.append(("FRA_FWMARK", rule.selector.mark))
    if rule.goto:
        attrs.append(("FRA_GOTO", rule.goto))
    kind, flags = (RTM_NEWRULE, NLM_F_CREATE) if add else (RTM_DELRULE, 0)
    message = request(fibmsg(), kind, flags, family=FAMILIES[rule.family], attrs=attrs)
    message.update(action=rule.action, flags=_INVERT * rule.selector.inverted)
    return message
