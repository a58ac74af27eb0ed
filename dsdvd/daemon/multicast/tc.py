"""Requests for qdiscs and filters, and what to say when the kernel refuses one."""

import errno
import os
import socket

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL
from pyroute2.netlink.rtnl import RTM_NEWQDISC, TC_H_CLSACT
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from dsdvd.daemon.tasks import TaskError
from dsdvd.linux.netlink import Message, Netlink, request

NEW: int = NLM_F_CREATE | NLM_F_EXCL
_CLSACT = 0xFFFF_0000
_CURE = (
    "it needs the modules vxlan, sch_ingress, sch_htb, cls_u32 and act_mirred; "
    "on Ubuntu, install linux-modules-extra-raspi; after a kernel upgrade, reboot"
)


def message(
    what: int, flags: int, index: int, handle: int, parent: int, kind: str, options: object = None
) -> Message:
    attrs = [("TCA_KIND", kind), *([("TCA_OPTIONS", options)] if options else [])]
    return request(tcmsg(), what, flags, index=index, handle=handle, parent=parent, attrs=attrs)


def make(netlink: Netlink, what: str, creation: Message) -> None:
    """Unless it is there already."""
    if (code := netlink.write([creation]).get(0)) not in (None, errno.EEXIST):
        raise refusal(what, code)


def make_clsact(netlink: Netlink, index: int) -> None:
    make(netlink, "clsact", message(RTM_NEWQDISC, NEW, index, _CLSACT, TC_H_CLSACT, "clsact"))
    # This changes nothing, and fails if the qdisc in that place is of another kind.
    if netlink.write([message(RTM_NEWQDISC, 0, index, _CLSACT, TC_H_CLSACT, "clsact")]):
        cause = f"{socket.if_indextoname(index)} has an ingress qdisc, so no room for clsact"
        raise TaskError(cause, "move its filters to a clsact qdisc", "multicast_off")


def refusal(what: str, code: int) -> TaskError:
    if code == errno.ENODEV:
        return TaskError("an interface has gone", "dsdvd tries again", "multicast_off")
    return TaskError(f"the kernel refuses {what}: {os.strerror(code)}", _CURE, "multicast_off")
