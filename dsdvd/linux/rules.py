"""Policy routing rules, which choose the table that a packet is looked up in."""

from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_DUMP
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_TO_TBL, fibmsg

from dsdvd.linux.netlink import Message, Netlink, request
from dsdvd.linux.sockets import FAMILIES

_INVERT = 2
_UNSET = 0xFFFF_FFFF


class Selector(NamedTuple):
    """Packets that came in by this interface. The host's own count as coming by lo."""

    interface: str = ""
    inverted: bool = False


EVERYTHING, FORWARDED = Selector(), Selector("lo", inverted=True)


class Rule(NamedTuple):
    family: int
    priority: int
    selector: Selector
    table: int
    protocol: int
    suppress: int = _UNSET  # Routes this short, or shorter, are passed over.


def dump_rules(netlink: Netlink) -> list[Rule]:
    """In outline. Raises OSError on a kernel without policy routing."""
    families = {number: family for family, number in FAMILIES.items()}
    return [
        Rule(
            families[message["family"]],
            message.get_attr("FRA_PRIORITY", 0),
            Selector(message.get_attr("FRA_IIFNAME", ""), bool(message["flags"] & _INVERT)),
            message.get_attr("FRA_TABLE", message["table"]),
            message.get_attr("FRA_PROTOCOL", 0),
            message.get_attr("FRA_SUPPRESS_PREFIXLEN", _UNSET),
        )
        for message in netlink.dump(request(fibmsg(), RTM_GETRULE, NLM_F_DUMP), RTM_NEWRULE)
        if message["family"] in families
    ]


def rule_request(rule: Rule, *, add: bool) -> Message:
    attrs: list[tuple[str, object]] = [
        ("FRA_PRIORITY", rule.priority),
        ("FRA_TABLE", rule.table),
        ("FRA_PROTOCOL", rule.protocol),
        ("FRA_SUPPRESS_PREFIXLEN", rule.suppress),
    ]
    if rule.selector.interface:
        attrs.append(("FRA_IIFNAME", rule.selector.interface))
    kind, flags = (RTM_NEWRULE, NLM_F_CREATE) if add else (RTM_DELRULE, 0)
    message = request(fibmsg(), kind, flags, family=FAMILIES[rule.family], attrs=attrs)
    message.update(action=FR_ACT_TO_TBL, flags=_INVERT * rule.selector.inverted)
    return message
