"""Whose an interface's root qdisc is. Only the kernel's default is ever replaced."""

from typing import Literal, TypeAlias

from pyroute2.netlink import NLM_F_DUMP, nlmsg
from pyroute2.netlink.rtnl import RTM_DELQDISC, RTM_GETQDISC, RTM_NEWQDISC, TC_H_ROOT
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from dsdvd.linux.netlink import Message, Netlink, request

MAJOR = 0xD5D  # Of our qdisc's handle. dsdvd.service knows it too.
HANDLE = MAJOR << 16

Keeper: TypeAlias = Literal["kernel", "dsdvd", "owner", "driver"]


class _Outline(nlmsg):  # type: ignore[misc]
    """Without options or statistics, which pyroute2 cannot decode for every kind.

    A subclass of `tcmsg` would inherit its compiled map.
    """

    prefix, fields, nla_map = tcmsg.prefix, tcmsg.fields, tcmsg.nla_map[:2]


def keepers(netlink: Netlink) -> dict[int, Keeper]:
    """By interface index."""
    qdiscs = netlink.dump(request(_Outline(), RTM_GETQDISC, NLM_F_DUMP), RTM_NEWQDISC)
    return {qdisc["index"]: _keeper(qdisc) for qdisc in qdiscs if qdisc["parent"] == TC_H_ROOT}


def remove(netlink: Netlink, index: int) -> None:
    """The kernel refuses unless the qdisc there is ours, and else puts its default back."""
    netlink.write([request(tcmsg(), RTM_DELQDISC, index=index, handle=HANDLE, parent=TC_H_ROOT)])


def _keeper(qdisc: Message) -> Keeper:
    kind = qdisc.get_attr("TCA_KIND")
    if qdisc["handle"]:  # Only those that the kernel made by itself have none.
        return "dsdvd" if (kind, qdisc["handle"]) == ("htb", HANDLE) else "owner"
    # mac80211 asks for no qdisc when it queues by itself, and else for one to each priority.
    return "driver" if kind in ("noqueue", "mq") else "kernel"
