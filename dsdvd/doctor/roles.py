"""Whether the services that carry out a node's roles run, and what those roles expose."""

import socket
from collections.abc import Iterator, Mapping
from ipaddress import ip_address

from dsdvd.daemon.config.model import LISTENER
from dsdvd.doctor import lasting
from dsdvd.doctor.findings import Finding, Level, as_root
from dsdvd.doctor.host import Link
from dsdvd.doctor.setup import Setup
from dsdvd.host import resolver, servers
from dsdvd.host.layout import DNS_PORT, DNS_SERVICE, FIREWALL_SERVICE
from dsdvd.host.programs import find
from dsdvd.host.roles import Roles
from dsdvd.linux.process import RELOAD_SOCKET
from dsdvd.setup.cell import radios_in_cells
from dsdvd.setup.radio import radio_names

# For the address of localhost, which a server can answer without asking any other.
_QUERY = b"\x00\x01\x01\x00\x00\x01" + bytes(6) + b"\x09localhost\x00\x00\x01\x00\x01"
_REFUSED = 5


def check(setup: Setup, links: Mapping[str, Link]) -> Iterator[Finding]:
    roles = setup.roles
    if roles.closes_lan:
        yield Finding("ok", "lan", f"the networks beyond {roles.uplink} are closed to the mesh")
    elif (
        roles.private is not True
        and roles.uplink
        and {*radio_names(), *radios_in_cells()} & {*roles.mesh}
    ):
        message = f"the cell is open, so anyone in radio range can reach the LAN on {roles.uplink}"
        yield Finding("note", "lan", message, as_root([["dsdvctl", "setup", "--no-lan"]]))
    if not (roles.mesh and setup.running and lasting.is_service()):
        return
    level: Level = "problem" if roles.uplink or roles.ports else "warning"
    if not _keeper_runs():
        message = f"{FIREWALL_SERVICE} is not running, so rules and DNS do not follow the config"
        yield _stopped(level, "roles", message, FIREWALL_SERVICE)
    elif roles.uplink or roles.ports or roles.resolver:
        yield from _check_dns(roles, level, links)


def _keeper_runs() -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect(str(RELOAD_SOCKET))
        except OSError as error:
            return isinstance(error, PermissionError)
    return True


def _stopped(level: Level, check: str, message: str, unit: str) -> Finding:
    """dsdvd.service starts it at each boot, unless it is masked."""
    cure = as_root([["systemctl", verb, unit] for verb in ("unmask", "restart")])
    return Finding(level, check, f"{message}; `journalctl -u {unit}` may say why", cure)


def _check_dns(roles: Roles, level: Level, links: Mapping[str, Link]) -> Iterator[Finding]:
    listener, on_53 = ip_address(LISTENER), servers.listening(53)
    everywhere = any(address.is_unspecified for address in on_53)
    if not find("dnsmasq"):
        message = "dnsmasq is missing, so there is no DNS by the gateway, no DHCP and no .mesh"
        yield Finding(level if level == "problem" else "note", "dns", message, _add("dnsmasq-base"))
    elif not find("nft") and (everywhere or listener in on_53):
        message = "without nftables, our DNS server and any other on this host vie for port 53"
        yield Finding("warning" if everywhere else "note", "dns", message, _add("nftables"))
    elif listener not in servers.listening(DNS_PORT) | on_53:
        yield _stopped(level, "dns", "our DNS server is not running", DNS_SERVICE)
    elif roles.resolver and not resolver.is_registered():
        message = "our DNS server is not among this host's, so .mesh names fail here"
        cure = f"list {LISTENER} first among them; `journalctl -u {FIREWALL_SERVICE}` may say why"
        yield Finding("warning", "dns", message, cure)
    elif roles.uplink and (deaf := _refusing(roles, links)):
        message = f"another DNS server has port 53 on {deaf}, and does not answer the mesh"
        cure = "in its config, allow the mesh's range, or have it listen on other addresses only"
        yield Finding("problem", "dns", message, cure)
    else:
        yield Finding("ok", "dns", f"our server runs at {LISTENER}")


def _add(package: str) -> str:
    restart = ["systemctl", "restart", FIREWALL_SERVICE, DNS_SERVICE]
    return as_root([["apt", "install", package], restart])


def _refusing(roles: Roles, links: Mapping[str, Link]) -> str | None:
    """The mesh address at which the host's own server, which we leave the mesh to, is no use."""
    ours = [one.ip for name in roles.mesh if name in links for one in links[name].routable]
    if not ours or not servers.host_answers(ours):
        return None
    address = min(ours, key=lambda one: one.version)
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.settimeout(2)
        try:
            probe.connect((str(address), 53))
            probe.send(_QUERY)
            answer = probe.recv(512)
        except OSError:
            return str(address)
    return str(address) if len(answer) < 12 or answer[3] & 0xF == _REFUSED else None
