"""The kernel's WireGuard, by pyroute2's messages."""

import errno
import os
from base64 import b64decode, b64encode
from collections.abc import Sequence

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, NLM_F_DUMP, ctrlmsg
from pyroute2.netlink.generic import wireguard as wg
from pyroute2.netlink.marshal import Marshal

from dsdvd.daemon.config.model import TUNNEL, TUNNEL_PORT
from dsdvd.daemon.private.wireguard import Change, Contents
from dsdvd.linux.netlink import Message, Netlink, request
from dsdvd.linux.sockets import FAMILIES, host_text
from dsdvd.members.layout import OUTSIDE_MARK
from dsdvd.protocol.addresses import Prefix, family_of, length_of, parse_prefix, to_bytes

_NETLINK_GENERIC = 16
_PREFIXES_AT_ONCE = 1000  # An attribute holds 64 kB.


class InKernel:
    name = "kernel"

    def __init__(self) -> None:
        marshal = Marshal()
        marshal.msg_map[GENL_ID_CTRL] = ctrlmsg
        self._netlink = Netlink(protocol=_NETLINK_GENERIC, marshal=marshal)
        attrs = [("CTRL_ATTR_FAMILY_NAME", wg.WG_GENL_NAME)]
        question = request(ctrlmsg(), GENL_ID_CTRL, cmd=CTRL_CMD_GETFAMILY, version=1, attrs=attrs)
        if (answer := self._netlink.get(question)) is None:
            self.close()
            raise OSError(errno.ENOENT, "the kernel's WireGuard does not answer")
        self._family: int = answer.get_attr("CTRL_ATTR_FAMILY_ID")

    def close(self) -> None:
        self._netlink.close()

    async def read(self) -> Contents:
        parts = self._netlink.dump(self._request(wg.WG_CMD_GET_DEVICE, NLM_F_DUMP), self._family)
        allowed: dict[bytes, set[Prefix]] = {}
        for peer in (peer for part in parts for peer in part.get_attr("WGDEVICE_A_PEERS") or ()):
            prefixes = allowed.setdefault(b64decode(peer.get_attr("WGPEER_A_PUBLIC_KEY")), set())
            rows = peer.get_attr("WGPEER_A_ALLOWEDIPS") or ()
            prefixes.update(parse_prefix(row["addr"]) for row in rows)
        return Contents(b64decode(parts[0].get_attr("WGDEVICE_A_PUBLIC_KEY") or ""), allowed)

    async def set_up(self, private_key: bytes) -> None:
        self._set(
            ("WGDEVICE_A_FWMARK", OUTSIDE_MARK),
            ("WGDEVICE_A_LISTEN_PORT", TUNNEL_PORT),
            ("WGDEVICE_A_PRIVATE_KEY", b64encode(private_key)),
        )

    async def change(self, change: Change) -> None:
        flags = wg.WGPEER_F_REMOVE_ME * change.remove
        flags |= wg.WGPEER_F_REPLACE_ALLOWEDIPS * change.replace_allowed
        attrs: list[tuple[str, object]] = [("WGPEER_A_FLAGS", flags)]
        if change.endpoint:
            endpoint = {"addr": host_text(change.endpoint), "port": TUNNEL_PORT}
            attrs.append(("WGPEER_A_ENDPOINT", endpoint))
        if change.keepalive is not None:
            attrs.append(("WGPEER_A_PERSISTENT_KEEPALIVE_INTERVAL", change.keepalive))
        prefixes = list(change.allowed)
        for at in range(0, len(prefixes) or 1, _PREFIXES_AT_ONCE):
            if rows := [*map(_allowed, prefixes[at : at + _PREFIXES_AT_ONCE])]:
                attrs.append(("WGPEER_A_ALLOWEDIPS", rows))
            attrs.insert(0, ("WGPEER_A_PUBLIC_KEY", b64encode(change.key)))
            self._set(("WGDEVICE_A_PEERS", [{"attrs": attrs}]))
            attrs = []

    def _set(self, *attrs: tuple[str, object]) -> None:
        for code in self._netlink.write([self._request(wg.WG_CMD_SET_DEVICE, 0, attrs)]).values():
            raise OSError(code, os.strerror(code))

    def _request(self, command: int, flags: int, attrs: Sequence[object] = ()) -> Message:
        attrs = [("WGDEVICE_A_IFNAME", TUNNEL), *attrs]
        version = wg.WG_GENL_VERSION
        return request(wg.wgmsg(), self._family, flags, cmd=command, version=version, attrs=attrs)


def _allowed(prefix: Prefix) -> dict[str, object]:
    family = FAMILIES[family_of(prefix)]
    attrs = [
        ("WGALLOWEDIP_A_FAMILY", int(family)),
        ("WGALLOWEDIP_A_IPADDR", to_bytes(prefix)),
        ("WGALLOWEDIP_A_CIDR_MASK", length_of(prefix)),
    ]
    return {"attrs": attrs}
