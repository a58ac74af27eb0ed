"""dsdvctl's output and its manners, against a real control server."""

import asyncio
import dataclasses
import json
import os
import re
import signal
import socket
import stat
import subprocess
import time

import pytest

from dsdvd import __version__
from dsdvd.client.control import Client, CommandError
from dsdvd.client.names import Names
from dsdvd.client.wording import duration
from dsdvd.ctl.main import main
from dsdvd.daemon.views import Duplicate, InterfaceChanged, KernelView, Rejection
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import NextHop
from dsdvd.wire.keys import parse_keys
from tests.ctl.served import DSDVCTL, OWN, until
from tests.doctor.diagnosis import POWERLESS


@pytest.fixture(autouse=True)
def small_mesh(daemon):
    daemon.learn("10.0.0.10", ["10.0.0.100"])
    daemon.learn("10.0.0.2", ["10.0.0.9", "10.0.0.20"])


def spawn(path, *arguments, stdout=subprocess.PIPE):
    return asyncio.create_subprocess_exec(
        DSDVCTL, "--socket", path, *arguments, stdout=stdout, stderr=subprocess.PIPE
    )


async def test_routes_are_sorted_aligned_and_never_cut(ctl, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    text = await ctl("show", "routes")
    heading, *rows = text.splitlines()
    assert [row.split()[0].split(".")[3] for row in rows] == ["1", "2", "9", "10", "20", "100"]
    assert rows[2].split()[:6] == ["10.0.0.9", "10.0.0.2", "wlan0", "2", "2.00", "2"]
    assert {row.index("installed") for row in rows[1:]} == {heading.index("KERNEL")}
    assert text.isascii() and "\x1b" not in text


async def test_a_route_that_the_kernel_refused_is_never_shown_as_working(ctl, daemon):
    daemon.kernel[parse_address("10.0.0.9")] = KernelView("refused", "File exists")
    assert re.search(r"^10.0.0.9 .* refused +File exists$", await ctl("show", "routes"), re.M)
    assert "refused: File exists" in await ctl("show", "route", "10.0.0.9")
    assert "4 installed, 1 refused" in await ctl("show", "status")
    assert "10.0.0.9/32" not in await ctl("show", "routes", "--netjson")
    assert re.search("not in the kernel\n.*10.0.0.9", await ctl("show", "routes", "--tree"))


async def test_the_tree_groups_by_next_hop(ctl):
    assert (await ctl("show", "routes", "--tree")).splitlines() == [
        "10.0.0.1",
        "├── via 10.0.0.2 on wlan0",
        "│   ├── 10.0.0.2  1 hop, cost 1.00",
        "│   ├── 10.0.0.9  2 hops, cost 2.00",
        "│   └── 10.0.0.20  2 hops, cost 2.00",
        "└── via 10.0.0.10 on wlan0",
        "    ├── 10.0.0.10  1 hop, cost 1.00",
        "    └── 10.0.0.100  2 hops, cost 2.00",
    ]


async def test_netjson(ctl):
    document = json.loads(await ctl("show", "routes", "--netjson"))
    routes = document.pop("routes")
    assert document == {
        "type": "NetworkRoutes",
        "protocol": "DSDV",
        "version": __version__,
        "metric": "hops",
        "router_id": "10.0.0.1",
    }
    assert len(routes) == 5
    assert routes[1] == {
        "destination": "10.0.0.9/32",
        "next": "10.0.0.2",
        "device": "wlan0",
        "cost": 2,
        "cost_text": "2 hops",
    }


async def test_names_come_from_the_hosts_file_and_stay_text(ctl, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("10.0.0.9 barn # old\n10.0.0.2 [red]\x1b[2Jroof\n")
    text = await ctl("show", "routes", "--hosts", hosts)
    assert "barn" in text and r"[red]\x1b[2Jroof" in text and "\x1b" not in text
    assert "barn" not in await ctl("show", "routes", "--hosts", hosts, "-n")
    assert "10.0.0.9 (barn)" in await ctl("show", "route", "BARN", "--hosts", hosts)
    assert "neither an IP address nor" in await ctl("show", "route", "shed", status=1)
    assert "cannot read" in await ctl("show", "routes", "--hosts", tmp_path / "none", status=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_hosts_files_as_people_save_them(tmp_path, encoding):
    hosts = tmp_path / "hosts"
    text = "10.0.0.2\troof alias\r\njunk\r\nFD00:0::2 roof6\r\n10.0.0.2 later\r\n#10.0.0.3 x\r\n"
    hosts.write_bytes(text.encode(encoding))
    names = Names.load(hosts)
    assert [names.get(at) for at in ("10.0.0.2", "fd00::2", "10.0.0.3")] == ["roof", "roof6", None]


async def test_neighbours_include_rejected_senders_and_duplicates(ctl, daemon):
    stranger, now = NextHop("wlan0", parse_address("10.0.0.66")), time.monotonic()
    daemon.rejected[stranger] = Rejection("wrong-key", 3, now)
    daemon.tolerated[stranger._replace(interface="eth0")] = Rejection("unsigned", 1, now)
    daemon.duplicates[OWN] = Duplicate(True, now)
    assert "rejected on wlan0" in await ctl("show", "route", "10.0.0.66")
    for spelling in ("neighbors", "neighbours"):
        text = await ctl("show", spelling)
        assert re.search(r"^10.0.0.2 +wlan0 +up", text, re.M)
        assert re.search(r"^10.0.0.66 +wlan0 +3 .*wrong-key", text, re.M)
        assert re.search(r"^TOLERATED .*\n10.0.0.66 +eth0 .*unsigned", text, re.M)
        assert "10.0.0.1 is used by this node and another" in text


async def test_the_queue_and_an_unknown_address(ctl, daemon):
    for _ in range(2):
        daemon.queue.add(parse_address("10.0.0.77"), b"x", 100, time.monotonic())
    assert re.search(r"^10.0.0.77 +2 +200 ", await ctl("show", "queue"), re.M)
    text = await ctl("show", "route", "10.0.0.77")
    assert "no route to 10.0.0.77" in text and "2 packets" in text
    assert "no route to fd00::1" in await ctl("show", "route", "fd00::1")
    daemon.queue_off = "no TUN device"
    assert "off: no TUN device" in await ctl("show", "queue")


@pytest.mark.parametrize("words", [["--json", "show", "status"], ["show", "--json", "status"]])
async def test_shared_options_work_in_any_place(ctl, words):
    assert json.loads(await ctl(*words))["pid"] == os.getpid()


async def test_keys_are_shown_by_fingerprint_only(ctl, daemon):
    [key] = parse_keys(b"ab" * 32)
    daemon.config = dataclasses.replace(daemon.config, keys=(key,))
    for form in ([], ["--json"]):
        text = await ctl("show", "status", *form)
        assert key.fingerprint in text and "abab" not in text


async def test_a_refused_reload_gives_the_reason(ctl, daemon):
    await ctl("reload")
    assert daemon.counters["reloads"] == 1
    daemon.reload_error = "unknown key 'x'"
    assert await ctl("reload", status=1) == "dsdvctl: not reloaded: unknown key 'x'\n"


@pytest.mark.parametrize("command", [["show", "routes"], ["reload"], ["monitor"]])
@pytest.mark.parametrize("stale", [False, True])
def test_it_says_when_the_daemon_is_not_running(path, capsys, command, stale):
    if stale:
        with socket.socket(socket.AF_UNIX) as crashed:
            crashed.bind(str(path))
    assert main(["--socket", str(path), *command]) == 3
    assert "dsdvd is not running" in capsys.readouterr().err


async def test_it_says_when_permission_is_lacking(server, path):
    path.chmod(0o060)
    command = [*POWERLESS * (os.geteuid() == 0), DSDVCTL, "--socket", path, "show", "status"]
    result = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
    assert result.returncode == 4
    assert "no permission" in result.stderr and "use sudo" in result.stderr


def test_a_frozen_daemon_does_not_hang_the_client(path):
    with socket.socket(socket.AF_UNIX) as frozen:
        frozen.bind(str(path))
        frozen.listen(0)
        for _ in ("accepted into the backlog", "backlog full"):
            with pytest.raises(CommandError, match="did not answer"):
                Client(str(path), timeout=0.1).ask("status")


async def test_a_closed_pipe_ends_it_quietly(server, path):
    reading, writing = os.pipe()
    os.close(reading)
    process = await spawn(path, "show", "routes", stdout=writing)
    os.close(writing)
    assert (await process.communicate())[1] == b""
    assert process.returncode == 141


async def test_monitor_prints_at_once_and_ends_quietly_on_ctrl_c(server, daemon, path):
    # A test run in the background passes on SIGINT as ignored, unless it has a handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = await spawn(path, "monitor")
    signal.signal(signal.SIGINT, before)
    assert b"waiting for changes" in await process.stdout.readline()
    daemon.emit(InterfaceChanged("wlan\x1b0", "down"))
    assert (await process.stdout.readline()).split()[1:] == [b"interface", b"down", rb"wlan\x1b0"]
    process.send_signal(signal.SIGINT)
    assert (await process.communicate())[1] == b""
    assert process.returncode == 130


async def test_a_dropped_monitor_does_not_blame_the_daemon(server, daemon, path):
    server.stall_time = 0.05
    events = Client(str(path)).events()
    await asyncio.to_thread(next, events)
    for number in range(10_000):
        daemon.emit(InterfaceChanged(str(number), "up"))
    await until(lambda: not daemon.listeners)
    with pytest.raises(CommandError, match="not being read"):
        await asyncio.to_thread(list, events)


async def test_top_wants_a_terminal(ctl):
    assert "needs a terminal" in await ctl("top", status=1)


def test_keygen_makes_usable_keys_and_never_overwrites(tmp_path, capsys):
    file = tmp_path / "mesh.key"
    assert main(["keygen"]) == main(["keygen", "--output", str(file)]) == 0
    written = file.read_bytes()
    assert len(parse_keys(capsys.readouterr().out.encode() + written)) == 2
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert main(["keygen", "--output", str(file)]) == 1
    assert file.read_bytes() == written


@pytest.mark.parametrize("before", [False, True])
def test_sim_is_handed_to_the_simulator(capsys, before):
    words = ["sim", "--line", "3", "--duration", "10"]
    assert main(["--json", *words] if before else [*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reachable"] == 1


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"dsdvctl {__version__}\n"


def test_durations():
    seconds = (0, 0.0004, 0.25, 0.9999, 1.5, 59.6, 3600, 90_000)
    expected = ["0s", "0.4ms", "250ms", "1s", "1.5s", "1m00s", "1h00m", "1d01h"]
    assert [duration(value) for value in seconds] == expected
