"""The node's own address on each port that NetworkManager does not see to."""

from pathlib import Path

from dsdvd.files import replace_file
from dsdvd.host.layout import PROFILES
from dsdvd.host.networks import Networks
from dsdvd.host.programs import attempt, read, run
from dsdvd.host.roles import Roles

_ADDED = Path("/run/dsdvd-clients")  # In the form that release 1.1.0 also reads and writes.


def apply(roles: Roles, networks: Networks) -> None:
    profiles = "".join(map(read, PROFILES.glob("dsdvd-*.nmconnection")))
    wanted = {
        f"{port.address} dev {port.interface}": port
        for port in roles.ports
        if port.interface in networks.addresses
        and f"\ninterface-name={port.interface}\n" not in profiles
    }
    added = read(_ADDED).splitlines()
    for line in added:
        if line not in wanted:
            attempt("ip", "address", "delete", *line.split())  # The port may have gone.
    if added != list(wanted):
        replace_file(_ADDED, "".join(f"{line}\n" for line in wanted).encode())
    for line, port in wanted.items():
        if line not in added or port.address not in networks.addresses[port.interface]:
            run("ip", "link", "set", "dev", port.interface, "up")
            run("ip", "address", "replace", *line.split())
