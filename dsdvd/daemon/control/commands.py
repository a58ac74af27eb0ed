"""The control socket's protocol: one JSON line in, JSON lines out. See docs/control.md."""

import asyncio
import contextlib
import json
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

from dsdvd.daemon.config.model import ConfigError
from dsdvd.daemon.control import nodes, replies
from dsdvd.daemon.control.listener import Listener
from dsdvd.daemon.control.replies import Json, Reply
from dsdvd.daemon.control.server import BoundedServer
from dsdvd.daemon.logs import log
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.views import DaemonEvent, DaemonView
from dsdvd.protocol.addresses import Address, parse_address
from dsdvd.wire.records import LONGEST
from dsdvd.wire.survey import MAX_TOWARD

VERSION = 1
_BATCH = 64  # Lines made per turn of the event loop, by all clients together.
_REPLIES = {
    "routes": replies.routes,
    "neighbors": replies.neighbors,
    "interfaces": replies.interfaces,
    "queue": replies.queue,
}
_NAMING = ("names", "devices")
_REMEMBERING = ("missing", "forget", "history")
COMMANDS = (
    *_REPLIES,
    "status",
    *_NAMING,
    *_REMEMBERING,
    "route",
    "ask",
    "aim",
    "members",
    "channel",
    "multicast",
    "reload",
    "monitor",
)
_ASK_TIME, _LONGEST_WAIT = 30.0, 600.0
_DAY, _HISTORY_READ = 86_400.0, 4.0

_encoder = json.JSONEncoder(separators=(",", ":"), allow_nan=False)


def _encode(lines: Iterable[Json]) -> bytes:
    return "".join(_encoder.encode(line) + "\n" for line in lines).encode()


class _RefusedError(Exception):
    def __init__(self, code: str, message: str) -> None:
        self.reply = _encode([{"version": VERSION, "error": {"code": code, "message": message}}])


def _address(text: object, field: str) -> Address:
    try:
        return parse_address(text if isinstance(text, str) else "")
    except ValueError:
        raise _RefusedError("bad-request", f'"{field}" must be an IP address') from None


def _addresses(request: Json, field: str) -> list[Address] | None:
    if (texts := request.get(field)) is not None and not isinstance(texts, list):
        raise _RefusedError("bad-request", f'"{field}" must be a list of IP addresses')
    return None if texts is None else [_address(text, field) for text in texts]


def _seconds(request: Json, field: str, default: float, most: float = _LONGEST_WAIT) -> float:
    value = request.get(field, default)
    if type(value) not in (int, float) or not 0 <= value <= most:
        raise _RefusedError("bad-request", f'"{field}" must be 0 to {most:.0f} seconds')
    return float(value)


class _Backlog:
    """Events that one monitor has yet to be sent. When full, it counts what it turns away."""

    def __init__(self, limit: int) -> None:
        self.ready = asyncio.Event()
        self._limit = limit
        self._events: deque[tuple[float, DaemonEvent]] = deque()
        self._lost = 0

    def add(self, event: DaemonEvent) -> None:
        # After a loss nothing is kept until it has been reported, so that the gap is in its place.
        if self._lost or len(self._events) >= self._limit:
            self._lost += 1
        else:
            self._events.append((time.time(), event))
        self.ready.set()

    def drain(self) -> Iterator[Json]:
        while self._events:
            at, event = self._events.popleft()
            if described := replies.event(event):
                yield _event_line(at, described)
        if self._lost:
            lost, self._lost = self._lost, 0
            yield _event_line(time.time(), {"type": "lost", "count": lost})


def _event_line(at: float, event: Json) -> Json:
    return {"event": {"time": round(at, 3), **event}}


class ControlServer(BoundedServer):
    max_clients = 32
    max_monitors = 8  # So that watchers can never use up the room for questions.
    max_request = 4096
    max_backlog = 16_384
    busy_reply = _RefusedError("busy", "dsdvd has too many control clients; try again soon").reply

    def __init__(self, daemon: DaemonView, survey: Survey, path: Path) -> None:
        super().__init__()
        self._daemon, self._survey = daemon, survey
        self._path = path
        self.call_roll: Callable[[float], Awaitable[tuple[list[Json], Json]]] | None = None
        self.multicast: Callable[[], Awaitable[Reply]] | None = None
        self.ask_movers: Callable[[Json, float], Awaitable[list[Json]]] | None = None
        self._listener: Listener | None = None
        self._monitors = 0
        self._turn = asyncio.Lock()

    async def start(self) -> None:
        """Raises OSError, with EADDRINUSE if another daemon has the socket."""
        self._listener = Listener(self._path)
        await self._listen(self._listener.socket)

    def close(self) -> None:
        # While the socket still listens, no other daemon can have taken over its path.
        if self._listener:
            self._listener.unlink()
            self._listener = None
        super().close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            request = await self._read(reader)
            if request["command"] == "monitor":
                await self._monitor(reader, writer)
                return
            if request["command"] == "ask":
                await self._ask(request, writer)
                return
            if request["command"] == "members":
                await self._members(request, writer)
                return
            if request["command"] in _REMEMBERING:
                await self._remember(request, writer)
                return
            if request["command"] == "channel":
                await self._channel(request, writer)
                return
            if request["command"] == "reload":
                await self._reload(writer)
                return
            if request["command"] in _NAMING and (wait := _seconds(request, "wait", 0)):
                await self._survey.fetch_names(wait)
            async with self._turn:
                items, result = await self._answer(request)
                await asyncio.sleep(0)
            await self._stream(writer, ({"item": item} for item in items))
            await self._send(writer, _encode([{"version": VERSION, "result": result}]))
        except _RefusedError as refusal:
            await self._send(writer, refusal.reply)
        except OSError:
            raise
        except Exception as error:
            log.error("control_failed", error=repr(error))
            failure = _RefusedError("internal", "dsdvd failed to answer; its log says why")
            await self._send(writer, failure.reply)

    async def _read(self, reader: asyncio.StreamReader) -> Json:
        try:
            async with asyncio.timeout(self.request_time):
                line = await reader.readline()
        except TimeoutError:
            raise _RefusedError("timeout", f"no request within {self.request_time:g} s") from None
        except ValueError:
            message = f"a request may have at most {self.max_request} bytes"
            raise _RefusedError("too-large", message) from None
        try:
            request = json.loads(line)
        except (ValueError, RecursionError):
            request = None
        if not isinstance(request, dict) or not isinstance(request.get("command"), str):
            raise _RefusedError("bad-request", 'send one line such as {"command": "status"}')
        version = request.get("version", 1)
        if type(version) is not int or version != VERSION:
            message = f"this dsdvd speaks control version {VERSION}; if it was upgraded, restart it"
            raise _RefusedError("version", message)
        if request["command"] not in COMMANDS:
            raise _RefusedError("unknown-command", f"this dsdvd knows only {', '.join(COMMANDS)}")
        return request

    async def _reload(self, writer: asyncio.StreamWriter) -> None:
        daemon = self._daemon
        try:
            await daemon.reload()
        except ConfigError as error:
            raise _RefusedError("config", f"not reloaded: {error}") from None
        await daemon.tasks.applied()
        result = {
            "config": daemon.config.path and str(daemon.config.path),
            "warnings": [*daemon.config.doubts],
            "failing": replies.failing(daemon.unmet(), time.monotonic()),
        }
        await self._send(writer, _encode([{"version": VERSION, "result": result}]))

    async def _members(self, request: Json, writer: asyncio.StreamWriter) -> None:
        if not self.call_roll:
            message = "this mesh is not private; `sudo dsdvctl setup --private` moves it over"
            raise _RefusedError("config", message)
        try:
            items, result = await self.call_roll(_seconds(request, "wait", 0))
        except ValueError as error:
            raise _RefusedError("config", str(error)) from None
        await self._stream(writer, ({"item": item} for item in items))
        await self._send(writer, _encode([{"version": VERSION, "result": result}]))

    async def _remember(self, request: Json, writer: asyncio.StreamWriter) -> None:
        command, history, result = request["command"], self._daemon.history, dict[str, object]()
        named = command == "forget" or "address" in request
        address = _address(request.get("address"), "address") if named else None
        since = _seconds(request, "since", _DAY, LONGEST)
        timeout = _seconds(request, "timeout", _ASK_TIME)
        if not history:
            raise _RefusedError("config", "this node keeps no history, as it has history = false")
        if not await history.wait_ready(_HISTORY_READ):
            raise _RefusedError("busy", "the history has not been read; see `dsdvctl show status`")
        if command == "missing":
            await self._stream(writer, ({"item": one} for one in history.nodes() if "since" in one))
        elif command == "history":
            inquiry = history.inquire(address, since)
            items = [{"item": item} async for item in inquiry.items(timeout)]
            await self._stream(writer, iter(items))
            result = inquiry.result()
        elif not (address and history.forget(address)):
            raise _RefusedError("bad-request", "no missing node has that address")
        await self._send(writer, _encode([{"version": VERSION, "result": result}]))

    async def _channel(self, request: Json, writer: asyncio.StreamWriter) -> None:
        if not self.ask_movers:
            raise _RefusedError("config", "this mesh is not private, so it cannot move by itself")
        items = await self.ask_movers(request, _seconds(request, "wait", _ASK_TIME))
        await self._stream(writer, ({"item": item} for item in items))
        await self._send(writer, _encode([{"version": VERSION, "result": {}}]))

    async def _answer(self, request: Json) -> Reply:
        if request["command"] == "route":
            address = _address(request.get("address"), "address")
            return replies.route(self._daemon, address, time.monotonic())
        if request["command"] == "aim":
            return self._aim(request)
        if request["command"] == "multicast":
            return await self.multicast() if self.multicast else Reply((), {})
        if request["command"] == "names":
            return Reply(nodes.names(self._survey), nodes.name_status(self._daemon, self._survey))
        if request["command"] == "devices":
            return nodes.devices(self._daemon, self._survey)
        if request["command"] == "status":
            routes = await replies.count_routes(self._daemon)
            status = replies.status(self._daemon, routes, time.monotonic())
            return Reply((), status | nodes.name_status(self._daemon, self._survey))
        return _REPLIES[request["command"]](self._daemon, time.monotonic())

    def _aim(self, request: Json) -> Reply:
        from dsdvd.daemon.control import aim

        address = _address(request.get("address"), "address")
        try:
            return Reply((), aim.aim(self._daemon, self._survey, address, request.get("interface")))
        except aim.AimError as error:
            raise _RefusedError("bad-request", str(error)) from None

    async def _ask(self, request: Json, writer: asyncio.StreamWriter) -> None:
        addresses, toward = _addresses(request, "addresses"), _addresses(request, "toward") or ()
        if len(toward) > MAX_TOWARD:
            raise _RefusedError("bad-request", f'"toward" takes at most {MAX_TOWARD} addresses')
        timeout = _seconds(request, "timeout", _ASK_TIME)
        items = nodes.ask(self._daemon, self._survey, addresses, toward, timeout)
        async with contextlib.aclosing(items):
            async for item in items:
                await self._send(writer, _encode([{"item": item}]))
        await self._send(writer, _encode([{"version": VERSION, "result": {}}]))

    async def _stream(self, writer: asyncio.StreamWriter, lines: Iterator[Json]) -> None:
        while True:
            async with self._turn:
                data = _encode(islice(lines, _BATCH))
                if not data:
                    return
                await asyncio.sleep(0)
            await self._send(writer, data)

    async def _monitor(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._monitors >= self.max_monitors:
            message = f"{self.max_monitors} monitors are already running; close one of them"
            raise _RefusedError("busy", message)
        backlog = _Backlog(self.max_backlog)
        unsubscribe = self._daemon.subscribe(backlog.add)
        self._monitors += 1
        # Anything more from the client, end of file included, ends the stream.
        left = asyncio.ensure_future(_wait_for_input(reader))
        left.add_done_callback(lambda _: backlog.ready.set())
        try:
            greeting = _event_line(time.time(), {"type": "subscribed"})
            await self._send(writer, _encode([{"version": VERSION, **greeting}]))
            while not left.done():
                await backlog.ready.wait()
                backlog.ready.clear()
                await self._stream(writer, backlog.drain())
        finally:
            self._monitors -= 1
            unsubscribe()
            left.cancel()


async def _wait_for_input(reader: asyncio.StreamReader) -> None:
    with contextlib.suppress(OSError):
        await reader.read(1)
