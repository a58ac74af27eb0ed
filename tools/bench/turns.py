"""How long one daemon keeps its loop to itself, under each kind of load."""

import json
import os
import random
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from signal import SIGUSR1, SIGUSR2

from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.throttle import Throttle
from dsdvd.lab.waiting import paced, wait_for
from dsdvd.protocol.addresses import parse_address
from dsdvd.topology.generate import line, ring
from tools.bench.feeder import Feeder
from tools.bench.scale import kernel_prefixes
from tools.bench.trial import Trial, Values

PHASES = {
    "scan": "A scan of 250 absent addresses",
    "wide_scan": "A scan of 20,000",
    "flood": "A flood to an absent node",
    "reloads": "Reloads that turn parts on and off",
    "clients": "40 control clients, some stuck",
    "busy_host": "50 more interfaces, and 1,000 routes of others",
    "learning": "10,000 routes: learning them",
    "dump": "10,000: telling a newcomer",
    "address": "10,000: an address is deleted",
    "large_reloads": "10,000: reloads",
    "large_clients": "10,000: those clients, and metrics",
    "flush": "10,000: the kernel's routes are flushed",
    "restart": "10,000: after a restart",
    "flap": "10,000: the radio goes down and up",
    "collection": "10,000: a full garbage collection",
    "loss": "10,000: their neighbour is lost",
    "forgetting": "10,000: they are forgotten",
}
CLOCKS = {"cpu": "CPU", "wall": "clock", "unshared": "clock, less waiting for a core"}
_ROUTES = 10_000
_SLOW_SHARE = 0.04
_HOLD_TIME = 8  # For the last phase, which would otherwise take minutes.
_LONGEST_WORK = 15
_METRICS = ("127.0.0.1", 9100)
# On a fast cable, no airtime budget spreads the work out.
_CONFIG = """mesh_prefix = "10.0.0.0/8"
accept_default = true
hello_interval = 2
queue_time = 5
{}
[interface.wlan0]
bitrate = 1000
"""
_WITH_METRICS = "[metrics]\nlisten = '{}:{}'".format(*_METRICS)


class _Subject:
    """The daemon under test, and the longest turn of each phase."""

    def __init__(self, trial: Trial, node: Node) -> None:
        self.node, self.values = node, Values()
        self._turns = node.directory / "turns"
        self._trial = trial
        self.start()

    def start(self) -> None:
        timer = {"PYTHONPATH": str(Path(__file__).with_name("turn_timer")), "TURNS": self._turns}
        program, config = self._trial.contender.executable, _CONFIG.format("")
        self.daemon = self.node.start(config=config, executable=program, env=os.environ | timer)
        self._trial.daemons = [self.daemon]
        self.ask("queue")  # Its start-up has then been noted, and is not counted.

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._turns.write_text("")
        yield
        self.wait_quiet()
        turns = [[*map(float, row.split())] for row in self._turns.read_text().splitlines()]
        for at, clock in enumerate(CLOCKS):
            self.values[f"{name}_{clock}"] = 1000 * max([0.001, *(turn[at] for turn in turns)])

    def wait_quiet(self) -> None:
        def is_quiet() -> bool:
            before = self.daemon.cpu_seconds()
            time.sleep(0.7)
            return self.daemon.cpu_seconds() - before < 0.02

        with suppress(TimeoutError):  # What is left then adds to the next phase.
            wait_for(is_quiet, "the daemon to finish its work", _LONGEST_WORK)

    def connect(self, command: str, **fields: object) -> socket.socket:
        sock = socket.socket(socket.AF_UNIX)
        sock.connect(str(self.daemon.socket_path))
        sock.settimeout(120)
        with suppress(ConnectionError):  # It may be turned away.
            sock.sendall(json.dumps({"command": command, **fields}).encode() + b"\n")
        return sock

    def ask(self, command: str, **fields: object) -> bytes:
        with self.connect(command, **fields) as sock:
            return _read_all(sock)

    def reload(self, *configs: str) -> None:
        for config in configs:
            self.daemon.config_path.write_text(_CONFIG.format(config))
            if b'"result"' not in (answer := self.ask("reload")):
                raise RuntimeError(f"a reload failed: {answer!r}")
            self.wait_quiet()

    def scrape(self, times: int) -> None:
        for _ in range(times):
            with self.node.socket(socket.SOCK_STREAM) as sock:
                sock.connect(_METRICS)
                sock.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
                if b"dsdvd_routes" not in _read_all(sock):
                    raise RuntimeError("there are no metrics")

    def serve_crowd(self) -> None:
        def keep_asking(number: int) -> None:
            commands = ("status", "neighbors", "route", "names", "interfaces", "queue")
            for command in ("routes",) if number < 2 else commands:
                self.ask(command, address="10.64.0.1")

        with ExitStack() as stack, ThreadPoolExecutor(33) as pool:
            for command in ("routes", "monitor") * 4:  # These never read.
                stack.enter_context(self.connect(command))
            scrapes = pool.submit(self.scrape, 5)
            list(pool.map(keep_asking, range(32)))
            scrapes.result()


def turns(trial: Trial) -> Values:
    with Lab(line(3), addressing="/32") as lab, trial.supervising(lab):
        trial.wait_for_others()
        source, node, newcomer = lab.nodes
        node.ip(f"address add {node.address}/16 dev wlan0", "address add 192.0.2.1/32 dev lo")
        node.ip(f"address del {node.address}/32 dev wlan0")
        subject = _Subject(trial, node)
        with Feeder(source) as feeder:
            wait_for(lambda: node.route(source), "a route to the feeder")
            _with_few_routes(subject)
            empty = kernel_prefixes(node)

            def wait_kernel(holder: Node, holds: Callable[[int], bool]) -> None:
                wait_for(lambda: holds(kernel_prefixes(holder) - empty), "the kernel's routes", 120)

            with subject.phase("learning"):
                first = parse_address("10.64.0.0")
                feeder.offer(random.Random(trial.seed).sample(range(first, first + 2**20), _ROUTES))
                wait_kernel(node, lambda count: count > _ROUTES - 10)
            with subject.phase("dump"):
                newcomer.start(config=_CONFIG.format("announce_default = true"))
                wait_kernel(newcomer, lambda count: count > _ROUTES - 10)
            _with_many_routes(subject)
            with subject.phase("flush"):
                node.ip("route flush proto 169")
                wait_kernel(node, lambda count: count > _ROUTES - 10)
            subject.daemon.stop(SIGUSR2)
            subject.start()
            with subject.phase("restart"):
                time.sleep(5)
            with subject.phase("flap"):
                node.ip("link set wlan0 down", "link set wlan0 up")
                wait_kernel(node, lambda count: count > _ROUTES - 10)
            with subject.phase("collection"):
                subject.daemon.signal(SIGUSR1)
            subject.reload(f"hold_time = {_HOLD_TIME}")
            with subject.phase("loss"), subject.connect("monitor"):
                lab.air.cut(source, node)
                wait_for(lambda: len(node.next_hops()) < 10, "the routes to go", 120)
            with subject.phase("forgetting"):
                time.sleep(3 * _HOLD_TIME)
        return subject.values


def _with_few_routes(subject: _Subject) -> None:
    node = subject.node
    with subject.phase("scan"):
        _scan(node, 250)
        time.sleep(6)  # Until the packets have expired.
    with subject.phase("wide_scan"):
        _scan(node, 20_000)
        time.sleep(6)
    with subject.phase("flood"), node.socket() as sock:
        end = time.monotonic() + 3
        while time.monotonic() < end:
            sock.sendto(bytes(1200), ("10.0.0.200", 9))
        time.sleep(3)
    with subject.phase("reloads"):
        names = f'resolver_dir = "{node.directory}/names"'
        check = 'announce_default = "if-uplink"\nuplink_check = "10.0.0.1"'
        subject.reload("queue = false", "ipv6 = true", names, check, _WITH_METRICS)
    with subject.phase("clients"):
        subject.serve_crowd()
    with subject.phase("busy_host"):
        node.ip(*(f"link add a{n} up group 1 type veth peer b{n}" for n in range(25)))
        node.ip(*(f"route add 172.16.{n // 8}.{n % 8 * 32}/27 dev a0" for n in range(1000)))
        subject.wait_quiet()
        node.ip("link del group 1")


def _with_many_routes(subject: _Subject) -> None:
    with subject.phase("address"):
        subject.node.ip("address del 192.0.2.1/32 dev lo")
    with subject.phase("large_reloads"):
        names = f'resolver_dir = "{subject.node.directory}/names"'
        # The filter changes, every route moves, and the state file is saved.
        subject.reload('accept_deny = "10.200.0.0/16"', names, "kernel_protocol = 170")
        subject.reload(_WITH_METRICS)
    with subject.phase("large_clients"):
        subject.serve_crowd()


def slow_cut(trial: Trial) -> Values:
    """A link in use is cut, while the slow node that must notice it scans its subnet."""
    with Lab(ring(4)) as lab, trial.supervising(lab):
        trial.daemons = trial.contender.start(lab)
        trial.wait_for_others()
        trial.settle(10)
        source, _, sink, _ = lab.nodes
        with Throttle([source.daemon], _SLOW_SHARE):
            flow = lab.flow(source, sink)
            flow.wait_delivering(100)
            path = wait_for(lambda: lab.path(source, sink), "a path")
            _scan(source, 250, first="10.0.0.5")
            time.sleep(1)
            lab.air.cut(*path[:2])
            flow.wait_delivering(100, 120)
            return {"outage": flow.stop().outage}


def _scan(node: Node, count: int, first: str = "10.0.1.0") -> None:
    """One packet each, 10,000 a second."""
    start = parse_address(first)
    with node.socket() as sock:
        for step in paced(0.005, count // 50):
            for address in range(start + 50 * step, start + 50 * (step + 1)):
                sock.sendto(b"scan", (socket.inet_ntoa(address.to_bytes(4)), 9))


def _read_all(sock: socket.socket) -> bytes:
    parts = []
    with suppress(ConnectionError):
        while part := sock.recv(1 << 16):
            parts.append(part)
    return b"".join(parts)
