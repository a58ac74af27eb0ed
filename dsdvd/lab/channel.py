"""An 802.11 ad-hoc channel, on which frames take time, fade, collide and are retried.

A radio is a TAP device. The program in ns3/ runs ns-3's MAC and PHY between them in real time.
"""

import contextlib
import fcntl
import json
import math
import os
import struct
import subprocess
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address
from pathlib import Path

from dsdvd.lab.airtime import Airtime, Usage
from dsdvd.lab.medium import Radio
from dsdvd.lab.namespaces import LabError, Namespace, Sandbox, find_program
from dsdvd.lab.node import Node
from dsdvd.topology.model import Pair, Point
from dsdvd.topology.terrain import Terrain

RATES = {
    "minstrel": "minstrel",
    **{rate: f"DsssRate{rate.replace('.', '_')}Mbps" for rate in ("1", "2", "5.5", "11")},
    **{str(rate): f"ErpOfdmRate{rate}Mbps" for rate in (6, 9, 12, 18, 24, 36, 48, 54)},
}
STANDARDS = ("g", "n")
FLAT = Terrain(walls=0, aerials=0, fades=0)
INTERFACE = "wlan0"
PI_QUEUE = 1792  # frames that brcmfmac takes before it pushes back
_PROGRAM = "dsdvd-channel"
_NICENESS = -15
_OUT_OF_RANGE = 10_000.0
_DEEPEST_QUEUE = 100_000
_WIDEST_DEVIATION = 20  # dB; much more could bring a vanished node back into range


class ChannelEnded(LabError):
    """The channel's program is gone."""


@dataclass(frozen=True, slots=True)
class Wifi:
    """The channel's conditions. Broadcasts always go at 1 Mbit/s."""

    seed: int = 1
    fading: float = 3.0  # Nakagami's m: 1 is Rayleigh fading, and 0 is none
    rate: str = "minstrel"  # or a fixed rate in Mbit/s
    standard: str = "g"  # of 802.11
    terrain: Terrain = FLAT
    queue: int = 0  # frames for each priority, which never expire; 0 for ns-3's own queue

    def __post_init__(self) -> None:
        if self.rate not in RATES:
            raise LabError(f"the rate must be one of {', '.join(RATES)}, not {self.rate!r}")
        if self.fading and not 0.5 <= self.fading < math.inf:
            raise LabError(f"fading must be 0 for none, or at least 0.5, not {self.fading}")
        if self.standard not in STANDARDS:
            raise LabError(f"the standard must be {' or '.join(STANDARDS)}, not {self.standard!r}")
        if self.standard == "n" and self.rate != "minstrel":
            raise LabError("a fixed rate needs the standard g; on n, Minstrel picks the rate")
        if not 0 <= self.queue <= _DEEPEST_QUEUE:
            raise LabError(f"the queue must be from 0 to {_DEEPEST_QUEUE} frames, not {self.queue}")
        for name in ("walls", "aerials", "fades"):
            if not 0 <= (db := getattr(self.terrain, name)) <= _WIDEST_DEVIATION:
                raise LabError(f"{name} must be from 0 to {_WIDEST_DEVIATION} dB, not {db:g}")
        if not 0 < (seconds := self.terrain.fade_time) < math.inf:
            raise LabError(f"the fade time must be finite and above 0 seconds, not {seconds:g}")


class Channel:
    def __init__(self, sandbox: Sandbox, positions: dict[Node, Point], wifi: Wifi) -> None:
        self.positions = dict(positions)
        self.radios = {node: _radio(node, number) for number, node in enumerate(positions, 1)}
        self.shades: dict[Pair, float] = {}  # dB, by (sender, receiver)
        self._numbers = {node: number for number, node in enumerate(positions)}
        self._log_path = sandbox.directory / "channel.log"
        self._lock = threading.Lock()
        self._wifi = wifi
        try:
            command = [find_program(_PROGRAM), *(["--queue", wifi.queue] if wifi.queue else [])]
        except LabError:
            raise LabError("the 802.11 channel is not built; run scripts/setup --channel") from None
        with contextlib.ExitStack() as stack:
            taps = [node.call(_open_tap) for node in positions]
            for tap in taps:
                stack.callback(os.close, tap)
            self.process = Namespace(sandbox).spawn(
                *command,
                *(wifi.seed, wifi.fading, RATES[wifi.rate]),
                *(wifi.standard, wifi.terrain.fades, wifi.terrain.fade_time),
                *(f"{tap}:{x}:{y}" for tap, (x, y) in zip(taps, positions.values(), strict=True)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stack.enter_context(self._log_path.open("wb")),
                bufsize=0,
                pass_fds=taps,
                process_group=None,
                start_new_session=True,
            )
        _raise_priority(self.process.pid)
        if wifi.terrain.walls or wifi.terrain.aerials:
            self.shade(wifi.terrain.shade(len(positions), wifi.seed))
        self.usage()  # it is running once it answers

    def bring_up(self, node: Node, addresses: Sequence[str]) -> None:
        radio = self.radios[node]
        node.ip(f"link set {radio.interface} address {radio.mac}")
        if self._wifi.queue:
            node.run("nft", "-f", "-", input=_priority_marks())
        radio.bring_up(addresses)

    def move(self, positions: dict[Node, Point]) -> None:
        self.positions.update(positions)
        self._send(*(f"move {self._numbers[node]} {x} {y}" for node, (x, y) in positions.items()))

    def shade(self, losses: dict[Pair, float]) -> None:
        """Have each (sender, receiver), by node index, lose so many dB more than distance takes."""
        self.shades.update(losses)
        self._send(*(f"shade {a} {b} {db}" for (a, b), db in losses.items()))

    def vanish(self, node: Node) -> None:
        """Take a node out of everyone's range, with no carrier event. `move` brings it back."""
        self.move({node: (-_OUT_OF_RANGE * (1 + node.index), -_OUT_OF_RANGE)})

    def distance(self, a: Node, b: Node) -> float:
        return math.dist(self.positions[a], self.positions[b])

    def interfere(self, position: Point, duty: float) -> None:
        """Have a foreign transmitter send for this share of the time; 0 silences it."""
        if not 0 <= duty <= 1:
            raise LabError(f"the interferer's duty must be from 0 to 1, not {duty}")
        self._send(f"interfere {position[0]} {position[1]} {duty}")

    def usage(self) -> Usage:
        """The totals since the channel began."""
        assert self.process.stdout
        with self._lock:
            self._send("read")
            line = b""
            while not line.endswith(b"\n"):
                if not (part := self.process.stdout.read(1 << 16)):
                    raise self._ended()
                line += part
        totals = json.loads(line)
        nodes = zip(self.radios, totals["airtime"], strict=True)
        return Usage(totals["seconds"], totals["late"], {n: Airtime(*row) for n, row in nodes})

    def close(self) -> None:
        for pipe in (self.process.stdin, self.process.stdout):
            assert pipe
            pipe.close()

    def _send(self, *lines: str) -> None:
        assert self.process.stdin
        try:
            self.process.stdin.write("".join(line + "\n" for line in lines).encode())
        except BrokenPipeError:
            raise self._ended() from None
        except ValueError:
            raise LabError("this lab has been closed") from None

    def _ended(self) -> ChannelEnded:
        return ChannelEnded(f"the 802.11 channel has ended: {self._log_path.read_text().strip()}")


def _radio(node: Node, number: int) -> Radio:
    """With the address that ns-3 gives its radio of that number."""
    link_local = IPv6Address("fe80::200:ff:fe00:0") + number
    return Radio(node, INTERFACE, "", number.to_bytes(6).hex(":"), str(link_local))


def _priority_marks() -> str:
    """A TAP does not show a packet's priority, so these rules write it over the source address.

    They take the numbers that brcmfmac takes for an 802.1d priority. The channel ignores a source.
    """
    rules = "\n".join(
        f"meta priority 0:{number:x} ether saddr set 02:02:{number & 7:02x}:00:00:00"
        for number in (*range(1, 8), *range(256, 264))
    )
    hook = f"type filter hook egress device {INTERFACE} priority 0;"
    return f"table netdev radio {{\nchain priority_marks {{\n{hook}\n{rules}\n}}\n}}\n"


def _open_tap() -> int:
    tunsetiff, tunsetpersist, tap_without_prefix = 0x400454CA, 0x400454CB, 0x1002
    try:
        tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise LabError(f"the 802.11 channel needs /dev/net/tun ({error.strerror})") from None
    fcntl.ioctl(tap, tunsetiff, struct.pack("16sH22x", INTERFACE.encode(), tap_without_prefix))
    # It then ends with its namespace, in a batch. One by one takes seconds on a busy machine.
    fcntl.ioctl(tap, tunsetpersist, 1)
    return tap


def _raise_priority(pid: int) -> None:
    """Only root may. Without it the channel is late sooner, and says so."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _NICENESS)
        # Where the kernel shares the CPU between sessions first; the channel has one to itself.
        Path(f"/proc/{pid}/autogroup").write_text(str(_NICENESS))
