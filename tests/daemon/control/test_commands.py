"""The control protocol, its socket and its limits."""

import asyncio
import errno
import json
import os
import random
import select
import socket
import stat

import pytest

from dsdvd.daemon.control.commands import COMMANDS, ControlServer
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.views import InterfaceChanged, KernelView, RouteChanged
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import UNREACHABLE, LimitReached, NextHop
from tests.ctl.served import exchange, send, until

STATUS = {"command": "status"}
ROUTES = {"command": "routes"}
HOP = NextHop("wlan0", parse_address("10.0.0.2"))


async def next_event(reader):
    return json.loads(await reader.readline())["event"]


async def answers(path):
    return "result" in (await exchange(path, STATUS))[-1]


@pytest.mark.parametrize("umask", [0, 0o077])
async def test_only_the_user_and_group_may_connect(daemon, path, umask):
    server, before = ControlServer(daemon, Survey(daemon), path), os.umask(umask)
    try:
        await server.start()
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    server.close()
    assert not path.exists()


async def test_a_stale_socket_is_replaced(daemon, path):
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(str(path))
    server = ControlServer(daemon, Survey(daemon), path)
    await server.start()
    assert await answers(path)
    server.close()


async def test_a_live_socket_is_never_taken(server, daemon, path):
    second = ControlServer(daemon, Survey(daemon), path)
    with pytest.raises(OSError) as raised:
        await second.start()
    assert raised.value.errno == errno.EADDRINUSE
    second.close()
    assert await answers(path)


async def test_a_frozen_daemon_keeps_its_socket(daemon, path):
    with socket.socket(socket.AF_UNIX) as frozen, socket.socket(socket.AF_UNIX) as waiting:
        frozen.bind(str(path))
        frozen.listen(0)
        waiting.connect(str(path))
        with pytest.raises(OSError, match="already listens"):
            await ControlServer(daemon, Survey(daemon), path).start()


async def test_another_kind_of_file_is_left_alone(daemon, path):
    path.write_text("precious")
    with pytest.raises(OSError, match="not a socket"):
        await ControlServer(daemon, Survey(daemon), path).start()
    assert path.read_text() == "precious"


async def test_closing_leaves_a_successor_its_socket(server, daemon, path):
    path.unlink()
    successor = ControlServer(daemon, Survey(daemon), path)
    await successor.start()
    server.close()
    assert await answers(path)
    successor.close()


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        (b"status\n", "bad-request"),
        (b"\xff\xfe\x00\n", "bad-request"),
        (b"[" * 4000 + b"\n", "bad-request"),
        (b"x" * 5000, "too-large"),
        ({"command": ["status"]}, "bad-request"),
        ({"command": "dance"}, "unknown-command"),
        ({"command": "status", "version": 2}, "version"),
        ({"command": "status", "version": True}, "version"),
        ({"command": "route"}, "bad-request"),
        ({"command": "route", "address": 5}, "bad-request"),
    ],
    ids=range(10),
)
async def test_a_bad_request_is_told_why(server, path, request_, code):
    [line] = await exchange(path, request_)
    assert line["error"]["code"] == code


async def test_unknown_fields_crlf_and_a_missing_newline_are_tolerated(server, path):
    assert "result" in (await exchange(path, b'{"command": "status", "later": [1]}\r\n'))[-1]
    reader, writer = await send(path, b'{"command": "status"}')
    writer.write_eof()
    assert "result" in json.loads(await reader.read())
    writer.close()


async def test_mutated_requests_never_cause_a_fault(server, daemon, path):
    daemon.learn("10.0.0.2", ["10.0.0.3"])
    rng, outcomes = random.Random(1), set()
    values = [None, 1, -1, 1e308, True, "", "10.0.0.3", "::1", "fe80::1%x", "\ud800", [], {}]
    for _ in range(600):
        request = {"command": rng.choice([name for name in COMMANDS if name != "monitor"])}
        request[rng.choice(["address", "address", "version", "command"])] = rng.choice(values)
        data = bytearray(json.dumps(request).encode())
        for _ in range(rng.choice([0, 0, 1, 3])):
            data[rng.randrange(len(data))] = rng.randrange(256)
        last = (await exchange(path, bytes(data) + b"\n"))[-1]
        outcomes.add(last["error"]["code"] if "error" in last else "result")
    assert outcomes == {"result", "bad-request", "unknown-command", "version", "config"}


async def test_a_fault_in_a_report_stays_with_that_client(server, daemon, path):
    daemon.learn("10.0.0.2")
    daemon.kernel = None
    assert (await exchange(path, ROUTES))[-1]["error"]["code"] == "internal"
    daemon.kernel = {}
    assert await answers(path)


async def test_the_newcomer_is_refused_at_the_limit(server, path, ctl):
    server.request_time = 120
    idle = [await send(path, b"") for _ in range(server.max_clients)]
    assert "too many control clients" in await ctl("show", "status", status=1)
    reader, writer = idle[0]
    writer.write(b'{"command": "status"}\n')
    assert "result" in json.loads(await reader.read())
    assert await answers(path)
    for _, writer in idle:
        writer.close()


async def test_a_silent_client_is_dropped(server, path):
    server.request_time = 0.05
    [line] = await exchange(path, b'{"comm')
    assert line["error"]["code"] == "timeout"


async def test_a_client_that_never_reads_loses_its_place(server, daemon, path):
    daemon.learn_many(10_000)
    server.max_clients, server.stall_time = 1, 0.1
    with socket.socket(socket.AF_UNIX) as stuck:
        stuck.connect(str(path))
        stuck.sendall(b'{"command": "routes"}\n')
        hung_up = select.poll()
        hung_up.register(stuck, select.POLLHUP)
        await until(lambda: hung_up.poll(0))
        assert await answers(path)
        received = b"".join(iter(lambda: stuck.recv(1 << 16), b""))
    assert 0 < received.count(b"\n") < 5000


async def test_large_answers_take_turns_with_the_rest_of_the_loop(server, daemon, path):
    daemon.learn_many(10_000)
    made, per_turn = [], []
    daemon.kernel_view = lambda prefix: made.append(prefix) or KernelView("installed")
    replies = asyncio.gather(*(exchange(path, ROUTES) for _ in range(3)))
    while not replies.done():
        await asyncio.sleep(0)
        per_turn.append(len(made))
        made.clear()
    assert [len(lines) for lines in replies.result()] == [10_003] * 3
    assert sum(per_turn) == 30_003
    assert max(per_turn) <= 128


async def test_the_table_may_change_during_an_answer(server, daemon, path):
    daemon.learn_many(5000)
    reader, writer = await send(path, ROUTES)
    await reader.readline()
    daemon.learn("10.0.0.3", ["10.0.0.4"])
    assert "result" in json.loads((await reader.read()).splitlines()[-1])
    writer.close()


async def test_a_monitor_gets_changes_until_it_leaves(server, daemon, path):
    reader, writer = await send(path, {"command": "monitor"})
    assert (await next_event(reader))["type"] == "subscribed"
    other = HOP._replace(interface="eth0")
    for old, new in [
        (None, HOP),
        (HOP, other),
        (other, UNREACHABLE),
        (UNREACHABLE, None),
        (UNREACHABLE, HOP),
    ]:
        daemon.emit(RouteChanged(parse_address("10.0.0.9"), old, new))
    events = [await next_event(reader) for _ in range(4)]
    assert [(one["change"], one["old_interface"], one["interface"]) for one in events] == [
        ("added", None, "wlan0"),
        ("changed", "wlan0", "eth0"),
        ("removed", "eth0", None),
        ("added", None, "wlan0"),
    ]
    writer.close()
    await until(lambda: not daemon.listeners)


async def test_a_monitor_that_falls_behind_is_told_what_it_missed(server, daemon, path):
    server.max_backlog = 100
    reader, writer = await send(path, {"command": "monitor"})
    await next_event(reader)
    for number in range(250):
        daemon.emit(InterfaceChanged(str(number), "up"))
    events = [await next_event(reader) for _ in range(101)]
    assert [one["interface"] for one in events[:100]] == [str(n) for n in range(100)]
    assert (events[100]["type"], events[100]["count"]) == ("lost", 150)
    daemon.emit(LimitReached("neighbors"))
    assert (await next_event(reader))["limit"] == "neighbors"
    writer.close()


async def test_monitors_leave_room_for_questions(server, daemon, path):
    monitors = [await send(path, {"command": "monitor"}) for _ in range(server.max_monitors)]
    await until(lambda: len(daemon.listeners) == server.max_monitors)
    assert (await exchange(path, {"command": "monitor"}))[0]["error"]["code"] == "busy"
    assert await answers(path)
    server.close()
    for reader, writer in monitors:
        assert (await reader.read()).count(b"\n") == 1
        writer.close()
