"""A node loses its routes, and its state file is of no help."""

import json
import shutil
import socket
from pathlib import Path
from signal import SIGKILL

import pytest

from dsdvd.lab import mishaps, wait_for
from dsdvd.lab.peers import enable_forwarding
from dsdvd.linux.process import network_identity
from dsdvd.protocol.sequence import MASK, newer
from dsdvd.topology.generate import line, ring
from tests.faults.tools import assert_lossless, flowing, running, shown, status
from tests.mesh.test_stop import snapshot

RELEASED = Path(__file__).with_name("state-v1.json")  # Never edit it; add one for a new version.
FAST_CLASSIC = "update_interval = 0.5\nhold_time = 45"
SOON = 20  # Below the hold time, so that expiry cannot pass for recovery.


def state_file(node):
    return node.directory / "state" / "state.json"


def write_state(node, text):
    state_file(node).parent.mkdir(exist_ok=True)
    state_file(node).write_text(text)


def numbered(sequence, version=1):
    return json.dumps({"version": version, "sequence": {"ipv4": sequence}})


def mount_full(node):
    node.run("mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", state_file(node).parent)
    node.run("fallocate", "-l", "4096", state_file(node).with_name("filler"))


def mount_read_only(node):
    node.run("mount", "-o", "bind,ro", state_file(node).parent, state_file(node).parent)


# What happens to the disk, and the event and cause that the daemon should log.
DAMAGE = [
    (lambda node: shutil.rmtree(state_file(node).parent), None, None),
    (lambda node: write_state(node, '{"version": 1, "seq\0\0\0'), "state_ignored", ""),
    (lambda node: write_state(node, numbered(2, version=2)), "state_ignored", "version"),
    (mount_full, "state_not_saved", "No space left"),
    (mount_read_only, "state_not_saved", "Read-only"),
]


def count_loops(lab):
    """By default, a packet that comes back to its sender is dropped there uncounted."""
    for node in lab.nodes:
        node.set_sysctls({"net.ipv4.conf.all.accept_local": 1})
    return lambda: sum(map(expired_in_transit, lab.nodes))


def expired_in_transit(node):
    """With a TTL of 64 in a small mesh, only a loop makes a packet run out."""
    text = node.call(Path("/proc/thread-self/net/snmp").read_text)
    names, values = (row.split() for row in text.splitlines()[:2])
    return int(values[names.index("InHdrErrors")])


@pytest.mark.parametrize("profile", ["default", "classic"])
def test_a_rebooted_node_is_soon_reachable_with_no_loop_whatever_its_disk(make_lab, profile):
    lab = make_lab(ring(4))
    a, b, victim, d = lab.nodes
    loops = count_loops(lab)
    # Far above what a node without its state file starts from.
    write_state(victim, numbered(1_000_000))
    config = f'profile = "{profile}"\n' + FAST_CLASSIC * (profile == "classic")
    running(lab, config=config)
    flows = [flowing(lab, *ends) for ends in [(a, victim), (victim, a), (b, d), (d, b)]]
    for damage, event, cause in DAMAGE if profile == "default" else DAMAGE[:1]:
        known = shown(a, victim.address)["sequence"]
        victim.daemon.kill()
        victim.ip("link set wlan0 down", "link set wlan0 up")
        victim.daemon.socket_path.with_name("dsdvd.sock.state").unlink(missing_ok=True)
        damage(victim)
        victim.start(config=config)
        wait_for(
            lambda known=known: (
                newer(number := shown(a, victim.address)["sequence"], known) and number % 2 == 0
            ),
            "the far node to take a number from the new run",
            SOON,
        )
        lab.wait_routed(timeout=SOON)
        for flow in flows:
            flow.wait_delivering(3, timeout=SOON)
        if event:
            (record,) = victim.daemon.events(event)
            assert cause in record["cause"]
        assert bool(status(victim)["state_error"]) == (event == "state_not_saved")
    assert loops() == 0


def test_the_loop_detector_sees_a_loop(make_lab):
    lab = make_lab(line(2))
    loops = count_loops(lab)
    for node, other in (lab.nodes, reversed(lab.nodes)):
        enable_forwarding(node)
        node.ip(f"route add 10.0.0.9 via {other.address}")
    with lab.nodes[0].socket(socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", ("10.0.0.9", 9))
    wait_for(loops, "the packet to run out")


def test_sequence_numbers_wrap_under_traffic_with_no_write(make_lab):
    lab = make_lab(line(3))
    a, _, c = lab.nodes
    write_state(c, numbered(MASK - 11))
    running(lab, "--profile", "classic", config=FAST_CLASSIC)
    flow = flowing(lab, a, c)
    written = state_file(c).stat()
    wait_for(lambda: 4 <= shown(a, c.address)["sequence"] < 1000, "the number to wrap")
    assert_lossless(flow)
    assert state_file(c).stat().st_mtime_ns == written.st_mtime_ns


def test_faults_in_the_mesh_do_not_write_to_the_disk(make_lab):
    lab = running(make_lab(line(3)))
    a, b, c = lab.nodes
    written = state_file(b).stat().st_mtime_ns
    for mishap, node in [(mishaps.flap, b), (mishaps.reboot, a), (mishaps.flush, b)]:
        for _ in mishap(lab, node, lambda node: node.start()):
            pass
        flowing(lab, a, c).stop()
    assert state_file(b).stat().st_mtime_ns == written


def test_sysctls_are_restored_after_a_crash_on_a_read_only_disk(make_lab):
    node = make_lab(line(2)).nodes[0]
    write_state(node, numbered(2))
    mount_read_only(node)
    before = snapshot(node)
    node.start().stop(SIGKILL)
    assert snapshot(node) != before
    node.start().stop()
    assert snapshot(node) == before


@pytest.mark.parametrize("same_boot", [False, True])
def test_a_state_file_from_the_first_release_still_opens(make_lab, same_boot):
    node = make_lab(line(2), family="dual").nodes[0]
    text = RELEASED.read_text()
    if same_boot:
        text = text.replace(json.loads(text)["network"], node.call(network_identity))
    write_state(node, text)
    node.ip("route add 10.0.0.9 via 10.0.0.2 table 77 proto 170")
    node.start()
    assert [router["sequence"] for router in status(node)["routers"]] == [1234568, 7654320]
    node.daemon.stop()
    assert not node.daemon.events("state_ignored")
    assert node.sysctl("net.ipv4.neigh.wlan0.retrans_time_ms") == ("1200" if same_boot else "1000")
    assert bool(node.routes(table=77)) != same_boot
