"""Structured logs for a terminal, the journal or a collector, at a bounded rate."""

import json
import os
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

from dsdvd.daemon.stderr import Stderr
from dsdvd.linux.process import is_journal
from dsdvd.protocol.pacing import Bucket

BURST = 30  # Lines per kind of event; after that, one every REFILL_TIME.
REFILL_TIME = 10.0
_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}
_COLORS = {"debug": "2", "info": "32", "warning": "33", "error": "31"}


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    present = module in sys.modules
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if not present:
            del sys.modules[module]


with _hidden("rich"):  # structlog would load it, at 4 MB, for tracebacks that we do not use.
    import structlog

log = structlog.get_logger()
stderr = Stderr(lambda count: log.warning("log_lines_dropped", count=count))


class RateLimit:
    """A token bucket for each event. The next line that gets through counts those dropped."""

    def __init__(self) -> None:
        self._buckets = defaultdict[str, Bucket](lambda: Bucket(1 / REFILL_TIME, BURST))
        self._dropped: Counter[str] = Counter()

    def __call__(
        self, _: object, level: str, entry: MutableMapping[str, Any]
    ) -> MutableMapping[str, Any]:
        if level == "debug":
            return entry
        if not self._buckets[entry["event"]].take(time.monotonic()):
            self._dropped[entry["event"]] += 1
            raise structlog.DropEvent
        if dropped := self._dropped.pop(entry["event"], 0):
            entry["suppressed"] = dropped
        return entry


class Notices:
    """Logs each lasting condition once."""

    def __init__(self) -> None:
        self.standing: dict[str, dict[str, object]] = {}  # By event, since the owner cleared it.
        self._said: set[tuple[object, ...]] = set()

    def warning(self, event: str, **fields: object) -> None:
        if self._is_news(event, fields):
            log.warning(event, **fields)

    def error(self, event: str, **fields: object) -> None:
        if self._is_news(event, fields):
            log.error(event, **fields)

    def _is_news(self, event: str, fields: dict[str, object]) -> bool:
        self.standing[event] = fields
        news = (topic := (event, *fields.values())) not in self._said
        self._said.add(topic)
        return news


def _quoted(value: object) -> str:
    text = str(value)
    plain = text and text.isprintable() and not {" ", '"'} & set(text)
    return text if plain else json.dumps(text)


class _Lines:
    def msg(self, line: str) -> None:
        stderr.write(line + "\n")

    debug = info = warning = error = msg


def configure_logs(log_format: str, threshold: str) -> None:
    journal, terminal = is_journal(2), os.isatty(2)

    def render(_: object, level: str, entry: MutableMapping[str, Any]) -> str:
        priority = f"<{_PRIORITIES[level]}>" if journal else ""
        now = time.time()
        milliseconds = f".{int(now % 1 * 1000):03d}"
        if log_format == "json":
            stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now)) + milliseconds + "Z"
            return priority + json.dumps(
                {"timestamp": stamp, "level": level, "event": entry.pop("event"), **entry},
                default=str,
            )
        words = [entry.pop("event"), *(f"{key}={_quoted(value)}" for key, value in entry.items())]
        if journal:
            return priority + " ".join(words)
        label = f"\x1b[{_COLORS[level]}m{level:7}\x1b[0m" if terminal else f"{level:7}"
        stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(now)) + milliseconds
        return " ".join([stamp, label, *words])

    structlog.configure(
        processors=[RateLimit(), structlog.processors.format_exc_info, render],
        wrapper_class=structlog.make_filtering_bound_logger(threshold),
        logger_factory=_Lines,
    )
