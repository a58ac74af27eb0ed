"""Whatever fails beside routing fails alone, is shown, and catches up."""

import json
import socket
import sys
from pathlib import Path

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from tests.faults.tools import assert_lossless, flowing, running, status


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
