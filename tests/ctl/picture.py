"""Takes docs/images/map.png and top.png from a real mesh: python -m tests.ctl.picture.

It needs Chromium. The manual's sample output comes from the same mesh.
"""

import io
import math
import re
import time
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

from dsdvd.lab import Lab, become_root, wait_for
from dsdvd.topology.model import Link, Topology
from dsdvd.wire.keys import generate_key
from tests.ctl.map.picture import screenshot
from tests.ctl.served import DSDVCTL
from tests.ctl.terminal import Terminal
from tests.gateway.networks import add_uplink, start_each

NAMES = (
    *("house", "barn", "mast", "mill", "school", "pump"),
    *("office", "orchard", "pond", "dairy", "shed", "pi3"),
)
# The shares of broadcasts that are lost, there and back.
LOSSES = {
    "house barn": (0, 0),
    "house mast": (0.05, 0.05),
    "house mill": (0.3, 0.4),
    "barn mast": (0, 0),
    "barn school": (0, 0),
    "barn dairy": (0, 0),
    "mast school": (0, 0),
    "mast pump": (0, 0),
    "mill pump": (0, 0),
    "mill shed": (0.15, 0.15),
    "dairy shed": (0, 0),
    "school office": (0, 0),
    "school pi3": (0.15, 0.15),
    "office pi3": (0, 0),
    "pump orchard": (0.3, 0.1),
    "orchard pond": (0, 0),
}
FARM = Topology(
    NAMES, [Link(*map(NAMES.index, ends.split()), *lost) for ends, lost in LOSSES.items()]
)
WIDTH = 118
IMAGES = Path(__file__).parents[2] / "docs/images"


def start_farm(lab):
    """The office is the gateway, and offers its LAN."""
    key, office = lab.directory / "mesh.key", lab.nodes[NAMES.index("office")]
    key.touch(0o600)
    key.write_text(generate_key())
    add_uplink(lab, office)
    lab.wire((office, "lan0", "192.168.7.1/24"))
    common = f'key_file = "{key}"\naccept_default = true\n'
    offers = 'announce = "192.168.7.0/24"\nannounce_default = "if-uplink"\n'
    start_each({node: common + offers * (node is office) for node in lab.nodes})
    lab.wait_routed()
    return common


def lose_a_rover(lab, config):
    house, rover = lab.nodes[0], lab.add_host("rover")
    lab.air.attach(rover, "wlan0", "10.0.0.13/24")
    lab.air.link(rover, lab.nodes[NAMES.index("dairy")])
    rover.start(config=config)
    wait_for(lambda: "rover" in house.daemon.ctl("show", "nodes").stdout, "the rover's name")
    time.sleep(20)
    rover.daemon.kill()


def take_map(lab):
    page = lab.directory / "mesh.html"
    lab.nodes[0].daemon.ctl("--hosts", "/dev/null", "map", "--output", page)
    screenshot(page, IMAGES / "map.png", size=(1200, 680), scale=1.5)


def capture_top(lab):
    house, office = lab.nodes[0], lab.nodes[NAMES.index("office")]
    with Terminal(lab.directory, WIDTH, 38) as terminal:
        flow = lab.flow(house, office)
        flow.wait_delivering(150)
        terminal.run(DSDVCTL, "--socket", house.daemon.socket_path, "--hosts", "/dev/null", "top")
        terminal.wait("Recent changes", "orchard")
        lab.air.cut(*lab.path(house, office)[:2])
        terminal.wait("2 up")
        flow.wait_delivering()
        time.sleep(2)
        return terminal.tmux("capture-pane", "-peN")


def take_top(lab):
    console = Console(record=True, width=WIDTH, file=io.StringIO())
    console.print(Text.from_ansi(capture_top(lab).rstrip()), no_wrap=True)
    svg = console.export_svg(title="dsdvctl top", theme=MONOKAI)
    svg = re.sub(r"@font-face {.*?}", "", svg, flags=re.DOTALL)
    svg = svg.replace("Fira Code", "DejaVu Sans Mono")
    page = lab.directory / "top.html"
    page.write_text(f'<meta charset="utf-8"><body data-drawn="yes" style="margin: 0">{svg}')
    size = map(float, re.search(r'viewBox="0 0 (\S+) (\S+)"', svg).groups())
    screenshot(page, IMAGES / "top.png", size=tuple(map(math.ceil, size)))


if __name__ == "__main__":
    become_root()
    with Lab(FARM) as lab:
        lose_a_rover(lab, start_farm(lab))
        time.sleep(90)  # Long enough for the link estimates to mean something.
        take_map(lab)
        take_top(lab)
