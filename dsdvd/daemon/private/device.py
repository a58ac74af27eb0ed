"""The tunnel's interface, which outlives the daemon and is all that holds the private key.

WireGuard takes a handshake with an earlier time than its last for a replay, and a Pi's clock goes
back at each power cut. So every new interface, and thus every boot, gets a new key.
"""

import errno
import os

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL
from pyroute2.netlink.rtnl import RTM_DELLINK, RTM_GETLINK, RTM_NEWADDR, RTM_NEWLINK, rt_scope
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP, ifinfmsg

from dsdvd.daemon.config.model import TUNNEL, TUNNEL_PORT
from dsdvd.daemon.private.wireguard import KEY_SIZE, Change, Contents, WireGuard
from dsdvd.daemon.tasks import TaskError, in_thread
from dsdvd.linux.netlink import Message, Netlink, request
from dsdvd.linux.sockets import FAMILIES, host_text
from dsdvd.protocol.addresses import Address, Prefix, family_of, length_of, parse_address

_OVERHEAD = {4: 60, 6: 80}
# dnsmasq refuses TCP by an interface with no address. The node's own will not do, as programs that
# name an interface by its address would then get this one.
_PLACEHOLDERS = [*map(parse_address, ("127.0.0.154", "fe80::1"))]
_LEAST_MTU = 1280  # For IPv6 inside.


def mtu_within(link_mtu: int, family: int) -> int:
    return max(_LEAST_MTU, link_mtu - _OVERHEAD[family])


def remove(netlink: Netlink) -> None:
    """wireguard-go ends with it."""
    netlink.write([_link(RTM_DELLINK)])


class Device:
    """Knows what WireGuard has been told, and tells it only of changes. Raises OSError."""

    def __init__(self, netlink: Netlink, wireguard: WireGuard, contents: Contents) -> None:
        self._netlink, self._wireguard = netlink, wireguard
        self.public_key, self.allowed = contents
        self.backend = wireguard.name
        self.index: int = _find(netlink)["index"]
        self._endpoints: dict[bytes, Address] = {}

    @classmethod
    async def open(cls, netlink: Netlink) -> "Device":
        """The one that an earlier run left, or else a new one."""
        wireguard = await _make(netlink)
        try:
            if not (contents := await wireguard.read()).public_key:
                await wireguard.set_up(os.urandom(KEY_SIZE))
                contents = await wireguard.read()
            return cls(netlink, wireguard, contents)
        except BaseException:
            wireguard.close()
            raise

    def close(self) -> None:
        self._wireguard.close()

    def bring_up(self, mtu: int) -> None:
        if (link := _find(self._netlink))["index"] != self.index:
            raise OSError(errno.ENODEV, "it was replaced")
        if not link["flags"] & IFF_UP or link.get("mtu") != mtu:
            message = _link(RTM_NEWLINK, 0, ("IFLA_MTU", mtu))
            message.update(flags=IFF_UP, change=IFF_UP)
            for code in self._netlink.write([message]).values():
                taken = f"UDP port {TUNNEL_PORT} is taken"
                raise OSError(code, taken if code == errno.EADDRINUSE else os.strerror(code))

        self._netlink.write([_address(self.index, one) for one in _PLACEHOLDERS])

    async def drop(self, key: bytes) -> None:
        """Its session and the time of its last handshake go too."""
        await self._wireguard.change(Change(key, remove=True))
        self.allowed.pop(key, None)
        self._endpoints.pop(key, None)

    async def shake_hands(self, key: bytes) -> None:
        """Turning keep-alives on sends one, which needs a session."""
        for interval in (0, 25, 0):
            await self._wireguard.change(Change(key, keepalive=interval))

    async def follow(
        self, allowed: dict[bytes, set[Prefix]], endpoints: dict[bytes, Address]
    ) -> None:
        for key in self.allowed.keys() - allowed.keys():
            await self.drop(key)
        for key, prefixes in allowed.items():
            more = prefixes - self.allowed.setdefault(key, set())
            moved = endpoints[key] * (endpoints[key] != self._endpoints.get(key))
            if more or moved:
                await self._wireguard.change(Change(key, endpoint=moved, allowed=more))
                self._endpoints[key] = endpoints[key]
                for others in self.allowed.values():
                    others -= more
                self.allowed[key] |= more
        for key, prefixes in allowed.items():  # Last and seldom, as it takes all away for a moment.
            if self.allowed[key] != prefixes:
                await self._wireguard.change(Change(key, allowed=prefixes, replace_allowed=True))
                self.allowed[key] = set(prefixes)


async def _make(netlink: Netlink) -> WireGuard:
    kind = ("IFLA_LINKINFO", {"attrs": [("IFLA_INFO_KIND", "wireguard")]})
    code = netlink.write([_link(RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, kind)]).get(0)
    if code == errno.EOPNOTSUPP:
        from dsdvd.daemon.private.userspace import launch

        await in_thread(launch)
    elif code not in (None, errno.EEXIST):
        raise OSError(code, os.strerror(code or 0))
    match _find(netlink).get(("linkinfo", "kind")):
        case "wireguard":
            from dsdvd.daemon.private.in_kernel import InKernel

            return InKernel()
        case "tun":
            from dsdvd.daemon.private.userspace import Userspace

            return Userspace()
    raise TaskError(f"{TUNNEL} is not WireGuard's", "rename that interface", "tunnel_off")


def _address(index: int, address: Address) -> Message:
    message = request(ifaddrmsg(), RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL, index=index)
    message.update(family=FAMILIES[family_of(address)], prefixlen=length_of(address))
    message.update(scope=rt_scope["host"], attrs=[("IFA_LOCAL", host_text(address))])
    return message


def _find(netlink: Netlink) -> Message:
    if (link := netlink.get(_link(RTM_GETLINK))) is None:
        raise OSError(errno.ENODEV, "it has gone")
    return link


def _link(kind: int, flags: int = 0, *attrs: tuple[str, object]) -> Message:
    return request(ifinfmsg(), kind, flags, attrs=[("IFLA_IFNAME", TUNNEL), *attrs])
