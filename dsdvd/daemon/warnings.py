"""What the log says of a config that loads, but will not do what its owner expects."""

from collections.abc import Mapping

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.logs import Notices
from dsdvd.daemon.policy.plan import Plan
from dsdvd.protocol.addresses import format_address, format_prefix

# The notices which mean that part of the config is not in force.
_PARTS = {
    "sysctls_not_set": "sysctls",
    "rules_not_set": "rules",
    "not_relaying": "relaying",
    "table_unused": "kernel_table",
    "mesh_range_unusable": "mesh range",
}


def unmet_notices(notices: Notices) -> dict[str, tuple[str, str]]:
    """The cause and the cure, by part."""
    return {
        _PARTS[event]: (str(fields["cause"]), str(fields.get("cure") or fields["action"]))
        for event, fields in notices.standing.items()
        if event in _PARTS
    }


def warn(notices: Notices, config: Config, plans: Mapping[int, Plan], table_unused: bool) -> None:
    for doubt in config.doubts:
        notices.warning("config_doubtful", cause=doubt)
    if not config.keys and config.wire == "native":
        notices.warning(
            "no_key",
            cause="anyone in range can send this node routes",
            cure="make a key with 'dsdvctl keygen', and set key_file on every node",
        )
    if config.key_file_exposed:
        cause, cure = "other users can read or change it", "chmod o= it"
        notices.warning("key_file_exposed", path=config.key_file, cause=cause, cure=cure)
    if table_unused:
        notices.warning(
            "table_unused",
            cause="no rule leads to kernel_table, so packets do not follow its routes",
            cure=f"ip rule add pref 1000 lookup {config.kernel_table}, and again with ip -6",
        )
    for number, plan in plans.items():
        if not plan.relays:
            cause = f"IPv{number} forwarding is off"
            notices.error("not_relaying", cause=cause, action="offering only this node")
        for prefix in plan.filter.ranges & plan.filter.shadowed:
            notices.error(
                "mesh_range_unusable",
                prefix=format_prefix(prefix),
                cause="another interface has the same subnet, or accept_deny names it",
                cure="give the mesh a subnet of its own",
            )
        for address in plan.outside:
            notices.warning(
                "address_outside_mesh",
                address=format_address(address),
                cause="it is not in mesh_prefix, so it is not advertised",
                cure="widen mesh_prefix if other nodes should reach it",
            )
