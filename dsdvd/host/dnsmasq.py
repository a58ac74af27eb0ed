"""The config of the node's DNS and DHCP server, as text for `dnsmasq -C`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dsdvd.daemon.config.model import LISTENER
from dsdvd.host.layout import LEASES
from dsdvd.host.networks import Ip, Networks
from dsdvd.host.roles import Roles

_LEASE_TIME = {"clients": "12h", "devices": "1h"}


def render(roles: Roles, port: int, own_lookups: Sequence[str] = ()) -> str:
    """It listens on the mesh only on a gateway, and never on the uplink."""
    lines = [f"port={port}", "bind-dynamic", f"listen-address={LISTENER}"]
    # dnsmasq drops TCP on an interface that it does not serve, but 127.0.0.1:53 is the host's.
    lines += ["except-interface=lo" if port == 53 else "interface=lo"]
    lines += ["no-hosts", "local=/mesh/", "clear-on-reload", "dns-loop-detect", *own_lookups]
    if folder := roles.resolver_dir:
        lines += [f"hostsdir={_quoted(folder / 'hosts')}"]
        lines += [f"resolv-file={_quoted(folder / 'resolv.conf')}"]
    for name in dict.fromkeys([*roles.mesh, *roles.to_mesh]) if roles.uplink else ():
        lines += [f"interface={name}", f"no-dhcp-interface={name}"]
    for served in roles.ports:
        network, time = served.address.network, _LEASE_TIME[served.kind]
        lines += [f"interface={served.interface}"]
        lines += [f"dhcp-range={network[10]},{network[250]},{network.netmask},{time}"]
    if roles.ports:
        # Unasked, dnsmasq names itself as the DNS server only if it is on port 53.
        lines += ["dhcp-option=option:dns-server,0.0.0.0"]
        lines += ["dhcp-authoritative", f"dhcp-leasefile={LEASES}"]
    return "\n".join([*lines, ""])


def own_lookups(servers: Sequence[Ip], domains: Sequence[str], networks: Networks) -> Iterator[str]:
    """Ours is asked first, and may ask a gateway, which lacks the names that these servers have."""
    subnets = [one.network for ours in networks.addresses.values() for one in ours]
    if local := [server for server in servers if server.is_loopback]:
        yield from ("strict-order", *(f"server={server}" for server in local))
        return
    for server in servers:
        if any(server in subnet for subnet in subnets):
            yield from (f"server=/{domain}/{server}" for domain in domains if domain != "mesh")


def _quoted(path: Path) -> str:
    return '"' + str(path).replace("\\", "\\\\").replace('"', '\\"') + '"'
