"""The u32 filters that pick out a group's datagrams, and send them on to a class or a device."""

import socket
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from pyroute2.netlink import NLM_F_DUMP, nla, nlmsg
from pyroute2.netlink.rtnl import RTM_DELTFILTER, RTM_GETTFILTER, RTM_NEWTFILTER
from pyroute2.netlink.rtnl.tcmsg import cls_u32, tcmsg
from pyroute2.netlink.rtnl.tcmsg.common_act import tca_act_prio

from dsdvd.daemon.multicast.tc import NEW, refusal
from dsdvd.linux.netlink import Message, Netlink, request
from dsdvd.protocol.addresses import family_of, to_bytes
from dsdvd.wire.ports import Group

INGRESS, EGRESS = 0xFFFF_FFF2, 0xFFFF_FFF3  # The two hooks of a clsact qdisc.
PREFERENCES = {4: 26274, 6: 26276}  # dsdvd.service knows them too. The next of each is a spare.
ESTIMATOR = ("TCA_RATE", struct.pack("bB", 0, 3))  # The kernel averages a rate over about 8 s.

_ETHERTYPES = {4: 0x0800, 6: 0x86DD, 0: 0x0003}
_ALL, _TERMINAL = 0xFFFF_FFFF, 1


class Key(NamedTuple):
    offset: int  # From the IP header.
    value: int
    mask: int = _ALL


Selector: TypeAlias = tuple[Key, ...]
_UDP = Key(8, socket.IPPROTO_UDP << 16, 0xFF << 16)


class Filter(NamedTuple):
    keys: Selector
    class_id: int
    device: int = 0  # The index of the one that takes the packet,
    direction: str = "egress"  # as if to send it, or as if it had come in there.


class Hook(NamedTuple):
    """Where filters hang. Family 0 is for frames of any kind."""

    interface: int
    parent: int
    family: int

    @property
    def preference(self) -> int:
        return PREFERENCES.get(self.family, max(PREFERENCES.values()) + 2)


class _Addition(nlmsg):  # type: ignore[misc]
    """With a selector that is packed already: pyroute2's cannot look before the IP header.

    A subclass of pyroute2's would be given its parent's attributes, once those had been used.
    """

    class options(nla):  # type: ignore[misc]
        nla_map = (
            (1, "TCA_U32_CLASSID", "uint32"),
            (5, "TCA_U32_SEL", "cdata"),
            (7, "TCA_U32_ACT", "actions"),
        )
        actions = tca_act_prio

    fields = tcmsg.fields
    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "options"), (5, "TCA_RATE", "cdata"))


def selectors(group: Group) -> list[Selector]:
    """Only UDP, so that neighbour discovery and membership reports stay on their link."""
    if group.port:  # Only a first fragment shows its port, so fragments are left alone.
        whole = Key(0, 0x45 << 24, 0xFF << 24), Key(4, 0, 0x3FFF)
        return [(Key(-14, _ALL), *whole, _UDP, Key(20, group.port, 0xFFFF))]
    if family_of(group.address) == 4:
        return [(_UDP, Key(16, group.address))]
    words = struct.unpack("!4I", to_bytes(group.address))
    to = [Key(24 + 4 * place, word) for place, word in enumerate(words)]
    kinds = socket.IPPROTO_UDP, socket.IPPROTO_FRAGMENT
    return [(Key(4, kind << 8, 0xFF00), *to) for kind in kinds]


def replace(netlink: Netlink, hook: Hook, filters: Sequence[Filter]) -> None:
    """Spare filters stand in meanwhile, so that no packet slips by."""
    spare, usual = hook.preference + 1, hook.preference
    for preference in (spare, usual):
        netlink.write([_request(RTM_DELTFILTER, 0, hook, preference)])
        if errors := netlink.write([_addition(hook, preference, one) for one in filters]):
            raise refusal("u32 or mirred", min(errors.values()))
    netlink.write([_request(RTM_DELTFILTER, 0, hook, spare)])


def remove(netlink: Netlink, hook: Hook) -> None:
    netlink.write([_request(RTM_DELTFILTER, 0, hook, hook.preference + n) for n in (0, 1)])


def exist(netlink: Netlink, hook: Hook, *, anyones: bool = False) -> bool:
    question = _request(RTM_GETTFILTER, NLM_F_DUMP, hook, hook.preference)
    if anyones:
        question["info"] = 0
    return any(netlink.snapshot(question))


def statistics(netlink: Netlink, hook: Hook) -> Iterator[tuple[int, Message]]:
    """Each filter's class, with what its action has counted."""
    question = _request(RTM_GETTFILTER, NLM_F_DUMP, hook, hook.preference)
    for message in netlink.dump(question, RTM_NEWTFILTER):
        path = "TCA_OPTIONS", "TCA_U32_ACT", "TCA_ACT_PRIO_1", "TCA_ACT_STATS"
        if counted := message.get_nested(*path):
            yield message.get_nested("TCA_OPTIONS", "TCA_U32_CLASSID"), counted


def _addition(hook: Hook, preference: int, one: Filter) -> Message:
    mirred = {"kind": "mirred", "action": "redirect", "direction": one.direction}
    action = mirred | {"ifindex": one.device} if one.device else None
    options = cls_u32.get_parameters({"target": one.class_id, "action": action})
    keys = (struct.pack("!II", k.mask, k.value) + struct.pack("i4x", k.offset) for k in one.keys)
    options["attrs"][-1][1] = struct.pack("BxB13x", _TERMINAL, len(one.keys)) + b"".join(keys)
    message = _request(RTM_NEWTFILTER, NEW, hook, preference)
    message["attrs"] = [("TCA_KIND", "u32"), ("TCA_OPTIONS", options)]
    if one.direction == "ingress":
        message["attrs"].append(ESTIMATOR)
    return message


def _request(kind: int, flags: int, hook: Hook, preference: int) -> Message:
    info = preference << 16 | socket.htons(_ETHERTYPES[hook.family])
    message = _Addition() if kind == RTM_NEWTFILTER else tcmsg()
    return request(message, kind, flags, index=hook.interface, parent=hook.parent, info=info)
