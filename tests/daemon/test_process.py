"""The daemon as a process: refusing to start, and talking to systemd."""

import os
import socket
from signal import SIGHUP

from dsdvd.lab.namespaces import find_program
from dsdvd.topology.generate import line

DSDVD = find_program("dsdvd")


def refusal(node, *command):
    result = node.run(*command, check=False)
    assert result.returncode == 1
    (message,) = result.stderr.splitlines()
    return message


def test_a_daemon_that_cannot_run_says_why_in_one_line_and_harms_nothing(make_lab, tmp_path):
    a, b = make_lab(line(2)).nodes
    first = a.start()
    own = ["--socket", tmp_path / "s", "--state-dir", tmp_path, "wlan0"]
    assert "already running" in refusal(a, DSDVD, *own)
    assert "--socket" in refusal(b, DSDVD, *own, "--socket", first.socket_path)
    unprivileged = ["setpriv", "--bounding-set", "-net_admin", "--inh-caps", "-all"]
    assert "CAP_NET_ADMIN" in refusal(b, *unprivileged, DSDVD, *own)
    with b.socket() as squatter:
        squatter.bind(("", 26269))
        assert "UDP port 26269" in refusal(b, DSDVD, *own)
    assert b.sysctl("net.ipv4.conf.wlan0.forwarding") == "0"
    assert first.show("status")["pid"]


def test_systemd_is_told_of_each_stage_and_the_watchdog_is_fed(make_lab, tmp_path):
    node = make_lab(line(2)).nodes[0]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)

        def expect(assignment):
            while assignment not in (message := systemd.recv(4096).decode()):
                assert message == "WATCHDOG=1"
            return message

        variables = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "1500000"}
        daemon = node.start(config="", env=os.environ | variables, wait=False)
        expect("READY=1")
        expect("WATCHDOG=1")
        daemon.config_path.write_text("colour = 1")
        daemon.signal(SIGHUP)
        assert "MONOTONIC_USEC=" in expect("RELOADING=1")
        assert "unknown key 'colour'" in expect("READY=1")
        assert daemon.stop() == 0
        expect("STOPPING=1")


def test_the_daemon_loads_nothing_that_only_the_tools_need(make_lab):
    node = make_lab(line(2)).nodes[0]
    log = node.start(env=os.environ | {"PYTHONVERBOSE": "1"}).log()
    assert "import 'pyroute2.netlink'" in log
    assert not [name for name in ("rich", "prometheus_client") if f"import '{name}'" in log]
