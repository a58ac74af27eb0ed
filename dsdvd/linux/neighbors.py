"""The kernel's neighbour discovery (ARP and NDP): its verdicts, and asking for one."""

from collections.abc import Iterable

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELNEIGH, RTM_GETNEIGH, RTM_NEWNEIGH, RTNLGRP_NEIGH, ndmsg

from dsdvd.linux import bpf
from dsdvd.linux.netlink import Message, Netlink, field, request
from dsdvd.linux.sockets import FAMILIES, host_address, host_text
from dsdvd.protocol.addresses import Address, family_of

FIXED: int = ndmsg.NUD_PERMANENT | ndmsg.NUD_NOARP
CACHED: int = ndmsg.NUD_REACHABLE | ndmsg.NUD_STALE | ndmsg.NUD_DELAY


class NeighborTable:
    def __init__(self) -> None:
        self._requests = Netlink()
        self._events = Netlink([RTNLGRP_NEIGH])
        self.socket = self._events.socket
        bpf.attach(self.socket, (), keep=True)

    def close(self) -> None:
        self._requests.close()
        self._events.close()

    def watch(self, links: Iterable[tuple[int, int]]) -> None:
        """Reports the kernel's own verdicts on these (family, interface) pairs, if not on all."""

        def rules(*places: dict[str, int]) -> list[bpf.Rule]:
            verdicts = (
                {**place, "state": state, "type": RTM_NEWNEIGH, "pid": 0}
                for place in places
                for state in (ndmsg.NUD_REACHABLE, ndmsg.NUD_FAILED)
            )
            return [[field(ndmsg.ndmsg, *item) for item in one.items()] for one in verdicts]

        exact = rules(*({"ifindex": index, "family": FAMILIES[n]} for n, index in links))
        bpf.attach_what_fits(self.socket, exact, rules({}))

    def read(self) -> tuple[list[tuple[int, Address, bool]], bool]:
        """Each verdict's interface, address and whether it answered; and if some were lost."""
        messages, overflowed = self._events.read()
        return [
            (m["ifindex"], host_address(m.get_attr("NDA_DST")), m["state"] == ndmsg.NUD_REACHABLE)
            for m in messages
            if m["family"] in FAMILIES.values()
        ], overflowed

    def state(self, interface: int, address: Address) -> int:
        """0 if there is no entry."""
        entry = self._requests.get(_entry(RTM_GETNEIGH, 0, interface, address))
        return entry["state"] if entry else 0

    def mac_of(self, interface: int, address: Address) -> bytes | None:
        entry = self._requests.get(_entry(RTM_GETNEIGH, 0, interface, address))
        mac = entry and entry.get_attr("NDA_LLADDR")
        return bytes.fromhex(mac.replace(":", "")) if mac else None

    def confirm(self, interface: int, address: Address, mac: bytes) -> None:
        """Marks it reachable at this MAC address, unless the owner has fixed its entry."""
        if not self.state(interface, address) & FIXED:
            entry = _entry(RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, interface, address)
            entry["state"] = ndmsg.NUD_REACHABLE
            entry["attrs"].append(("NDA_LLADDR", mac.hex(":")))
            self._requests.write([entry])

    def forget(self, interface: int, address: Address) -> None:
        """Unless the owner has fixed its entry."""
        if (state := self.state(interface, address)) and not state & FIXED:
            self._requests.write([_entry(RTM_DELNEIGH, 0, interface, address)])

    def probe(self, interface: int, address: Address) -> None:
        """Checks a cached entry now, by unicast."""
        entry = _entry(RTM_NEWNEIGH, NLM_F_REPLACE, interface, address)
        entry["state"] = ndmsg.NUD_PROBE
        self._requests.write([entry])

    def resolve(self, interface: int, address: Address) -> None:
        """Looks for an unknown host by broadcast, as a packet for it would."""
        entry = _entry(RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, interface, address)
        entry["flags"] = ndmsg.NTF_USE
        self._requests.write([entry])


def _entry(kind: int, flags: int, interface: int, address: Address) -> Message:
    family, attrs = FAMILIES[family_of(address)], [("NDA_DST", host_text(address))]
    return request(ndmsg.ndmsg(), kind, flags, family=family, ifindex=interface, attrs=attrs)
