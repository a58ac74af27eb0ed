"""Whether this node is private, and why a peer cannot be reached."""

from collections.abc import Iterator

from dsdvd.client.control import Json
from dsdvd.client.wording import count
from dsdvd.daemon.config.model import TUNNEL_PORT
from dsdvd.doctor.findings import Finding
from dsdvd.members.layout import PORT

_THERE = "run `sudo dsdvctl doctor` there"
_CURES = {
    "closed": "start dsdvd there, or make it a member with an invitation",
    "stranger": "invite it into this mesh",
    "expelled": "if that was a mistake, invite it again",
    "wrong-address": "give each node the address of its invitation",
    "unreachable": f"let TCP port {PORT} through its firewall and each relay's; {_THERE}",
    "no-handshake": f"let UDP port {TUNNEL_PORT} through its firewall and each relay's; {_THERE}",
}


def check(status: Json | None) -> Iterator[Finding]:
    if not status or "private" not in status:  # Release 1.1.0 does not say.
        return
    if (private := status["private"]) is None:
        message = "this mesh is not private: anyone in range can read its traffic"
        yield Finding("note", "private", message, "sudo dsdvctl setup --private")
        return
    if private["wireguard"] is None:
        fate = "all goes in the clear" if private["optional"] else "no other node can be reached"
        cure = "`dsdvctl show status` says what is failing"
        yield Finding("problem", "private", f"the tunnel is down, so {fate}", cure)
        return
    tunnel = f"WireGuard ({private['wireguard']}), with {count(len(private['peers']), 'peer')}"
    if private["optional"]:
        others = ", ".join(private["in_clear"])
        message = f"this node is moving over: its radios are still open. It uses {tunnel}"
        message += f", and talks in the clear to {others}" if others else ""
        yield Finding(
            "warning",
            "private",
            message,
            "once every node has moved over: sudo dsdvctl setup --private",
        )
    else:
        yield Finding("ok", "private", f"all traffic goes through {tunnel}")
    for one in private["unreached"]:
        message = f"there is a route to {one['address']}, but no tunnel: {one['cause']}"
        yield Finding("problem", "peer", message, _CURES.get(one["reason"], _THERE))
