"""What is known of names, kept on disk so that they work from the first second after a boot."""

import json
import re
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsdvd.daemon.survey.directory import Directory, Listing
from dsdvd.daemon.survey.rosters import Roster, Rosters
from dsdvd.daemon.survey.schedule import Schedule
from dsdvd.daemon.tasks import TaskError, in_thread
from dsdvd.files import replace_file
from dsdvd.protocol.addresses import format_address, parse_address
from dsdvd.text import is_label
from dsdvd.wire.survey import Device

_VERSION = 1  # Release 1.1.0 wrote only "name" and "nodes", and passes over the rest.
_MAX_SIZE = 4 << 20


class NamesFile:
    def __init__(self, path: Path, directory: Directory, schedule: Schedule, rosters: Rosters):
        self._path = path
        self._directory, self._schedule, self._rosters = directory, schedule, rosters
        self._saved: object = None
        self._writing = threading.Lock()

    def load(self, now: float) -> None:
        """A file that cannot be read costs only the asking."""
        unreadable = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError)
        with suppress(*unreadable), self._path.open("rb") as file:
            document = json.loads(file.read(_MAX_SIZE))
            if document["version"] == _VERSION:
                self._saved = document
                self._restore(document, now)

    async def save(self) -> None:
        if document := self._unsaved():
            try:
                await in_thread(lambda: self._write(document))
            except OSError as error:
                cause, cure = (
                    f"{self._path}: {error.strerror}",
                    "free some space, or make it writable",
                )
                raise TaskError(cause, cure, "names_not_saved") from None

    def close(self) -> None:
        with suppress(OSError):
            if document := self._unsaved():
                self._write(document)

    def _write(self, document: object) -> None:
        with self._writing:
            replace_file(self._path, json.dumps(document).encode() + b"\n")
            self._saved = document

    def _unsaved(self) -> object:
        listings, rosters, text = self._directory.listings, self._rosters, format_address
        document = {
            "version": _VERSION,
            "name": self._directory.own.name,
            "nodes": [
                [text(a), text(n), name] for a, (n, name) in sorted(listings.items()) if name
            ],
            "told": {text(address): told for address, told in self._schedule.told().items()},
            "devices": {
                text(node): [digest, [[text(address), name] for address, name in devices]]
                for node, (digest, devices) in rosters.held.items()
            },
            "host_names": [[mac, name] for mac, name in rosters.host_names.items()],
        }
        worth_a_file = document["told"] or rosters.host_names or self._saved
        return document if worth_a_file and document != self._saved else None

    def _restore(self, document: Any, now: float) -> None:
        told = document.get("told", {})
        for address, node, name in document["nodes"]:
            if is_label(name):
                self._directory.put(parse_address(address), Listing(parse_address(node), name))
        # What release 1.1.0 has told a node is not known, so it is told again.
        for address in {*told, *map(format_address, self._directory.listings)}:
            self._schedule.restore(parse_address(address), int(told.get(address, 0)), now)
        for node, (digest, rows) in document.get("devices", {}).items():
            devices = [Device(parse_address(at), name) for at, name in rows if is_label(name)]
            self._rosters.put(parse_address(node), Roster(int(digest), devices))
        for mac, name in document.get("host_names", ()):
            if is_label(name) and re.fullmatch(r"[0-9a-f:]{17}", mac):
                self._rosters.host_names[mac] = name
