"""One host of the lab: its addresses, its kernel routes and its daemon."""

import json
import socket
import sys
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_interface, ip_network
from pathlib import Path
from typing import Any

from dsdvd.lab.daemons import Dsdvd
from dsdvd.lab.namespaces import LabError, Namespace, Sandbox

# A new namespace copies the machine's IPv4 settings. Start from the kernel's defaults instead,
# and spare IPv6 its wait for duplicate addresses and its search for routers.
_SYSCTLS = {
    "net.ipv4.ip_forward": 0,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv6.conf.all.accept_dad": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.default.router_solicitations": 0,
}
_IPV4_ROUTES = Path("/proc/thread-self/net/route")


@dataclass(frozen=True, slots=True)
class Route:
    prefix: IPv4Network | IPv6Network
    via: str | None
    interface: str | None
    kind: str  # "unicast", "unreachable", ...
    protocol: int
    metric: int

    @property
    def is_host(self) -> bool:
        return self.prefix.prefixlen == self.prefix.max_prefixlen


class Node(Namespace):
    def __init__(self, sandbox: Sandbox, name: str, index: int) -> None:
        super().__init__(sandbox, name)
        self.name = name
        self.index = index
        self.directory = sandbox.directory / str(index)
        self.directory.mkdir()
        self.addresses: list[str] = []  # as given when attached, without prefix lengths
        self.link_locals: list[str] = []
        self.radios: list[str] = []  # the interfaces that a daemon is started on
        self.daemons: list[Dsdvd] = []
        self.set_sysctls(_SYSCTLS)

    def __repr__(self) -> str:
        return f"<node {self.name} {' '.join(self.addresses)}>"

    @property
    def address(self) -> str:
        """The first address: IPv4, unless the node has only IPv6."""
        return self.addresses[0]

    @property
    def address6(self) -> str:
        return next(address for address in self.addresses if ":" in address)

    @property
    def daemon(self) -> Dsdvd:
        """The dsdvd that was started last, running or not."""
        if not self.daemons:
            raise LabError(f"no daemon was started on {self.name}")
        return self.daemons[-1]

    def start(
        self,
        *arguments: object,
        config: str | None = None,
        interfaces: list[str] | None = None,
        executable: str | Path = "dsdvd",
        wait: bool = True,
        **options: Any,
    ) -> Dsdvd:
        """Start dsdvd on every radio, or on `interfaces`. `config` is TOML text."""
        names = self.radios if interfaces is None else interfaces
        daemon = Dsdvd(self, self.directory, [*arguments, *names], config, executable, **options)
        self.daemons.append(daemon)
        if wait:
            daemon.wait_ready()
        return daemon

    def routes(self, version: int = 4, table: int | str = "main") -> list[Route]:
        command = ("ip", f"-{version}", "-json", "-details", "-Numeric", "route", "show")
        result = self.run(*command, "table", table, check=False)
        if result.returncode:
            if "table does not exist" in result.stderr:
                return []
            raise LabError(f"cannot read the routes of {self.name}: {result.stderr}")
        everything = "0.0.0.0/0" if version == 4 else "::/0"
        kinds = {"1": "unicast", "6": "blackhole", "7": "unreachable"}
        return [
            Route(
                prefix=ip_network(everything if row["dst"] == "default" else row["dst"]),
                via=row.get("gateway") or row.get("via", {}).get("host"),
                interface=row.get("dev"),
                kind=kinds.get(row["type"], row["type"]),
                protocol=int(row["protocol"]),
                metric=row.get("metric", 0),
            )
            for row in json.loads(result.stdout)
        ]

    def route(self, to: "Node | str", table: int | str = "main") -> Route | None:
        """The preferred route for exactly this node, address or prefix."""
        prefix = ip_network(to.address if isinstance(to, Node) else to)
        found = [route for route in self.routes(prefix.version, table) if route.prefix == prefix]
        return min(found, key=lambda route: route.metric, default=None)

    def next_hops(self, version: int = 4) -> dict[str, str]:
        """The next hop of each destination that has a working host route."""
        if version == 4:  # some fifty times cheaper than running `ip`, which large meshes feel
            return _ipv4_next_hops(self.call(_IPV4_ROUTES.read_text))
        return {
            str(route.prefix.network_address): route.via or str(route.prefix.network_address)
            for route in sorted(self.routes(version), key=lambda route: -route.metric)
            if route.is_host and route.kind == "unicast"
        }

    def socket(self, kind: int = socket.SOCK_DGRAM, version: int = 4) -> socket.socket:
        """A socket inside this node. For other families, use `call`."""
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        return self.call(lambda: socket.socket(family, kind))

    def ping(self, to: "Node | str", timeout: float = 1.0) -> bool:
        address = ip_address(to.address if isinstance(to, Node) else to)
        return not self.run("ping", "-nqc1", "-W", timeout, address, check=False).returncode

    def hide_tun(self) -> None:
        """Make this node's programs find no /dev/net/tun."""
        if Path("/dev/net").exists():
            self.run("mount", "-t", "tmpfs", "tmpfs", "/dev/net")

    def note_addresses(self, addresses: list[str]) -> None:
        hosts = (str(ip_interface(address).ip) for address in addresses)
        self.addresses += [host for host in hosts if host not in self.addresses]


def _ipv4_next_hops(table: str) -> dict[str, str]:
    def address(word: str) -> str:
        return socket.inet_ntoa(int(word, 16).to_bytes(4, sys.byteorder))

    rows = [line.split() for line in table.splitlines()[1:]]
    rows.sort(key=lambda row: -(int(row[6]) % 2**32))  # so that the lowest metric wins
    return {
        address(to): address(via if int(via, 16) else to)
        for interface, to, via, _, _, _, _, mask, *_ in rows
        if mask == "FFFFFFFF" and interface != "*"  # unreachable routes have no interface
    }
