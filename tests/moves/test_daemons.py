"""Real daemons, and the real command, root's helper and cell script. Only `iw` is a stand-in."""

import subprocess
from ipaddress import IPv4Interface
from itertools import pairwise
from pathlib import Path

from dsdvd.lab import Daemon, wait_for
from dsdvd.lab.namespaces import find_program
from dsdvd.lab.private import PrivateMesh
from dsdvd.moves.plan import RADIO_SOCKET
from dsdvd.protocol.addresses import parse_address
from dsdvd.setup.cell import Cell
from dsdvd.topology.generate import line
from tests import debian

_EQUIP = """
rm -rf /etc/dsdvd; mkdir /etc/dsdvd /run/radio; mount --bind "$1" /run/radio
echo 2412 >/run/radio/mhz; : >/run/radio/seen
install -D "$2" /usr/local/sbin/iw; touch /usr/lib/systemd/system/dsdvd.service
"""


class Radios:
    """A line of members. `broken` links work only on channel 1."""

    def __init__(self, lab):
        self.lab, self.mesh, self.broken, self.links = lab, PrivateMesh(lab), [], None
        for node in lab.nodes:
            self._equip(node)
        self.mesh.start(dict.fromkeys(lab.nodes, ""))
        lab.wait_routed()

    def _equip(self, node):
        debian.overlay(node)
        node.run("sh", "-ec", _EQUIP, "sh", node.directory, Path(__file__).with_name("iw"))
        cell = Cell(IPv4Interface(f"{node.address}/24"), "GB", "farm", 1)
        table = "".join(f"{key} = {value!r}\n" for key, value in cell.fields().items())
        folders = f"identity_dir = '{self.mesh.folder(node)}'\nstate_dir = '{node.directory}/state'"
        for path, text in {
            "dsdvd/dsdvd.toml": f"interfaces = ['wlan0']\n{folders}\n{self.mesh.config(node)}",
            "dsdvd/cells.toml": f"[wlan0]\n{table}",
            "systemd/system/dsdvd-cell-wlan0.service": cell.unit("wlan0", Path("/cell")),
        }.items():
            node.run("tee", f"/etc/{path}", input=text)
        serve = ["-EPATH", "--inetd", "--accept", "-l", RADIO_SOCKET, find_program("dsdvctl")]
        Daemon(node, node.directory, ["systemd-socket-activate", *serve, "channel", "--serve"])

    def on_air(self):
        """Each radio's channel. It also brings the links into line."""
        mhz = {node: int((node.directory / "mhz").read_text()) for node in self.lab.nodes}
        pairs = list(pairwise(self.lab.nodes))
        works = [pair for pair in pairs if pair not in self.broken or mhz[pair[0]] == 2412]
        if (links := [(a, b) for a, b in works if mhz[a] == mhz[b]]) != self.links:
            self.lab.air.set_links(links)
            self.links = links
        for node in self.lab.nodes:
            near = {mhz[other] for pair in pairs if node in pair for other in pair if other != node}
            (node.directory / "seen").write_text(" ".join(map(str, near)))
        return [(each - 2407) // 5 for each in mhz.values()]

    def saved(self):
        script = "sed -n 's/^channel = //p' /etc/dsdvd/cells.toml"
        return [int(node.run("sh", "-c", script).stdout) for node in self.lab.nodes]

    def move(self, *words):
        owner = self.lab.nodes[0]
        words = ["dsdvctl", "--socket", owner.daemon.socket_path, "channel", *words]
        command = owner.spawn(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        wait_for(lambda: self.on_air() and command.poll() is not None, "the command", 280, 0.2)
        return command.returncode, command.communicate()[0]


def test_a_mesh_moves_to_a_channel_that_all_may_use(make_lab):
    radios = Radios(lab := make_lab(line(3)))
    radios.mesh.owner.issue([parse_address("10.0.0.9")], "shed")

    status, said = radios.move(13, "--yes")
    assert status == 1 and "wlan0 may not start a cell on channel 13" in said, said
    assert radios.on_air() == [1, 1, 1]

    status, said = radios.move(6, "--yes")
    assert status == 0 and "Not heard:\n  10.0.0.9 (shed)" in said, said
    wait_for(lambda: radios.on_air() == radios.saved() == [6, 6, 6], "all to keep it", 200, 0.5)
    lab.wait_routed()
    assert (
        " 2437 " in lab.nodes[2].run("cat", "/etc/systemd/system/dsdvd-cell-wlan0.service").stdout
    )
