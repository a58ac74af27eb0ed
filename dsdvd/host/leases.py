"""Hands the devices' leases to the daemon, which may not enter dnsmasq's own folder."""

import os
import stat
from ipaddress import IPv4Network

from dsdvd.files import replace_file
from dsdvd.host.layout import LEASES
from dsdvd.host.programs import read
from dsdvd.host.roles import Roles
from dsdvd.linux.process import DEVICE_LEASES

_MAX_SIZE = 1 << 20


class Publisher:
    def __init__(self) -> None:
        self._seen: str | None = None

    def apply(self, roles: Roles) -> None:
        """dnsmasq rewrites its file in place, so what is there counts once it is seen twice."""
        networks = [port.address.network for port in roles.ports if port.kind == "devices"]
        if not networks:
            DEVICE_LEASES.unlink(missing_ok=True)
            return
        text = "".join(line for line in _lines() if _is_in(line, networks))
        if self._seen in (None, text) and text != read(DEVICE_LEASES):
            replace_file(DEVICE_LEASES, text.encode(), mode=0o644, durable=False)
        self._seen = text


def _lines() -> list[str]:
    """We are root and dnsmasq is not, so it must not be able to point us elsewhere."""
    try:
        descriptor = os.open(LEASES, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except FileNotFoundError:
        return []
    with open(descriptor, "rb") as file:
        data = file.read(_MAX_SIZE) if stat.S_ISREG(os.fstat(descriptor).st_mode) else b""
    return data.decode("ascii", "replace").splitlines(keepends=True)


def _is_in(line: str, networks: list[IPv4Network]) -> bool:
    try:
        address = IPv4Network(line.split()[2])
    except (IndexError, ValueError):
        return False
    return any(map(address.subnet_of, networks))
