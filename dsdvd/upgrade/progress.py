"""How far an upgrade has come. It is a file, since the upgrade outlives whoever is watching."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.files import replace_file
from dsdvd.setup.host import say

FILE = Path("/run/dsdvd-upgrade/progress.json")
_LONGEST_PAUSE = 15.0
_SILENCE = 3600.0  # Longer than any step, or than the way back after it.


@dataclass
class Progress:
    lines: list[str] = field(default_factory=list)
    confirm: str = ""  # A file that it is waiting for.
    ended: bool = False
    failure: str = ""

    @classmethod
    def parse(cls, text: str | None) -> "Progress | None":
        """It may come from another node, and another release."""
        try:
            found = json.loads((text or "").splitlines()[-1])
            lines = list(map(str, found["lines"]))
            return cls(lines, str(found["confirm"]), bool(found["ended"]), str(found["failure"]))
        except (ValueError, LookupError, TypeError, RecursionError):
            return None

    def save(self) -> None:
        FILE.parent.mkdir(exist_ok=True)
        replace_file(FILE, json.dumps(asdict(self)).encode() + b"\n", mode=0o644, durable=False)

    def tell(self, line: str) -> None:
        say(line)
        self.lines.append(line)
        self.save()

    def end(self, failure: str = "") -> None:
        say(failure or "Done.")
        self.ended, self.failure, self.confirm = True, failure, ""
        self.save()


def follow(look: Callable[[], Progress | None], pause: float, indent: str = "") -> str:
    """Prints its lines as they come. Returns why it failed, if it did."""
    shown: list[str] = []
    deadline = time.monotonic() + _SILENCE
    while time.monotonic() < deadline:
        began = time.monotonic()
        progress = look()
        took = time.monotonic() - began
        if progress:
            known = len(shown) if progress.lines[: len(shown)] == shown else 0  # After a reboot.
            for line in progress.lines[known:]:
                say(indent + line.replace("\n", f"\n{indent}"))
                deadline = time.monotonic() + _SILENCE
            shown = progress.lines
            if progress.ended:
                return progress.failure
        time.sleep(min(max(pause, 4 * took), _LONGEST_PAUSE))  # A slow node needs its CPU.
    raise CommandError(
        "there has been no news for an hour; see `journalctl -u dsdvd-upgrade` there"
    )
