"""Takes docs/images/top.png from a real mesh: python -m tests.ctl.picture (needs rsvg-convert)."""

import io
import re
import subprocess
import time
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

from dsdvd.lab import Lab, become_root
from dsdvd.topology.model import Link, Topology
from dsdvd.wire.keys import generate_key
from tests.ctl.served import DSDVCTL
from tests.ctl.terminal import Terminal

NAMES = ("house", "barn", "mast", "mill", "school", "pump", "gateway")
LINKS = (
    *(Link(0, 1), Link(0, 2, 0.05, 0.1), Link(0, 3, 0.25, 0.35)),
    *(Link(1, 4), Link(2, 4), Link(4, 6), Link(3, 5), Link(2, 5)),
)
WIDTH = 118
PICTURE = Path(__file__).parents[2] / "docs/images/top.png"


def capture():
    with Lab(Topology(NAMES, LINKS)) as lab, Terminal(lab.directory, WIDTH, 29) as terminal:
        house, *_, gateway = lab.nodes
        hosts, key = lab.directory / "hosts", lab.directory / "key"
        hosts.write_text("".join(f"{node.address} {node.name}\n" for node in lab.nodes))
        key.touch(0o600)
        key.write_text(generate_key())
        lab.start("--key-file", key, nodes=lab.nodes[:-1])
        gateway.start("--key-file", key, "--announce", "192.168.7.0/24")
        lab.wait_routed()
        flow = lab.flow(house, gateway)
        time.sleep(60)  # Long enough for the link estimates to mean something.
        terminal.run(DSDVCTL, "--socket", house.daemon.socket_path, "--hosts", hosts, "top")
        terminal.wait("Recent changes")
        lab.air.cut(*lab.path(house, gateway)[:2])
        terminal.wait("192.168.7.0/24 via", "2 up")
        flow.wait_delivering()
        time.sleep(2)
        return terminal.tmux("capture-pane", "-peN")


if __name__ == "__main__":
    become_root()
    console = Console(record=True, width=WIDTH, file=io.StringIO())
    console.print(Text.from_ansi(capture().rstrip()), no_wrap=True)
    svg = console.export_svg(title="dsdvctl top", theme=MONOKAI)
    svg = re.sub(r"@font-face {.*?}", "", svg, flags=re.DOTALL)
    svg = svg.replace("Fira Code", "DejaVu Sans Mono")
    # rsvg ignores textLength and trims spaces, either of which would shift the columns.
    svg = svg.replace("&#160;", " ").replace("<text ", '<text xml:space="preserve" ')
    svg = svg.replace("font-size: 20px", "font-size: 20px; letter-spacing: 0.16px")
    subprocess.run(["rsvg-convert", "--output", PICTURE], input=svg, text=True, check=True)
