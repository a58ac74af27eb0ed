"""What must outlive the process: sequence numbers, and how to undo our changes to the host.

Nothing here is essential. Without it the mesh tells a node its number, so every failure is
logged and survived.
"""

import asyncio
import fcntl
import json
import os
import random
import re
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from dsdvd.daemon.logs import log
from dsdvd.daemon.tasks import in_thread, wait
from dsdvd.files import replace_file
from dsdvd.protocol.pacing import back_off
from dsdvd.protocol.sequence import MASK, newer

VERSION = 1
# Numbers are reserved in blocks, as SD cards wear: the classic profile uses one up in 8 hours.
BLOCK = 4096
_MIN_SAVE_INTERVAL = 10.0
_FIRST_RETRY, _LAST_RETRY = 1.0, 60.0
_DISK_PATIENCE = 2.0
CURE = "routing goes on; give --state-dir a writable directory of its own"
_MAX_SIZE = 1 << 20
_SYSCTL = re.compile(r"ipv[46]/(conf|neigh)/(?!\.\.?/)[^/\0]+/[a-z_]+")


class State:
    """`fallback` is a file on a memory file system, which has whatever the disk has not yet.

    `network` identifies this boot: old sysctl values mean nothing after a reboot.
    """

    def __init__(self, directory: Path, fallback: Path, network: str) -> None:
        self.error: str | None = None
        self.sysctls: dict[str, int] = {}
        self.indexes: dict[str, int] = {}  # Of the interfaces that those concern.
        self.owners: set[tuple[int, int]] = set()  # Tables and protocol numbers with our routes.
        self._reserved: dict[int, int] = {}
        self._path = directory / "state.json"
        self._fallback = fallback
        self._network = network
        self._save_after = 0.0
        self._lock: int | None = None
        self.shared = False  # Another daemon has the directory.
        self._unsaved = b""
        self._changed: asyncio.Event | None = None  # While `keep` runs.
        self._writing = threading.Lock()
        with suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(directory / "lock", os.O_RDONLY | os.O_CREAT, 0o600)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.shared = True
        for path in [fallback] if self.shared else [fallback, self._path]:
            if self._load(path):
                break

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def first_sequence(self, family: int) -> int:
        """Small if unknown: a large one could be taken as older or newer than the real one."""
        return self._reserved.get(family, 2 * random.randrange(1, 512))

    def reserve(self, family: int, sequence: int, now: float, *, force: bool = False) -> None:
        """Call before a number is sent, so that the next run starts above it."""
        reserved = self._reserved.get(family)
        low = reserved is None or not newer(reserved, (sequence + BLOCK // 8) & MASK)
        if force or (low and now >= self._save_after):
            self._reserved[family] = (sequence + BLOCK) & MASK & ~1
            self.save()
            self._save_after = now + _MIN_SAVE_INTERVAL

    def save(self) -> None:
        """It waits for the disk only before and after `keep`."""
        document = {
            "version": VERSION,
            "sequence": {f"ipv{family}": number for family, number in self._reserved.items()},
            "network": self._network,
            "sysctls": self.sysctls,
            "interfaces": self.indexes,
            "routes": sorted(self.owners),
        }
        self._unsaved = data = json.dumps(document, indent=1).encode() + b"\n"
        with suppress(OSError):
            replace_file(self._fallback, data, durable=False)
        if self._changed:
            self._changed.set()
        else:
            self._note_outcome(data, self._write(data))

    async def keep(self) -> None:
        """Until cancelled, writes in the background, since an SD card can take seconds."""
        self._changed = changed = asyncio.Event()
        try:
            failures = 0
            while True:
                changed.clear()
                if data := self._unsaved:
                    self._note_outcome(data, await in_thread(partial(self._write, data)))
                failures = failures + 1 if self.error else 0
                rest = back_off(_FIRST_RETRY, failures - 1, _LAST_RETRY) if failures else None
                await wait(changed, rest)
        finally:
            self._changed = None

    def _write(self, data: bytes) -> str | None:
        """Returns why it failed."""
        if self.shared:
            return "another dsdvd uses this directory"
        if not self._writing.acquire(timeout=_DISK_PATIENCE):
            return "the disk does not answer"
        try:
            replace_file(self._path, data)
        except OSError as error:
            return error.strerror or str(error)
        finally:
            self._writing.release()
        return None

    def _note_outcome(self, data: bytes, cause: str | None) -> None:
        if cause and self.error is None:
            log.warning("state_not_saved", path=self._path, cause=cause, cure=CURE)
        self.error = cause and f"{self._path}: {cause}"
        if not cause and data is self._unsaved:
            self._unsaved = b""
            with suppress(OSError):
                self._fallback.unlink()

    def _load(self, path: Path) -> bool:
        try:
            with path.open("rb") as file:
                self._parse(json.loads(file.read(_MAX_SIZE)))
        except (FileNotFoundError, NotADirectoryError):
            return False
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as e:
            log.warning("state_ignored", path=path, cause=e, cure="none needed; it is rewritten")
            return False
        return True

    def _parse(self, document: Any) -> None:
        if document["version"] != VERSION:
            raise ValueError("unknown version")
        numbers = document["sequence"]
        reserved = {
            family: numbers[f"ipv{family}"] for family in (4, 6) if f"ipv{family}" in numbers
        }
        same_boot = document.get("network") == self._network
        sysctls = dict(document.get("sysctls", {})) if same_boot else {}
        indexes = dict(document.get("interfaces", {})) if same_boot else {}
        owners = {(table, number) for table, number in document.get("routes", ()) if same_boot}
        if not (
            all(type(n) is int and 0 <= n <= MASK and n % 2 == 0 for n in reserved.values())
            and all(_SYSCTL.fullmatch(key) and type(n) is int for key, n in sysctls.items())
            and all(type(n) is int for group in (*owners, indexes.values()) for n in group)
        ):
            raise ValueError("impossible values")
        self._reserved, self.sysctls, self.owners = reserved, sysctls, owners
        self.indexes = indexes
