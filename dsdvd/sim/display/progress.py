"""A progress line on standard error, which stays silent for short jobs."""

import sys
from time import monotonic


class Progress:
    """Rewrites one line on a terminal, and adds one now and then elsewhere."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._interval = 0.25 if self._terminal else 10.0
        self._started = monotonic()
        self._due = self._started + (1.0 if self._terminal else 5.0)
        self._shown = False

    def show(self, text: str) -> None:
        if monotonic() >= self._due:
            self._due = monotonic() + self._interval
            self._shown = self._terminal
            sys.stderr.write(f"\r{text}\x1b[K" if self._terminal else f"{text}\n")
            sys.stderr.flush()

    def time_left(self, done: float) -> str:
        """Words to add to the line, when this share of the job is done."""
        if not 0 < done < 1:
            return ""
        left = (monotonic() - self._started) * (1 - done) / done
        return f", about {left:.0f} s left" if left < 90 else f", about {left / 60:.0f} min left"

    def clear(self) -> None:
        if self._shown:
            self._shown = False
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
