"""Standard error by way of a thread, since a full pipe, a held terminal or a slow disk blocks.

O_NONBLOCK would not do: it is shared with the shell, and a file ignores it.
"""

import os
import threading
from collections import deque
from collections.abc import Callable

_BACKLOG = 1 << 16  # Bytes.
_PATIENCE = 0.002  # Nearly always enough, so a line is out before whatever follows it.


class Stderr:
    """Drops what there is no room for. Once writing works again, `on_loss` is told how much."""

    def __init__(self, on_loss: Callable[[int], None]) -> None:
        self.dropped = 0
        self._on_loss = on_loss
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None

    def write(self, text: str) -> int:
        line = text.encode(errors="backslashreplace")
        with self._changed:
            if self._size > _BACKLOG:
                self.dropped += 1
                return len(text)
            self._lines.append(line)
            self._size += len(line)
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, daemon=True)
                self._thread.start()
            self._changed.notify_all()
            if len(self._lines) == 1:
                self.drain(_PATIENCE)
        return len(text)

    def flush(self) -> None:
        """As `sys.stderr` it must have this, which must not wait."""

    def drain(self, timeout: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, timeout)

    def _run(self) -> None:
        reported = 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
            written = _write(self._lines[0])
            with self._changed:
                self._size -= len(self._lines.popleft())
                self.dropped += not written
                if written and not self._lines and self.dropped > reported:
                    lost, reported = self.dropped - reported, self.dropped
                    self._on_loss(lost)
                self._changed.notify_all()


def _write(data: bytes) -> bool:
    try:
        while data:
            data = data[os.write(2, data) :]
    except OSError:  # A full disk, or a closed pipe.
        return False
    return True
