"""The daemons under comparison, each with its default settings."""

import signal
from dataclasses import dataclass
from pathlib import Path

from dsdvd.lab.daemons import Daemon
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.peers import start_babeld, start_bird
from dsdvd.lab.waiting import wait_for
from dsdvd.wire.keys import generate_key
from tools.bench import static

STATIC = "static"  # no daemon: what the link can carry at best
KEYED = "dsdvd-key"
PRIVATE = "private"
UNSHAPED = "unshaped"
OTHER = "other"  # another build of dsdvd
OTHER_KEYED = "other-key"
OTHERS = (OTHER, OTHER_KEYED)
DAEMONS = ("dsdvd", "classic", "babeld", "babeld-h1", "bird")
_BABEL_PORT = 6696
_NO_SHAPING = "[interface.wlan0]\nshaping = false\n"


@dataclass(frozen=True, slots=True)
class Contender:
    label: str
    program: str
    arguments: tuple[str, ...] = ()
    keyed: bool = False
    executable: str = "dsdvd"
    config: str | None = None
    private: bool = False  # only on the channel

    @property
    def is_dsdvd(self) -> bool:
        return self.program == "dsdvd"

    @property
    def restart_signal(self) -> int:
        """What its service manager sends on a restart."""
        return signal.SIGUSR2 if self.is_dsdvd else signal.SIGTERM

    def launch(self, node: Node, config: str | None = None) -> Daemon:
        """`config` is for dsdvd alone."""
        if self.is_dsdvd:
            options, config = self._options(node), config or self.config
            return node.start(*options, config=config, executable=self.executable, wait=False)
        return start_bird(node) if self.program == "bird" else start_babeld(node, *self.arguments)

    def wait_ready(self, node: Node, interval: float = 0.1) -> None:
        if self.is_dsdvd:
            node.daemon.wait_ready(interval=interval)
        else:
            sockets = Path("/proc/thread-self/net/udp6")
            wait_for(
                lambda: f":{_BABEL_PORT:04X} " in node.call(sockets.read_text),
                f"{self.label} to listen",
                interval=interval,
            )

    def start(self, lab: Lab) -> list[Daemon]:
        if self.program == STATIC:
            static.install(lab.nodes, static.along_line(len(lab.nodes)))
            return []
        if self.is_dsdvd:
            lab.start(*self._options(lab.nodes[0]), config=self.config, executable=self.executable)
            return [node.daemon for node in lab.nodes]
        daemons = [self.launch(node) for node in lab.nodes]
        for node in lab.nodes:
            self.wait_ready(node)
        return daemons

    def _options(self, node: Node) -> list[object]:
        if not self.keyed:
            return [*self.arguments]
        path = node.directory.with_name("mesh.key")  # one for the whole lab
        if not path.exists():
            path.touch(0o600)
            path.write_text(generate_key() + "\n")
        return [*self.arguments, "--key-file", path]


CONTENDERS = {
    "dsdvd": Contender("dsdvd", "dsdvd"),
    KEYED: Contender("dsdvd with a key", "dsdvd", keyed=True),
    PRIVATE: Contender("a private mesh", "dsdvd", private=True),
    UNSHAPED: Contender("with no shaping", "dsdvd", keyed=True, config=_NO_SHAPING),
    OTHER: Contender("other dsdvd", "dsdvd"),
    OTHER_KEYED: Contender("other dsdvd with a key", "dsdvd", keyed=True),
    "classic": Contender("dsdvd classic", "dsdvd", ("--profile", "classic")),
    "babeld": Contender("babeld", "babeld"),
    "babeld-h1": Contender("babeld -h 1", "babeld", ("-h", "1")),
    "bird": Contender("BIRD", "bird"),
    STATIC: Contender("static routes", STATIC),
}
