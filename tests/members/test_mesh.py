"""Real daemons that spread the owner's settings, and change their routing key."""

from dsdvd.client.control import Client
from dsdvd.lab import wait_for
from dsdvd.lab.private import PrivateMesh
from dsdvd.topology.generate import line


def members(node, wait=0):
    return Client(str(node.daemon.socket_path), 120).ask("members", wait=wait)


def test_an_expulsion_reaches_all_but_the_expelled(make_lab):
    lab = make_lab(line(4))
    mesh = PrivateMesh(lab)
    lab.start(configs={node: mesh.config(node) for node in lab.nodes})
    wait_for(lambda: members(lab.nodes[3]).result["number"] == 4, "the settings", 90)
    mesh.expel(lab.nodes[3])
    wait_for(lambda: members(lab.nodes[2]).result["number"] == 5, "the news", 90)
    assert members(lab.nodes[3], 30).result["number"] == 4
