"""Routing daemons running inside a node."""

import json
import os
import re
import subprocess
import time
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from signal import SIGKILL, SIGTERM
from typing import Any

from dsdvd.lab.namespaces import LabError, Namespace, find_program
from dsdvd.lab.waiting import wait_for


class Daemon:
    """A program in the foreground, with its output in a file."""

    def __init__(
        self, host: Namespace, directory: Path, command: Sequence[object], **options: Any
    ) -> None:
        self.log_path = directory / f"{len(list(directory.glob('*.log')))}.log"
        with self.log_path.open("wb") as log:
            self.process = host.spawn(*command, stdout=log, stderr=log, **options)
        self.pid = self.process.pid

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def signal(self, number: int) -> None:
        self.process.send_signal(number)

    def stop(self, number: int = SIGTERM, timeout: float = 30.0) -> int:
        """Send a signal, wait for the end and return the exit status."""
        self.signal(number)
        return self.process.wait(timeout)

    def kill(self) -> int:
        return self.stop(SIGKILL)

    def cpu_seconds(self) -> float:
        # The process's CPU clock (clock_getcpuclockid), since /proc counts whole ticks only.
        return time.clock_gettime(~self.pid << 3 | 2)

    def run_queue(self) -> tuple[float, int]:
        """Seconds spent ready to run but waiting for a CPU, and the number of such waits."""
        _, nanoseconds, waits = Path(f"/proc/{self.pid}/schedstat").read_text().split()
        return int(nanoseconds) / 1e9, int(waits)

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")


class Dsdvd(Daemon):
    """dsdvd, with a control socket and state directory that outlast a restart."""

    def __init__(
        self,
        host: Namespace,
        directory: Path,
        arguments: Sequence[object],
        config: str | None,
        executable: str | Path,
        **options: Any,
    ) -> None:
        self.socket_path = directory / "dsdvd.sock"
        self.state_directory = directory / "state"
        self.config_path = directory / "dsdvd.toml"
        self._host = host
        program = Path(find_program(executable))
        self._dsdvctl = program.with_name("dsdvctl")
        command: list[object] = [program, "--log-format", "json"]
        command += ["--socket", self.socket_path, "--state-dir", self.state_directory]
        if config is not None:
            self.config_path.write_text(config)
            command += ["--config", self.config_path]
        super().__init__(host, directory, [*command, *arguments], **options)

    def wait_ready(self, timeout: float = 120.0, interval: float = 0.05) -> None:
        def ready() -> bool:
            running = self.running
            if re.search(r'"event": ?"ready"|^[^{].*\bready\b', self.log(), re.MULTILINE):
                return True
            if not running:
                raise LabError(f"dsdvd exited with {self.process.returncode}: {self.log()}")
            return False

        wait_for(ready, "dsdvd to be ready", timeout, interval)

    def ready_at(self) -> float:
        """When it said that it was ready, on the clock of `time.time`."""
        return datetime.fromisoformat(self.events("ready")[0]["timestamp"]).timestamp()

    def events(self, name: str | None = None) -> list[dict[str, Any]]:
        """The JSON log records so far, or only those of one event."""
        whole_lines = self.log().split("\n")[:-1]
        records = [json.loads(line) for line in whole_lines if line.startswith("{")]
        return [record for record in records if name in (None, record.get("event"))]

    def ctl(self, *arguments: object, **options: Any) -> subprocess.CompletedProcess[str]:
        return self._host.run(self._dsdvctl, "--socket", self.socket_path, *arguments, **options)

    def show(self, *what: object) -> Any:
        """The parsed output of `dsdvctl show WHAT --json`."""
        return json.loads(self.ctl("show", *what, "--json").stdout)
