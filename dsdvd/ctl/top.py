"""`dsdvctl top`: the keyboard, the clock and the daemon, which may come and go."""

import contextlib
import os
import re
import select
import signal
import sys
import termios
import threading
import time
import tty
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from rich.console import Console
from rich.control import Control
from rich.screen import Screen as FullScreen
from rich.text import Text

from dsdvd.client import documents
from dsdvd.client.control import Client, CommandError, NotAllowedError
from dsdvd.client.names import Names
from dsdvd.ctl.monitor import Line, describe
from dsdvd.ctl.screen import Screen, Snapshot
from dsdvd.ctl.text import clean

_KEY = re.compile(rb"\x1b[\[O][0-9;]*[A-Za-z~]|.", re.DOTALL)
_QUIT = (b"q", b"Q", b"\x04")
_LINES = {b"j": 1, b"[B": 1, b"OB": 1, b"k": -1, b"[A": -1, b"OA": -1}
_LINES |= dict.fromkeys((b"g", b"[H", b"OH", b"[1~"), -sys.maxsize)
_LINES |= dict.fromkeys((b"G", b"[F", b"OF", b"[4~"), sys.maxsize)
_PAGES = {b" ": 1, b"[6~": 1, b"b": -1, b"[5~": -1}
_FRAME_TIME = 0.2
_REST = 10  # Times as long as an answer took, so that a huge table leaves the daemon its CPU.


class _Watcher:
    """Asks in threads of its own, so that a frozen daemon does not freeze the keyboard."""

    def __init__(self, client: Client, names: Names, interval: float) -> None:
        self.state: Snapshot | str = "connecting"
        self.changes: deque[Line] = deque(maxlen=200)
        self.news = threading.Event()
        self._client, self._names, self._interval = client, names, interval
        for work in (self._poll, self._follow):
            threading.Thread(target=work, daemon=True).start()

    def _poll(self) -> None:
        while True:
            try:
                self._names.learn(self._client, wait=0.2)
                began = time.monotonic()
                status, neighbors, routes = (
                    documents.fetch(self._client, subject, self._names)
                    for subject in ("status", "neighbors", "routes")
                )
                self.state = Snapshot(status, neighbors, routes["routes"])
                pause = max(self._interval, min(30, _REST * (time.monotonic() - began)))
            except CommandError as error:
                self.state, pause = str(error), 1
            self.news.set()
            time.sleep(pause)

    def _follow(self) -> None:
        reported = ""
        while True:
            try:
                for event in self._client.events():
                    reported = ""
                    if event["type"] != "subscribed":
                        self.changes.append(describe(event, self._names))
                        self.news.set()
            except CommandError as error:
                if not reported:
                    reported = str(error).partition("; ")[0]
                    clock = time.strftime("%H:%M:%S    ")
                    self.changes.append(Line(clock, "monitor", "warning", clean(reported)))
            time.sleep(1)


@contextlib.contextmanager
def _terminal(console: Console) -> Iterator[None]:
    """The whole screen and single keys, given back on leaving and for as long as suspended."""
    saved = termios.tcgetattr(sys.stdin)

    def take() -> None:
        tty.setcbreak(sys.stdin)
        console.set_alt_screen(True)
        console.show_cursor(False)

    def give_back() -> None:
        with contextlib.suppress(OSError, termios.error):  # The terminal may have gone.
            console.show_cursor(True)
            console.set_alt_screen(False)
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, saved)

    def suspend(*_: object) -> None:
        give_back()
        os.kill(os.getpid(), signal.SIGSTOP)
        take()

    signal.signal(signal.SIGTSTP, suspend)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    take()
    try:
        yield
    finally:
        give_back()


def run(client: Client, names: Names, interval: float) -> int:
    console = Console()
    if not (sys.stdin.isatty() and sys.stdout.isatty()) or console.is_dumb_terminal:
        raise CommandError("top needs a terminal; for a pipe or a file, use monitor or show")
    client = replace(client, timeout=5)
    try:
        client.ask("queue")
    except NotAllowedError:
        raise  # Unlike an absent daemon, this will not pass by waiting.
    except CommandError:
        pass
    watcher = _Watcher(client, names, interval)
    screen = Screen(names, unicode=console.encoding.startswith("utf"))
    with _terminal(console):
        size = None
        while True:
            # rich would trust COLUMNS and LINES, which do not follow a resized window.
            columns, lines = os.get_terminal_size(sys.stdout.fileno())
            window = (columns or 80, lines or 24)  # A serial console reports no size.
            if watcher.news.is_set() or window != size:
                watcher.news.clear()
                console.size = size = window
                _show(console, screen.draw(watcher.state, watcher.changes.copy(), *size))
            if select.select([sys.stdin], [], [], _FRAME_TIME)[0]:
                for key in _KEY.findall(os.read(sys.stdin.fileno(), 256)) or _QUIT:
                    if key in _QUIT:
                        return 0
                    key = key.lstrip(b"\x1b")
                    screen.offset += _LINES.get(key, 0) + _PAGES.get(key, 0) * screen.page
                watcher.news.set()


def _show(console: Console, lines: list[Text]) -> None:
    with console:  # One write, over the old frame, so that nothing flickers.
        console.control(Control.home())
        console.print(FullScreen(*lines), end="")
