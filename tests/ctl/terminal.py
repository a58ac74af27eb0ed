"""A real terminal, by way of a private tmux server."""

import itertools
import shlex
import subprocess

from dsdvd.lab.waiting import wait_for

_numbers = itertools.count()


class Terminal:
    def __init__(self, directory, width, height):
        # A server outlives `kill-server` for a moment, and fails whoever uses its socket meanwhile.
        socket = directory / f"tmux{next(_numbers)}"
        self._tmux = ["tmux", "-u", "-f", "/dev/null", "-S", str(socket)]
        shell = "env -u NO_COLOR LC_ALL=C.UTF-8 PS1='prompt> ' HISTFILE= bash --norc"
        self.tmux("new-session", "-d", "-x", width, "-y", height, shell)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.tmux("kill-server")

    def tmux(self, *words):
        command = [*self._tmux, *map(str, words)]
        return subprocess.run(command, check=True, capture_output=True, encoding="utf-8").stdout

    def run(self, *command):
        self.press(shlex.join(map(str, command)), "Enter")

    def press(self, *keys):
        self.tmux("send-keys", *keys)

    def resize(self, width, height):
        self.tmux("resize-window", "-x", width, "-y", height)

    def text(self):
        return self.tmux("capture-pane", "-p")

    def wait(self, *present, absent=()):
        def showing():
            text = self.text()
            return all(w in text for w in present) and not any(w in text for w in absent) and text

        try:
            return wait_for(showing, f"{present} without {absent}")
        except TimeoutError as error:
            raise TimeoutError(f"{error}, and saw:\n{self.text()}") from None
