"""show, monitor, top, reload and metrics on a running mesh."""

import json
import socket
import subprocess

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line, ring
from tests.ctl.served import DSDVCTL
from tests.ctl.terminal import Terminal


def test_what_is_shown_is_what_the_kernel_has(make_lab):
    lab = make_lab(ring(4), family="dual")
    a, b, c, d = lab.nodes
    lab.start(nodes=[a, b, d])
    c.start("--announce", "192.0.2.0/24")

    def agrees():
        routes = a.daemon.show("routes")["routes"]
        shown = {one["destination"]: one["next_hop"] for one in routes if one["kernel"]}
        offered = a.route("192.0.2.0/24")
        kernel = a.next_hops(4) | a.next_hops(6) | {"192.0.2.0/24": offered and offered.via}
        return len(shown) == 7 and shown == kernel

    wait_for(agrees, "dsdvctl and the kernel to agree")

    def both_candidates():
        [route] = a.daemon.show("route", c.address)["routes"]
        return len(route["candidates"]) == 2 and route

    route = wait_for(both_candidates, "two candidates")
    assert {one["next_hop"] for one in route["candidates"]} == {b.address, d.address}
    assert [one["next_hop"] for one in route["candidates"] if one["chosen"]] == [route["next_hop"]]
    for words, expected in (
        ("route 192.0.2.7", f"offered by {c.address}"),
        ("neighbours", "100%"),
        ("interfaces", "10.0.0.1/24"),
        ("status", "wlan0 up"),
    ):
        assert expected in a.daemon.ctl("show", *words.split()).stdout

    lab.flow(a, c, rate=0, to="10.0.0.200").send(2)
    waiting = wait_for(lambda: a.daemon.show("queue")["destinations"], "packets in the queue")
    assert waiting[0]["destination"] == "10.0.0.200"


def test_monitor_follows_a_neighbour_and_ends_with_the_daemon(make_lab):
    a, b = make_lab(line(2)).nodes
    a.start()
    command = (DSDVCTL, "--socket", a.daemon.socket_path, "monitor", "--json")
    with a.spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as monitor:

        def read_until(*wanted):
            missing = set(wanted)
            while missing:
                event = json.loads(monitor.stdout.readline())
                missing.discard((event["type"], event.get("change")))

        try:
            read_until(("subscribed", None))
            b.start()
            read_until(("neighbor", "up"), ("route", "added"))
            b.daemon.stop()
            read_until(("neighbor", "down"), ("route", "removed"))
            assert a.daemon.stop() == 0
            assert monitor.communicate(timeout=60)[1] == "dsdvctl: dsdvd has stopped\n"
        finally:
            monitor.kill()
    assert monitor.returncode == 3


def test_metrics_are_off_until_asked_for_and_then_on_loopback(make_lab):
    node = make_lab(line(2)).nodes[0]
    daemon = node.start(config="")

    def listening():
        return [row.split()[3] for row in node.run("ss", "-Htln").stdout.splitlines()]

    assert listening() == []
    daemon.config_path.write_text("[metrics]\nlisen = 9669")
    refused = daemon.ctl("reload", check=False)
    assert refused.returncode == 1 and "did you mean 'listen'" in refused.stderr
    daemon.stop()
    node.start(config="[metrics]\nlisten = 9669")
    assert listening() == ["127.0.0.1:9669"]
    with node.socket(socket.SOCK_STREAM) as client:
        client.connect(("127.0.0.1", 9669))
        client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        assert b'dsdvd_interface_up{interface="wlan0"} 1.0' in client.makefile("rb").read()


def test_top_in_a_terminal(make_lab, path):
    lab = make_lab(line(4))
    a, *_, d = lab.nodes
    lab.start()
    with Terminal(path.parent, 140, 40) as terminal:
        terminal.run(DSDVCTL, "--socket", a.daemon.socket_path, "top", "-n")
        terminal.wait("Neighbours: 1 up", "3 routes in the kernel", "SETTLING", "██████████")

        terminal.resize(50, 11)
        terminal.wait("showing 1-2 of 4", "Recent changes", absent=["SETTLING"])
        terminal.press("End")
        terminal.wait("showing 3-4 of 4")
        terminal.resize(8, 2)
        terminal.wait("dsdvd", absent=["Routes"])

        terminal.resize(100, 30)
        d.daemon.stop()
        terminal.wait(f"removed {d.address}", "2 routes in the kernel")
        a.daemon.stop()
        terminal.wait("dsdvd is not running", absent=["Neighbours"])
        a.start()
        terminal.wait("Neighbours: 1 up")

        terminal.press("C-z")
        terminal.wait("Stopped", absent=["Neighbours"])
        terminal.run("fg")
        terminal.wait("Neighbours: 1 up")
        terminal.press("q")
        terminal.wait("prompt>", absent=["Neighbours"])
        terminal.press("echo status $?", "Enter")
        terminal.wait("echo status", "status 0", absent=["Traceback"])
