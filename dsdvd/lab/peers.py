"""Other routing daemons, for comparison."""

from dsdvd.lab.daemons import Daemon
from dsdvd.lab.node import Node

_BIRD_CONFIG = """\
log stderr {{ warning, error, fatal, bug }};
router id {address};
protocol device {{ }}
protocol direct {{ ipv4; interface {interfaces}; }}
protocol kernel {{ ipv4 {{ export where source = RTS_BABEL; }}; }}
protocol babel {{
    ipv4 {{ import all; export all; }};
    interface {interfaces} {{ type wireless; }};
}}
"""


def start_babeld(node: Node, *arguments: str) -> Daemon:
    state = node.directory / "babel-state"
    command = ["babeld", "-w", "-I", "", "-S", state, "-c", "/dev/null", *arguments, *node.radios]
    return Daemon(node, node.directory, command)


def start_bird(node: Node) -> Daemon:
    """BIRD speaking Babel. It leaves the kernel's settings to its owner."""
    enable_forwarding(node)
    config = node.directory / "bird.conf"
    interfaces = ", ".join(f'"{name}"' for name in node.radios)
    config.write_text(_BIRD_CONFIG.format(address=node.address, interfaces=interfaces))
    command = ["bird", "-f", "-c", config, "-s", node.directory / "bird.sock"]
    return Daemon(node, node.directory, command)


def enable_forwarding(node: Node) -> None:
    redirects = {
        f"net.ipv4.conf.{interface}.{way}_redirects": 0
        for interface in ("all", *node.radios)
        for way in ("send", "accept")
    }
    node.set_sysctls({"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1, **redirects})
