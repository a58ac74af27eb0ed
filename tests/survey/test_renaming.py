"""Names are right soon after nodes meet, whatever happened while they were apart."""

import shutil
import signal
import time

from dsdvd.lab import wait_for
from dsdvd.topology.model import Link, Topology
from tests import released
from tests.faults.tools import counter
from tests.gateway.networks import reload, start_each

SERVING = 'resolver_dir = "dns"\n'
SOON = 45  # The daily question cannot pass for a cure.


def served(node):
    path = node.directory / "dns/hosts/mesh"
    return dict(line.split() for line in path.read_text().splitlines()) if path.exists() else {}


def wait_served(node, names):
    wanted = {address: f"{name}.mesh" for address, name in names.items()}
    wait_for(lambda: served(node) == wanted, f"{node} to serve {wanted}", SOON)


def wait_saved(node, text):
    path = node.daemon.state_directory / "names.json"
    wait_for(lambda: path.exists() and text in path.read_text(), f"{node} to save its names")


def test_what_changed_out_of_range_is_learnt_on_meeting(make_lab):
    names = ["far", "hub", "renamed", "replaced", "shrunk", "old"]
    lab = make_lab(Topology(names, [Link(1, n) for n in (0, 2, 3, 4, 5)]))
    far, hub, renamed, replaced, shrunk, old = lab.nodes
    shrunk.ip("address add 10.0.0.99/24 dev wlan0")
    start_each({far: SERVING, hub: "", renamed: SERVING, replaced: SERVING, shrunk: SERVING})
    old.start(config=SERVING, executable=released.executable("1.1.0"))
    expected = {node.address: node.name for node in lab.nodes}
    wait_served(far, expected | {"10.0.0.99": "shrunk"})
    wait_saved(old, "far")

    lab.air.cut(far, hub)
    wait_for(lambda: not far.ping(hub, 0.2) and not far.next_hops(), "far to lose the others")
    parted_at = time.monotonic()
    reload(renamed, SERVING + 'name = "mill"')
    wait_saved(renamed, "mill")
    renamed.daemon.stop()
    renamed.start(config=SERVING + 'name = "mill"')
    replaced.daemon.stop()
    shutil.rmtree(replaced.daemon.state_directory)
    replaced.start(config='name = "spare"')  # It serves no names, so it asks nobody.
    shrunk.ip("address del 10.0.0.99/24 dev wlan0")
    old.daemon.stop()
    old.start(config='name = "older"', executable=released.executable("1.1.0"))
    wait_for(lambda: time.monotonic() > parted_at + 5, "an absence longer than any repair")

    lab.air.link(far, hub)
    expected |= {renamed.address: "mill", replaced.address: "spare", old.address: "older"}
    wait_served(far, expected)
    assert counter(far, "questions_asked") <= 2 * 2 * 6 + 2 * 4  # Twice each, and one silent.


def test_a_node_that_serves_no_names_corrects_its_own_across_a_restart_and_an_upgrade(make_lab):
    lab = make_lab(Topology(["old", "plain", "upgraded"], [Link(0, 1), Link(1, 2)]))
    old, plain, upgraded = lab.nodes
    plain.start()
    for node in (old, upgraded):
        node.start(config=SERVING, executable=released.executable("1.1.0"))
    expected = {node.address: node.name for node in lab.nodes}
    for node in (old, upgraded):
        wait_served(node, expected)
    wait_saved(upgraded, "plain")
    wait_saved(upgraded, '"old"')

    # No route is lost in these restarts, so only the node itself can know.
    plain.daemon.stop(signal.SIGUSR2)
    upgraded.daemon.stop(signal.SIGUSR2)
    shutil.rmtree(upgraded.directory / "dns")
    upgraded.start(config=SERVING)
    wait_served(upgraded, expected)  # From the file of release 1.1.0, since plain is down.
    plain.start(config='name = "pump"')
    expected[plain.address] = "pump"
    for node in (old, upgraded):
        wait_served(node, expected)

    plain.daemon.stop(signal.SIGUSR2)
    upgraded.daemon.stop(signal.SIGUSR2)
    shutil.rmtree(upgraded.directory / "dns")
    upgraded.start(config=SERVING, executable=released.executable("1.1.0"))
    wait_served(upgraded, expected)
