"""The DNS servers that the host runs, and those that it uses."""

import re
import sys
from collections.abc import Collection
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from dsdvd.daemon.config.model import LISTENER
from dsdvd.host.layout import RESOLV_CONF
from dsdvd.host.networks import Ip
from dsdvd.host.programs import read

RESOLVED_STUB = "127.0.0.53"


def listening(port: int) -> set[Ip]:
    """The addresses on which some program has this UDP port."""
    found = set()
    for table in ("udp", "udp6"):
        text = read(Path("/proc/self/net", table))
        for digits in re.findall(rf"^ *\d+: (\w+):{port:04X} ", text, re.MULTILINE):
            words = (int(word, 16) for word in re.findall(".{8}", digits))
            found.add(ip_address(b"".join(word.to_bytes(4, sys.byteorder) for word in words)))
    return found


def host_answers(addresses: Collection[Ip]) -> bool:
    """Whether a server of the host's own would get a query that is sent to one of these."""
    others = listening(53)
    return ip_address(LISTENER) not in others and any(
        one.is_unspecified or one in addresses for one in others
    )


def listed(text: str) -> list[str]:
    """The servers in a resolv.conf."""
    return re.findall(r"^nameserver[ \t]+([^\s;#]+)", text, re.MULTILINE)


def configured() -> tuple[list[Ip], list[str]]:
    """The host's own live servers and its search domains, unless systemd-resolved sees to those."""
    text, servers = read(RESOLV_CONF), []
    for server in listed(text):
        if server == RESOLVED_STUB:
            return [], []
        if server != LISTENER and "%" not in server:
            with suppress(ValueError):
                servers.append(ip_address(server))
    running = listening(53)
    if not any(address.is_unspecified for address in running):
        servers = [one for one in servers if one in running or not one.is_loopback]
    words = " ".join(re.findall(r"^(?:search|domain)[ \t]+(.*)", text, re.MULTILINE)).split()
    domains = (word.lower().rstrip(".") for word in words)
    return servers, [one for one in domains if re.fullmatch(r"[a-z0-9-]+(\.[a-z0-9-]+)*", one)]
