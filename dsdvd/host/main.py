"""`dsdvd-host`, which dsdvd-firewall.service and the package's scripts run as root."""

import argparse
import os

from dsdvd.host import private, roles, ufw
from dsdvd.host.choices import Choices
from dsdvd.host.keeper import Keeper, clear, log
from dsdvd.host.layout import FIREWALL_SERVICE
from dsdvd.host.programs import HostError, run
from dsdvd.linux.process import claim


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="dsdvd-host", description="Keep a node's firewall rules and DNS as its config wants."
    )
    parser.add_argument("command", choices=_COMMANDS, help="see dsdvd-host(8)")
    command = _COMMANDS[parser.parse_args().command]
    os.umask(0o022)
    try:
        if os.geteuid():
            raise HostError("this needs root")
        command()
    except (HostError, OSError) as error:
        log(str(error))
        return 1
    return 0


def _keep() -> None:
    if (loaded := roles.load()) is None:
        raise HostError("this node has no roles yet: run `sudo dsdvctl setup`")
    try:
        lock = claim("dsdvd/host")
    except OSError:
        raise HostError(
            f"it is running already; see: systemctl status {FIREWALL_SERVICE}"
        ) from None
    with lock:
        Keeper(loaded).run()


def _seal() -> None:
    try:
        loaded = roles.with_config(Choices())
    except HostError:
        if private.SAVED.exists():
            run("nft", "-f", private.SAVED)
        raise
    private.apply(loaded)


def _remove() -> None:
    clear(for_good=True)
    ufw.apply(roles.Roles())


def _print_sharing_conf() -> None:
    if (now := roles.load()) is None:
        return
    port = next((port for port in now.ports if port.kind == "clients"), None)
    values = {
        "MESH": " ".join(now.mesh),
        "UPLINK": now.uplink,
        "CLIENTS": port and port.interface,
        "CLIENT_ADDRESS": port and port.address,
        "RESOLVER": now.resolver and "yes",
    }
    for name, value in values.items():
        print(f'{name}="{value or ""}"')


_COMMANDS = {"keep": _keep, "seal": _seal, "remove": _remove, "sharing-conf": _print_sharing_conf}
