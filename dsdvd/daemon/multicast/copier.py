"""The kernel's side, for one address family. Its calls block, so they are for a thread.

    a program ─► the radio's egress filter ─► a class for each group, which holds the cap
              ─► VXLAN, with an entry for each listener ─► the mesh's routes ─► there, VXLAN
              ─► its ingress filter ─► the radio, as if heard ─► programs

What comes in is never copied on, so there are no loops or duplicates. And the datagram itself
is not sent, so a neighbour gets only its copy.
"""

import os
import socket
import threading
from collections.abc import Collection, Mapping, Sequence
from socket import AF_BRIDGE
from typing import NamedTuple

from pyroute2.netlink import NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, rtnl
from pyroute2.netlink.rtnl import TC_H_ROOT, ndmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_MULTICAST, IFF_NOARP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.tcmsg import sched_htb, tcmsg

from dsdvd.daemon.multicast import filters, tc
from dsdvd.daemon.multicast.filters import INGRESS, Filter, Hook, Key
from dsdvd.daemon.multicast.gate import gate_for
from dsdvd.daemon.multicast.radios import Radios
from dsdvd.daemon.multicast.watch import DEVICES
from dsdvd.daemon.tasks import TaskError
from dsdvd.linux.netlink import Message, Netlink, request
from dsdvd.linux.sockets import host_address, host_text
from dsdvd.protocol.addresses import Address, family_of, to_bytes
from dsdvd.wire.ports import COPIES, Group

_OVERHEAD = 200  # Bytes for each copy: its headers, and roughly a frame's preamble and ACK.
_ROOT = 1 << 16
_QUEUE = 8  # Datagrams that wait in a class.
_BURST, _LEAST_BURST = 2.0, 5000  # Seconds' worth, and bytes.
_LEAST_RATE = 50  # Bytes a second. Less would overflow the burst's clock ticks.
_ETHERNET = 1  # Given the link layer, the kernel needs no rate tables.
_NO_IPV6 = 1279  # An MTU that keeps IPv6 off the device. Redirected packets are not held to it.


class Lane(NamedTuple):
    """How one group is carried."""

    entrance: int  # The interface on which its datagrams come in.
    rate: float  # The cap on this node's datagrams, in bytes a second.


class Copy(NamedTuple):
    mac: str
    listener: Address
    interface: int  # It may leave by no other; or 0 for any.


class Wanted(NamedTuple):
    interfaces: Sequence[int] = ()
    lanes: Mapping[Group, Lane] = {}
    copies: Collection[Copy] = ()
    private: bool = False


class Traffic(NamedTuple):
    packets: int
    bytes: int
    rate: int  # Bits a second, lately.


def mac_of(group: Group) -> str:
    if group.port:
        return "ff:ff:ff:ff:ff:ff"
    if family_of(group.address) == 6:
        return (b"\x33\x33" + to_bytes(group.address)[-4:]).hex(":")
    return (0x0100_5E00_0000 | group.address & 0x7F_FFFF).to_bytes(6).hex(":")


class Copier:
    """Raises TaskError if the kernel refuses."""

    _lock = threading.Lock()  # The two families share each radio's qdisc and device group.

    def __init__(self, family: int) -> None:
        self._family, self._name = family, DEVICES[family]
        self._netlink = Netlink()
        self._radios = Radios(self._netlink, family)
        self._index = 0
        self._lanes: Mapping[Group, Lane] = {}
        self._copies: set[Copy] = set()
        self._entrances: list[Filter] = []

    def inherit(self, radios: Collection[int]) -> Collection[Copy]:
        """Takes over what an earlier run has left."""
        with self._lock:
            names = dict(socket.if_nameindex())
            self._index = next((i for i in names if names[i] == self._name), 0)
            self._radios.inherit(names, radios if self._index else ())
            question = request(ndmsg.ndmsg(), rtnl.RTM_GETNEIGH, NLM_F_DUMP, family=AF_BRIDGE)
            self._copies = {
                Copy(row.get_attr("NDA_LLADDR"), host_address(to), row.get_attr("NDA_IFINDEX") or 0)
                for row in self._netlink.dump(question, rtnl.RTM_NEWNEIGH)
                if row["ifindex"] == self._index and (to := row.get_attr("NDA_DST"))
            }
            return self._copies

    def apply(self, wanted: Wanted, *, recheck: bool) -> None:
        """With `recheck`, it also puts back what someone has removed."""
        with self._lock:
            if self._netlink.socket.fileno() < 0:
                return
            if not wanted.lanes:
                self._clear()
                return
            gone = recheck and (self._index, self._name) not in socket.if_nameindex()
            if gone or (self._lanes and list(self._lanes) != list(wanted.lanes)):
                self._delete_device()  # Its classes are numbered by their groups' order.
            if not self._lanes:
                self._make_device()
            self._set_copies(set(wanted.copies))
            self._set_lanes(wanted)
            taps = [Filter(one.keys, one.class_id, self._index) for one in self._entrances]
            gate = gate_for(self._family, wanted.lanes) * wanted.private
            self._radios.tap(wanted.interfaces, taps, gate, recheck)
            self._radios.route(wanted.lanes, wanted.interfaces[0], recheck)

    def traffic(self) -> dict[Group, tuple[Traffic, Traffic, int]]:
        """What has been sent and received, and how many datagrams the cap has dropped."""
        with self._lock:
            if not self._lanes:
                return {}
            question = request(tcmsg(), rtnl.RTM_GETTCLASS, NLM_F_DUMP, index=self._index)
            classes = self._netlink.dump(question, rtnl.RTM_NEWTCLASS)
            sent = {one["handle"]: one.get_attr("TCA_STATS2") for one in classes}
            entrance = Hook(self._index, INGRESS, self._family)
            heard = list(filters.statistics(self._netlink, entrance))
            return {
                group: (
                    _total([sent[number]]),
                    _total([counted for class_id, counted in heard if class_id == number]),
                    sent[number].get_attr("TCA_STATS_QUEUE")["drops"],
                )
                for number, group in enumerate(self._lanes, _ROOT + 1)
                if number in sent
            }

    def close(self, *, keep: bool = False) -> None:
        with self._lock:
            if not keep:
                self._clear()
            self._netlink.close()

    def _clear(self) -> None:
        self._radios.clear()
        self._delete_device()

    def _delete_device(self) -> None:
        if self._index:
            self._netlink.write([request(ifinfmsg(), rtnl.RTM_DELLINK, index=self._index)])
        self._index, self._lanes, self._copies, self._entrances = 0, {}, set(), []

    def _make_device(self) -> None:
        options = [
            *(("IFLA_VXLAN_ID", 1), ("IFLA_VXLAN_PORT", COPIES), ("IFLA_VXLAN_LEARNING", 0)),
            ("IFLA_VXLAN_TOS", 1),  # The datagram's own.
            *([("IFLA_VXLAN_LOCAL6", "::")] * (self._family == 6)),
        ]
        info = {"attrs": [("IFLA_INFO_KIND", "vxlan"), ("IFLA_INFO_DATA", {"attrs": options})]}
        attrs = [("IFLA_IFNAME", self._name), ("IFLA_MTU", _NO_IPV6), ("IFLA_TXQLEN", _QUEUE)]
        creation = request(
            ifinfmsg(), rtnl.RTM_NEWLINK, tc.NEW, attrs=[*attrs, ("IFLA_LINKINFO", info)]
        )
        tc.make(self._netlink, "a VXLAN device", creation)
        self._index = socket.if_nametoindex(self._name)
        htb = sched_htb.get_parameters({"default": 0})
        htb["attrs"].append(("TCA_HTB_DIRECT_QLEN", 0))  # What is in no class is dropped.
        tc.make(
            self._netlink,
            "HTB",
            tc.message(rtnl.RTM_NEWQDISC, tc.NEW, self._index, _ROOT, TC_H_ROOT, "htb", htb),
        )
        tc.make_clsact(self._netlink, self._index)
        # Not every kernel has an action to drop with, so what is in no group is sent that way.
        filters.replace(
            self._netlink, Hook(self._index, INGRESS, 0), [Filter((Key(0, 0, 0),), 0, self._index)]
        )
        flags = {"flags": IFF_UP | IFF_NOARP, "change": IFF_UP | IFF_NOARP | IFF_MULTICAST}
        start = request(ifinfmsg(), rtnl.RTM_SETLINK, index=self._index)
        start.update(flags)
        if code := self._netlink.write([start]).get(0):
            cause = f"UDP port {COPIES}: {os.strerror(code)}"
            raise TaskError(cause, "stop whatever else has that port", "multicast_off")

    def _set_copies(self, copies: set[Copy]) -> None:
        # Two entries for one listener would each make a copy, so old ones go first.
        stale = [self._entry(rtnl.RTM_DELNEIGH, 0, copy) for copy in self._copies - copies]
        flags = NLM_F_CREATE | NLM_F_APPEND
        new = list(copies - self._copies)
        errors = self._netlink.write(
            [*stale, *(self._entry(rtnl.RTM_NEWNEIGH, flags, copy) for copy in new)]
        )
        # Those whose interface has just gone.
        self._copies = copies - {new[at - len(stale)] for at in errors if at >= len(stale)}

    def _entry(self, kind: int, flags: int, copy: Copy) -> Message:
        attrs: list[object] = [("NDA_LLADDR", copy.mac), ("NDA_DST", host_text(copy.listener))]
        attrs += [("NDA_IFINDEX", copy.interface)] * bool(copy.interface)
        entry = request(ndmsg.ndmsg(), kind, flags, family=AF_BRIDGE, attrs=attrs)
        entry.update(ifindex=self._index, state=ndmsg.NUD_PERMANENT, flags=ndmsg.NTF_SELF)
        return entry

    def _set_lanes(self, wanted: Wanted) -> None:
        for number, (group, lane) in enumerate(wanted.lanes.items(), _ROOT + 1):
            if group not in self._lanes or lane.rate != self._lanes[group].rate:
                tc.make(
                    self._netlink,
                    "HTB",
                    self._class(number, lane.rate, new=group not in self._lanes),
                )
        self._lanes = wanted.lanes
        entrances = [
            Filter(keys, number, lane.entrance, "ingress")
            for number, (group, lane) in enumerate(wanted.lanes.items(), _ROOT + 1)
            for keys in filters.selectors(group)
        ]
        if entrances != self._entrances:
            sorters = [Filter(one.keys, one.class_id) for one in entrances]
            filters.replace(self._netlink, Hook(self._index, INGRESS, self._family), entrances)
            filters.replace(self._netlink, Hook(self._index, _ROOT, self._family), sorters)
            self._entrances = entrances

    def _class(self, number: int, rate: float, *, new: bool) -> Message:
        rate = max(rate, _LEAST_RATE)
        ticks = round(sched_htb.calc_xmittime(rate, max(_BURST * rate, _LEAST_BURST)))
        parameters = {"quantum": 1500, "buffer": ticks, "cbuffer": ticks}
        for name in ("rate", "ceil"):
            parameters |= {name: round(rate), f"{name}_overhead": _OVERHEAD}
            parameters[f"{name}___reserved"] = _ETHERNET
        options = {"attrs": [("TCA_HTB_PARMS", parameters)]}
        message = tc.message(
            rtnl.RTM_NEWTCLASS, NLM_F_CREATE, self._index, number, _ROOT, "htb", options
        )
        message["attrs"] += [filters.ESTIMATOR] * new
        return message


def _total(statistics: Sequence[Message]) -> Traffic:
    counts = [one.get_attr("TCA_STATS_BASIC") for one in statistics]
    rates = [rate["bps"] for one in statistics if (rate := one.get_attr("TCA_STATS_RATE_EST"))]
    packets, size = (sum(count[key] for count in counts) for key in ("packets", "bytes"))
    return Traffic(packets, size, 8 * sum(rates))
