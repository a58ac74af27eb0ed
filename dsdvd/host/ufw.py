"""Rules for ufw, which keeps them itself across reboots."""

from collections.abc import Iterator

from dsdvd.daemon.config.model import TUNNEL, TUNNEL_PORT
from dsdvd.host.programs import find, run
from dsdvd.host.roles import Roles
from dsdvd.wire.ports import COPIES, LISTENERS

_OURS = " comment 'dsdvd'"


def apply(roles: Roles) -> None:
    """A rule that the owner has made already stays theirs."""
    if not find("ufw"):
        return
    lines = run("ufw", "show", "added").splitlines()
    added = [line.removeprefix("ufw ") for line in lines if line.startswith("ufw ")]
    present, wanted = {rule.partition(" comment ")[0] for rule in added}, list(_rules(roles))
    for rule in wanted:
        if rule not in present:
            run("ufw", *rule.split(), "comment", "dsdvd")
    for rule in added:
        if rule.endswith(_OURS) and (bare := rule.removesuffix(_OURS)) not in wanted:
            run("ufw", *bare.replace("allow", "delete allow", 1).split())


def _rules(roles: Roles) -> Iterator[str]:
    for name in roles.mesh:
        yield f"allow in on {name} to any port 26269,26270 proto udp"
    for name in roles.to_mesh if roles.multicast else ():
        yield f"allow in on {name} to any port {LISTENERS},{COPIES} proto udp"
    if roles.private:
        yield f"allow in on {TUNNEL} to any port 26270 proto udp"
        for name in roles.mesh:
            yield f"allow in on {name} to any port {TUNNEL_PORT} proto udp"
            yield f"allow in on {name} to any port 26269,26270 proto tcp"
    for name in roles.inside if roles.uplink else roles.interfaces():
        yield f"allow in on {name} to any port 53"
    for name in roles.interfaces():
        yield f"allow in on {name} to any port 67 proto udp"
    for entry, exit_ in roles.paths():
        yield f"route allow in on {entry} out on {exit_}"
