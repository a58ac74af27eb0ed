"""dsdvctl's side of the control socket."""

import contextlib
import grp
import json
import os
import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

Json: TypeAlias = dict[str, Any]

VERSION = 1
_MAX_LINE = 1 << 22


class CommandError(Exception):
    """Ends dsdvctl with one line on standard error."""

    status = 1


class NotRunningError(CommandError):
    status = 3


class NotAllowedError(CommandError):
    status = 4


class OlderDaemonError(CommandError):
    """It does not know the command."""


class Reply(NamedTuple):
    items: list[Json]
    result: Json


@dataclass(frozen=True)
class Client:
    path: str
    timeout: float = 15.0

    def ask(self, command: str, **arguments: Any) -> Reply:
        """Reads the whole answer first, so that a slow pager never holds up the daemon."""
        return self.follow(command, lambda item: None, **arguments)

    def follow(self, command: str, on_item: Callable[[Json], None], **arguments: Any) -> Reply:
        items = []
        for line in self._lines({"command": command, **arguments}):
            if "item" in line:
                items.append(line["item"])
                on_item(line["item"])
            elif "result" in line:
                return Reply(items, line["result"])
        raise NotRunningError("dsdvd stopped before it had answered")

    def events(self) -> Iterator[Json]:
        """A `subscribed` event, then the daemon's events until it stops."""
        for line in self._lines({"command": "monitor"}, endless=True):
            if "event" in line:
                yield line["event"]
        try:
            self.ask("queue")
        except NotRunningError:
            raise NotRunningError("dsdvd has stopped") from None
        raise CommandError("dsdvd hung up: it has restarted, or its events were not being read")

    def _lines(self, request: Json, *, endless: bool = False) -> Iterator[Json]:
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as connection:
            try:
                self._connect(connection)
                # A daemon at its limit hangs up early, and leaves its reason to be read.
                with contextlib.suppress(BrokenPipeError):
                    connection.sendall(json.dumps({"version": VERSION, **request}).encode() + b"\n")
                with connection.makefile("rb") as stream:
                    while raw := stream.readline(_MAX_LINE):
                        if not raw.endswith(b"\n") and len(raw) < _MAX_LINE:
                            return
                        yield self._parse(raw)
                        if endless:
                            connection.settimeout(None)
            except (TimeoutError, BlockingIOError):
                raise CommandError(
                    f"dsdvd did not answer within {self.timeout:g} s; if it is frozen, "
                    "restart it with: sudo systemctl restart dsdvd"
                ) from None
            except ConnectionResetError:
                return

    def _connect(self, connection: socket.socket) -> None:
        # Python's own timeout makes connect() fail at once on a full backlog; the kernel's waits.
        wait = struct.pack("ll", max(1, int(self.timeout)), 0)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, wait)
        try:
            connection.connect(self.path)
        except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
            raise NotRunningError(
                f"dsdvd is not running (nothing listens on {self.path}); "
                "start it with: sudo systemctl start dsdvd, or name its socket with --socket"
            ) from None
        except PermissionError:
            raise NotAllowedError(f"no permission to use {self.path}; {self._way_in()}") from None
        except BlockingIOError:
            raise
        except OSError as error:
            raise CommandError(f"cannot use {self.path}: {error.strerror or error}") from None
        connection.settimeout(self.timeout)

    def _way_in(self) -> str:
        for place in (self.path, os.path.dirname(self.path)):
            try:
                group = grp.getgrgid(os.stat(place).st_gid)
            except (OSError, KeyError):
                continue
            if group.gr_gid != 0:
                return f"use sudo, or run `sudo usermod -aG {group.gr_name} $USER` and log in again"
            break
        return "use sudo"

    def _parse(self, raw: bytes) -> Json:
        try:
            line = json.loads(raw)
        except (ValueError, RecursionError):
            line = None
        if not isinstance(line, dict):
            raise CommandError(f"whatever listens on {self.path} is not dsdvd; check --socket")
        if error := line.get("error"):
            if isinstance(error, dict) and error.get("code") == "unknown-command":
                raise OlderDaemonError(
                    "the running dsdvd is older than this command; "
                    "restart it with: sudo systemctl restart dsdvd"
                )
            raise CommandError(error["message"] if isinstance(error, dict) else str(error))
        return line
