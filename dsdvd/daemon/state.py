"""What must outlive the process: sequence numbers, and how to undo our changes to the host.

Nothing here is essential. Without it the mesh tells a node its number, so every failure is
logged and survived.
"""

import fcntl
import json
import os
import random
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsdvd.daemon.logs import log
from dsdvd.files import replace_file
from dsdvd.protocol.sequence import MASK, newer

VERSION = 1
# Numbers are reserved in blocks, as SD cards wear: the classic profile uses one up in 8 hours.
BLOCK = 4096
_MIN_SAVE_INTERVAL = 10.0
_RETRY_INTERVAL = 300.0
_MAX_SIZE = 1 << 20
_SYSCTL = re.compile(r"ipv[46]/(conf|neigh)/(?!\.\.?/)[^/\0]+/[a-z_]+")


class State:
    """`fallback` is a file on a memory file system, for when the disk is full or read-only.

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
        self._shared = False
        with suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(directory / "lock", os.O_RDONLY | os.O_CREAT, 0o600)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._shared = True
        for path in [fallback] if self._shared else [fallback, self._path]:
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
        if force or ((low or self.error) and now >= self._save_after):
            self._reserved[family] = (sequence + BLOCK) & MASK & ~1
            self.save()
            self._save_after = now + (_RETRY_INTERVAL if self.error else _MIN_SAVE_INTERVAL)

    def save(self) -> None:
        document = {
            "version": VERSION,
            "sequence": {f"ipv{family}": number for family, number in self._reserved.items()},
            "network": self._network,
            "sysctls": self.sysctls,
            "interfaces": self.indexes,
            "routes": sorted(self.owners),
        }
        data = json.dumps(document, indent=1).encode() + b"\n"
        try:
            if self._shared:
                raise OSError(0, "another dsdvd uses this directory")
            replace_file(self._path, data)
        except OSError as error:
            if self.error is None:
                log.warning(
                    "state_not_saved",
                    path=self._path,
                    cause=error.strerror,
                    cure="routing goes on; give --state-dir a writable directory of its own",
                )
            self.error = f"{self._path}: {error.strerror}"
            with suppress(OSError):
                replace_file(self._fallback, data)
        else:
            self.error = None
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
