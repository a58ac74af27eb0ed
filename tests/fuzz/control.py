"""The fuzz target for the control protocol: the real server, on a socket of its own."""

import asyncio
import contextlib
import json
import tempfile
from pathlib import Path

from dsdvd.daemon.control.commands import ControlServer
from dsdvd.daemon.survey.survey import Survey
from tests.ctl.served import BenchDaemon


def control(data):
    """Any request gets well-formed lines, and never an internal error."""
    with tempfile.TemporaryDirectory() as directory:
        reply = asyncio.run(_exchange(Path(directory) / "socket", data))
    assert reply.isascii() and reply.endswith(b"\n")
    last = [json.loads(line) for line in reply.splitlines()][-1]
    assert last["version"] == 1
    if "error" in last:
        assert last["error"]["code"] != "internal"
        assert last["error"]["message"].isprintable()


async def _exchange(path, data):
    daemon = BenchDaemon()
    daemon.learn("10.0.0.2", ["10.0.0.3"])
    server = ControlServer(daemon, Survey(daemon), path)
    await server.start()
    reader, writer = await asyncio.open_unix_connection(path)
    reply = b""
    try:
        writer.write(data)
        writer.write_eof()
        with contextlib.suppress(ConnectionResetError):  # It may close with our bytes unread.
            while chunk := await reader.read(1 << 16):
                reply += chunk
    finally:
        writer.close()
        server.close()
    return reply
