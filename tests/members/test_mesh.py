"""Real daemons that spread the owner's settings, and change their routing key."""

import json
import shutil

from dsdvd.client.control import Client
from dsdvd.lab import wait_for
from dsdvd.lab.private import PrivateMesh
from dsdvd.protocol.addresses import parse_address
from dsdvd.topology.generate import line
from dsdvd.topology.model import Link, Topology

TIME = 120


def ask(node, command, **arguments):
    return Client(str(node.daemon.socket_path), 2 * TIME).ask(command, **arguments)


def expelled(node):
    return {item["identity"] for item in ask(node, "members").items if item["expelled"]}


def keys(node):
    return ask(node, "status").result["key_fingerprints"]


def roll(node):
    return {item["identity"]: item for item in ask(node, "members", wait=TIME).items}


def start(lab, mesh, *nodes):
    configs = {node: mesh.config(node) + "hello_interval = 0.5\n" for node in nodes}
    lab.start(nodes=nodes, configs=configs)


def wait_for_one_new_key(*nodes):
    wait_for(lambda: all(n.daemon.events("routing_key_changed") for n in nodes), "new keys", TIME)


def test_a_member_that_was_off_catches_up_and_the_expelled_node_cannot(make_lab):
    """The thief is in range of both the relay and the node that was off."""
    links = [Link(0, 1), Link(1, 2), Link(1, 3), Link(2, 3)]
    topology = Topology(["owner", "relay", "off", "stolen"], links)
    lab = make_lab(topology)
    mesh, (owner, relay, off, stolen) = PrivateMesh(lab), lab.nodes
    unused = mesh.owner.issue([parse_address("10.0.0.99")], "shed").check().identity
    gone = {mesh.identity(stolen), unused}
    start(lab, mesh, owner, relay, stolen)
    lab.wait_routed([owner, relay, stolen], timeout=TIME)
    wait_for(lambda: len(ask(stolen, "members").items) == 5, "the settings to spread", TIME)
    stolen.daemon.stop()

    done = owner.daemon.ctl("expel", stolen.address, "shed", "--wait", TIME, "--json", timeout=200)
    report = {item["identity"]: item for item in json.loads(done.stdout)["members"]}
    assert {identity for identity, item in report.items() if item["expelled"]} == gone
    assert report[mesh.identity(off)]["reason"] == "no-route"
    wait_for_one_new_key(owner, relay)
    wait_for(lambda: roll(owner)[mesh.identity(relay)]["current"], "the report", TIME)

    start(lab, mesh, off)
    lab.wait_routed([owner, relay, off], timeout=TIME)
    assert expelled(off) == gone
    wait_for_one_new_key(off)

    start(lab, mesh, stolen)

    def refused(node):
        return ask(node, "neighbors").result["rejected"]

    wait_for(lambda: len(refused(stolen)) == 2, "the thief to hear only another key", TIME)
    wait_for(lambda: stolen.daemon.events("shut_out"), "the thief to try, and be told", TIME)
    assert not expelled(stolen) and not (stolen.daemon.state_directory / "routing.key").exists()
    wait_for(lambda: stolen.address not in relay.next_hops(), "no route to the thief", TIME)

    relay.daemon.stop()  # It must come back, and never with the old key, whatever its config.
    relay.start(config="a typo")
    assert keys(relay) == keys(owner)
    (failure,) = wait_for(lambda: relay.daemon.events("config_refused"), "a complaint", TIME)
    assert "last good copy" in failure["cure"]
    assert "not reloaded" in relay.daemon.ctl("reload", check=False).stderr
    assert expelled(relay) == gone and not relay.daemon.events("routing_key_changed")


def test_owners_who_were_apart_agree_on_a_third_key(make_lab):
    lab = make_lab(line(3), family="ipv6", addressing="/32")
    first, second, other = lab.nodes
    mesh = PrivateMesh(lab, [first, second])
    PrivateMesh(lab, [other])
    shutil.copy(first.directory / "mesh.key", other.directory)  # So it routes, as if moving over.
    start(lab, mesh, *lab.nodes)
    lab.wait_routed(timeout=TIME)
    stranger = {"address": other.address, "error": "its certificate is not from this mesh's owner"}
    wait_for(
        lambda: stranger in ask(second, "members", wait=TIME).result["outsiders"], "a refusal", TIME
    )

    backup = first.daemon.ctl("owner", "backup").stdout
    second.daemon.ctl("owner", "restore", input=backup)
    lab.air.cut(first, second)
    mesh.owner.expel(["4" * 16])
    mesh.owner_at(second).expel(["5" * 16])
    for node in (first, second):
        ask(node, "members")
    wait_for_one_new_key(first, second)
    apart = keys(first), keys(second)
    assert apart[0] != apart[1]

    lab.air.link(first, second)
    wait_for(lambda: len(one := keys(first)) == 1 and one == keys(second), "one key", TIME)
    assert keys(first) not in apart
    lab.wait_routed([first, second], timeout=TIME)
    assert "has held the owner's key" in first.daemon.ctl("expel", second.address).stderr
