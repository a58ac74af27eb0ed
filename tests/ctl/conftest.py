import asyncio
import tempfile
from pathlib import Path

import pytest

from dsdvd.ctl.main import main
from dsdvd.daemon.control.commands import ControlServer
from dsdvd.daemon.survey.survey import Survey
from tests.ctl.served import BenchDaemon


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as directory:  # tmp_path can be too long for a socket.
        yield Path(directory, "dsdvd.sock")


@pytest.fixture
def daemon():
    return BenchDaemon()


@pytest.fixture
async def server(daemon, path):
    server = ControlServer(daemon, Survey(daemon), path)
    await server.start()
    yield server
    server.close()
    await asyncio.sleep(0)


@pytest.fixture
def ctl(server, path, capsys):
    """Runs dsdvctl against `server` and returns what it printed."""

    async def run(*arguments, status=0):
        words = ["--socket", str(path), "--hosts", "/dev/null", *map(str, arguments)]
        capsys.readouterr()
        assert await asyncio.to_thread(main, words) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run
