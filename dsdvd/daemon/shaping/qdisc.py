"""The HTB tree that holds the limit. It sorts packets, and changes none.

d5d:    ARP, and what is marked as network control, pass unlimited
d5d:1   the limit, which its classes borrow in this order:
  :10   small packets
  :11   those that the sender marked as urgent
  :12   the rest
"""

import errno
import os
import socket
import struct

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL
from pyroute2.netlink.rtnl import RTM_NEWQDISC, RTM_NEWTCLASS, RTM_NEWTFILTER, TC_H_ROOT
from pyroute2.netlink.rtnl.tcmsg import cls_u32, sched_htb, tcmsg

from dsdvd.daemon.shaping import root
from dsdvd.daemon.shaping.controller import FRAME, LEAST_RATE
from dsdvd.daemon.shaping.root import HANDLE
from dsdvd.daemon.tasks import TaskError
from dsdvd.linux.netlink import Message, Netlink, request

_LIMIT, _SMALL, _URGENT, _BULK = (HANDLE | minor for minor in (1, 0x10, 0x11, 0x12))
_LEAVES = (_SMALL, _URGENT, _BULK)
_UNLIMITED = HANDLE
# In order, by ethertype. A key is value/mask+offset, in the IP header.
_FILTERS = {
    0x0800: (
        ("0xc0/0xfc+1", _UNLIMITED),  # CS6
        ("0x0/0xff+2", _SMALL),  # Under 256 bytes.
        ("0x80/0x80+1", _URGENT),  # CS4 and up, which Wi-Fi sends as video or voice.
        ("0x10/0xfc+1", _URGENT),  # IPTOS_LOWDELAY
        ("0x40/0xf0+0", _BULK),
    ),
    0x86DD: (
        ("0x6c00/0xffc0+0", _UNLIMITED),
        ("0x0/0xff+4", _SMALL),
        ("0x68/0xf8+0", _URGENT),
        ("0x6100/0xffc0+0", _URGENT),
        ("0x60/0xf0+0", _BULK),
    ),
}
_ASSURED = LEAST_RATE / len(_LEAVES)  # To each class, so that none starves another outright.
_FASTEST = 1e9
_BURST = 0.004  # Seconds' worth, for a timer that fires late.
_BACKLOG = 0.5  # Seconds' worth of full frames that a class holds,
_LEAST_BACKLOG = 16  # but at least so many.
_SMALL_PER_FRAME = 4
_ETHERNET = 1  # Given the link layer, the kernel needs no rate tables.


class Qdisc:
    def __init__(self, index: int) -> None:
        self._index = index
        self._netlink = Netlink()
        self._backlog = 0

    def close(self) -> None:
        root.remove(self._netlink, self._index)
        self._netlink.close()

    def install(self, rate: float) -> bool:
        """False if the owner has set a qdisc meanwhile, or the interface has gone."""
        new, options = NLM_F_CREATE | NLM_F_EXCL, sched_htb.get_parameters({"default": 0})
        tree = [self._class(_LIMIT, HANDLE, rate, rate, new)]
        tree += [self._class(leaf, _LIMIT, _ASSURED, _FASTEST, new) for leaf in _LEAVES]
        tree += self._queues(rate, new)
        rules = [(kind, *rule) for kind, rules in _FILTERS.items() for rule in rules]
        for place, (ethertype, key, target) in enumerate(rules, 1):
            selector = cls_u32.get_parameters({"target": target, "keys": [key]})
            tree.append(self._request(RTM_NEWTFILTER, new, 0, HANDLE, "u32", selector))
            tree[-1]["info"] = place << 16 | socket.htons(ethertype)
        htb = self._request(RTM_NEWQDISC, new, HANDLE, TC_H_ROOT, "htb", options)
        errors = self._netlink.write([htb]) or self._netlink.write(tree)
        if (code := next(iter(errors.values()), 0)) not in (0, errno.EEXIST, errno.ENODEV):
            cause = f"the kernel refuses HTB or u32: {os.strerror(code)}"
            cure = "load sch_htb and cls_u32, or set shaping = false"
            raise TaskError(cause, cure, "shaping_off")
        return not code

    def limit(self, rate: float) -> bool:
        """False if the qdisc is no longer there."""
        changes = [self._class(_LIMIT, HANDLE, rate, rate, 0)]
        if not 2 / 3 < _backlog(rate) / self._backlog < 3 / 2:
            changes += self._queues(rate, 0)
        return not self._netlink.write(changes)

    def _class(self, handle: int, parent: int, rate: float, ceil: float, flags: int) -> Message:
        parameters = {
            "quantum": FRAME,
            "prio": max(0, handle - _SMALL),
            **_bucket("rate", "buffer", rate),
            **_bucket("ceil", "cbuffer", ceil),
        }
        options = {"attrs": [("TCA_HTB_PARMS", parameters)]}
        return self._request(RTM_NEWTCLASS, flags, handle, parent, "htb", options)

    def _queues(self, rate: float, flags: int) -> list[Message]:
        """A full one drops its oldest packet, which is the likeliest to be of no more use."""
        self._backlog = _backlog(rate)
        sizes = {
            leaf: self._backlog * (_SMALL_PER_FRAME if leaf == _SMALL else 1) for leaf in _LEAVES
        }
        return [
            self._request(RTM_NEWQDISC, flags, 0, leaf, "pfifo_head_drop", struct.pack("I", size))
            for leaf, size in sizes.items()
        ]

    def _request(
        self, what: int, flags: int, handle: int, parent: int, kind: str, options: object
    ) -> Message:
        attrs = [("TCA_KIND", kind), ("TCA_OPTIONS", options)]
        message = request(tcmsg(), what, flags, attrs=attrs)
        message.update(index=self._index, handle=handle, parent=parent)
        return message


def _backlog(rate: float) -> int:
    return max(_LEAST_BACKLOG, round(_BACKLOG * rate / FRAME))


def _bucket(name: str, depth: str, rate: float) -> dict[str, int]:
    rate = min(rate, _FASTEST)
    ticks = sched_htb.calc_xmittime(rate, FRAME + _BURST * rate)
    return {name: round(rate), depth: round(ticks), f"{name}___reserved": _ETHERNET}
