"""Routing comes first: whatever else fails, fails alone, is shown and catches up."""

import json
import os
import re
import select
import socket
import sys
from pathlib import Path
from signal import SIGHUP

import pytest

from dsdvd.client.control import Client
from dsdvd.lab import wait_for
from dsdvd.lab.throttle import Throttle
from dsdvd.protocol.addresses import parse_address
from dsdvd.topology.generate import line
from dsdvd.wire import survey
from tests.faults.tools import ask, assert_lossless, flowing, running, status
from tools.bench.feeder import Feeder


def failing(node):
    return {failure["part"]: failure["cause"] for failure in status(node)["failing"]}


def reload(node, config):
    node.daemon.config_path.write_text(config)
    return node.daemon.ctl("reload")


def inside(node, path):
    """A path under the node's own mounts."""
    return Path(f"/proc/{node.daemon.pid}/root{path}")


def patched(lab, code):
    """A dsdvd that runs `code` first."""
    program = lab.directory / "dsdvd"
    main = "from dsdvd.daemon.main import main\nsys.exit(main())"
    program.write_text(f"#!{sys.executable}\nimport sys\n{code}\n{main}\n")
    program.chmod(0o755)
    program.with_name("dsdvctl").symlink_to(Path(sys.executable).with_name("dsdvctl"))
    return program


def test_a_reload_while_a_lookup_hangs_does_not_end_routing(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.wire((a, "eth0", "192.0.2.1/24"), (lab.add_host("router"), "eth0", "192.0.2.2/24"))
    a.ip("route add default via 192.0.2.2")
    (resolver := lab.directory / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    a.run("mount", "--bind", resolver, "/etc/resolv.conf")
    with a.socket() as silent:
        silent.bind(("127.0.0.1", 53))
        silent.settimeout(30)
        running(lab, config="")
        flow = flowing(lab, b, a)
        for name in ("first", "second"):
            reload(a, f'announce_default = "if-uplink"\nuplink_check = ["{name}.test:80"]')
            while name.encode() not in silent.recv(512):
                pass
    assert_lossless(flow)
    assert a.daemon.running


def test_files_catch_up_when_the_disk_has_room_again(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    (disk := lab.directory / "disk").mkdir()
    a.run("mount", "-t", "tmpfs", "-o", "size=16k", "tmpfs", disk)
    a.run("fallocate", "-l", "16k", disk / "filler")
    a.start(config=f'name = "a"\nresolver_dir = "{disk}"')
    b.start(config='name = "barn"')
    wait_for(lambda: "No space" in failing(a).get("resolver files", ""), "the failure to show")
    assert "resolver files" in a.daemon.ctl("show", "status").stdout
    findings = json.loads(a.daemon.ctl("doctor", "--json", "--listen", 0, check=False).stdout)
    assert any("No space" in finding["message"] for finding in findings["findings"])
    assert "barn" in a.daemon.ctl("show", "nodes").stdout

    inside(a, disk / "filler").unlink()
    wait_for(lambda: not failing(a), "the failure to pass")
    assert "barn.mesh" in inside(a, disk / "hosts" / "mesh").read_text()
    assert inside(a, disk / "resolv.conf").exists()


def test_a_reload_says_what_did_not_take_effect(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.start(config="", executable=patched(lab, "sys.modules['prometheus_client'] = None"))
    b.start(config="")
    metrics = '[metrics]\nlisten = "127.0.0.1:9100"'
    said = reload(a, metrics)
    assert "not all of it took effect" in said.stdout
    assert "metrics: prometheus-client is missing" in said.stderr
    assert not reload(a, "").stderr

    with b.socket(socket.SOCK_STREAM) as rival:
        rival.bind(("127.0.0.1", 9100))
        rival.listen()
        assert "already in use" in reload(b, metrics).stderr
    wait_for(lambda: not failing(b), "the metrics to start by themselves")
    with b.socket(socket.SOCK_STREAM) as client:
        client.connect(("127.0.0.1", 9100))
    assert "resolver files: " in reload(b, 'resolver_dir = "/proc/none"').stderr


def test_a_reload_names_what_the_host_would_not_give(make_lab):
    node = make_lab(line(2)).nodes[0]
    node.hide_tun()
    node.start(config='interfaces = ["wlan0"]\nqueue = false', interfaces=[])
    assert not reload(node, 'interfaces = ["wlan0"]\nqueue = false').stderr
    with node.socket() as rival:
        reload(node, 'interfaces = ["wlan0"]\nqueue = false\nanswer_questions = false')
        rival.bind(("", survey.PORT))
        node.run("mount", "--bind", "-o", "ro", "/proc/sys/net", "/proc/sys/net")
        config = 'interfaces = ["wlan0", "wlan9"]\nipv6 = true\nkernel_table = 77'
        node.daemon.config_path.write_text(config)
        parts = {failure["part"] for failure in ask(node, "reload").result["failing"]}
    assert parts == {"interface wlan9", "queue", "questions", "sysctls", "relaying", "kernel_table"}
    wait_for(lambda: not failing(node), "the questions' port to be taken up")


@pytest.mark.parametrize("kind", ["pipe", "journal", "terminal"])
def test_a_log_that_nobody_reads_loses_lines_and_counts_them(make_lab, kind):
    lab = make_lab(line(2), addressing="/32")
    node, other = lab.nodes
    ends = {"pipe": os.pipe, "terminal": os.openpty}.get(kind)
    reader, writer = ends() if ends else (end.detach() for end in socket.socketpair())
    path = node.directory / "dsdvd.sock"
    options = ["--socket", path, "--state-dir", node.directory, "--log-level", "debug"]
    daemon = node.spawn("dsdvd", *options, "wlan0", stderr=writer)
    with Feeder(other) as feeder, open(reader, "rb", 0) as log, open(writer, "wb"):
        wait_for(lambda: node.route(other), "a route")
        feeder.offer(parse_address("10.64.0.0") + n for n in range(2500))
        wait_for(lambda: len(node.next_hops()) > 2500, "every route, each with its line", 30)
        assert Client(str(path)).ask("status").result["counters"]["log_lines_dropped"] > 0
        text = b""
        while not re.search(rb"log_lines_dropped count=[1-9]", text):
            assert select.select([log], [], [], 30)[0]
            text += log.read(1 << 16)
        daemon.terminate()
        assert daemon.wait(30) == 0


STALLED_DISK = """
import os, time
fsync = os.fsync
def stall(fd):
    while os.path.exists("{0}"):
        open("{0}.met", "w").close()
        time.sleep(0.05)
    fsync(fd)
os.fsync = stall
"""


def test_routing_goes_on_while_the_disk_stalls(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    stall, saved = lab.directory / "stall", a.directory / "state" / "state.json"
    a.start(config="", executable=patched(lab, STALLED_DISK.format(stall)))
    stall.touch()
    reload(a, "kernel_protocol = 170")
    wait_for(stall.with_suffix(".met").exists, "a write to stall")
    a.daemon.config_path.unlink()
    os.mkfifo(a.daemon.config_path)  # Reading it hangs too.
    a.daemon.signal(SIGHUP)
    b.start()
    lab.wait_routed()
    assert [254, 170] not in json.loads(saved.read_text())["routes"]
    stall.unlink()
    wait_for(lambda: [254, 170] in json.loads(saved.read_text())["routes"], "the write to end")
    assert a.daemon.stop() == 0


def test_a_slow_node_passes_on_news_while_a_reload_moves_a_large_table(make_lab):
    lab = make_lab(line(4), addressing="/32")
    far, slow, leaver, witness = lab.nodes
    lab.air.cut(leaver, witness)
    lab.air.link(slow, witness)
    others = 'mesh_prefix = "10.0.0.0/16"'  # They take none of the large table.
    lab.start(nodes=[leaver, witness], config=others)
    slow.start(config=(cable := "[interface.wlan0]\nbitrate = 1000"))
    with Feeder(far) as feeder:
        feeder.offer(parse_address("10.64.0.0") + n for n in range(4000))
        wait_for(lambda: len(slow.next_hops()) == 4003 and witness.route(leaver), "every route")
        with Throttle([slow.daemon], 0.04):
            slow.daemon.config_path.write_text(f"kernel_metric = 99\n{cable}")
            slow.daemon.signal(SIGHUP)
            wait_for(lambda: slow.ip("route show metric 99"), "the move to begin")
            leaver.daemon.stop()
            wait_for(lambda: leaver.address not in witness.next_hops(), "the retraction")
            assert slow.ip("route show metric 2048")
        wait_for(lambda: not slow.ip("route show metric 2048"), "the move to end")
        assert len(slow.next_hops()) == 4002
