"""The control socket's protocol: one JSON line in, JSON lines out. See docs/control.md."""

import asyncio
import contextlib
import json
import time
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from dsdvd.daemon.config.model import ConfigError
from dsdvd.daemon.control import replies
from dsdvd.daemon.control.listener import Listener
from dsdvd.daemon.control.replies import Json, Reply
from dsdvd.daemon.control.server import BoundedServer
from dsdvd.daemon.logs import log
from dsdvd.daemon.views import DaemonEvent, DaemonView
from dsdvd.protocol.addresses import parse_address

VERSION = 1
_BATCH = 64  # Lines made per turn of the event loop, by all clients together.
_REPLIES = {
    "routes": replies.routes,
    "neighbors": replies.neighbors,
    "interfaces": replies.interfaces,
    "queue": replies.queue,
    "status": replies.status,
}
COMMANDS = (*_REPLIES, "route", "reload", "monitor")

_encoder = json.JSONEncoder(separators=(",", ":"), allow_nan=False)


def _encode(lines: Iterable[Json]) -> bytes:
    return "".join(_encoder.encode(line) + "\n" for line in lines).encode()


class _RefusedError(Exception):
    def __init__(self, code: str, message: str) -> None:
        self.reply = _encode([{"version": VERSION, "error": {"code": code, "message": message}}])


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

    def __init__(self, daemon: DaemonView, path: Path) -> None:
        super().__init__()
        self._daemon = daemon
        self._path = path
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
            async with self._turn:
                items, result = self._answer(request)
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

    def _answer(self, request: Json) -> Reply:
        if request["command"] == "reload":
            try:
                self._daemon.reload()
            except ConfigError as error:
                raise _RefusedError("config", f"not reloaded: {error}") from None
            path = self._daemon.config.path
            return Reply((), {"config": path and str(path)})
        if request["command"] == "route":
            text = request.get("address")
            try:
                address = parse_address(text if isinstance(text, str) else "")
            except ValueError:
                raise _RefusedError("bad-request", '"address" must be an IP address') from None
            return replies.route(self._daemon, address, time.monotonic())
        return _REPLIES[request["command"]](self._daemon, time.monotonic())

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
