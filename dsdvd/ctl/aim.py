"""`dsdvctl aim`. The daemon measures only while it is asked, so nothing needs stopping."""

import argparse
import json
import sys
import time
from collections.abc import Iterator

from dsdvd.client.control import Client, Json
from dsdvd.client.names import Names
from dsdvd.client.wording import ago, duration, percent
from dsdvd.ctl.map.survey import grade
from dsdvd.ctl.station import Station
from dsdvd.ctl.text import paint, say_wrapped, terminal_width

_PAUSE = 0.5
_COLORS = {"good": "green", "fair": "yellow", "weak": "red"}
_LONGEST_BAR, _SHORTEST_BAR = 20, 4
_TEXT = 56  # Columns that a line needs beside its two bars.
_KERNEL_ONLY = (
    "Only its kernel answers: it runs release 1.1.0 or earlier, has answer_questions = false or "
    "another key, or its firewall stops UDP port 26270. OUT is live, but BACK, in brackets, is "
    "from its hellos and follows slowly."
)


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    names.learn(client)
    address = names.resolve(args.node, client)
    view, answered = _View(names), False
    for reading in _readings(client, address, args.interface, args.duration):
        answered |= reading["outcome"] != "silent"
        if args.json:
            print(json.dumps({**reading, "name": names.get(address)}))
        else:
            view.show(reading)
        sys.stdout.flush()
    return 0 if answered else 1


def _readings(client: Client, address: str, interface: str | None, span: float) -> Iterator[Json]:
    # It stays on one interface, even if the neighbour is then forgotten.
    chosen = client.ask("aim", address=address, interface=interface).result["interface"]
    station, ends_at = Station(), time.monotonic() + span
    while True:
        time.sleep(_PAUSE)
        reading = client.ask("aim", address=address, interface=chosen).result
        yield {"time": round(time.time(), 3), **reading, **station.read(chosen, reading["mac"])}
        if time.monotonic() >= ends_at:
            return


class _View:
    """A line for each reading, so that the screen shows the last sweep of the aerial."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._glyphs = ("█", "░") if "utf" in (sys.stdout.encoding or "").lower() else ("#", ".")
        self._started = False
        self._kernel_only = 0

    def show(self, reading: Json) -> None:
        if not self._started:
            self._started = True
            say_wrapped(
                f"Aiming at {self._names.label(reading['address'])} on {reading['interface']}. "
                "OUT and BACK are the shares of broadcasts that reached it, and came from it, in "
                "the last 2 s; ~ marks few samples. Ctrl-C stops."
            )
        self._kernel_only += reading["outcome"] == "kernel"
        if self._kernel_only == 3 and reading["outcome"] == "kernel":
            say_wrapped(_KERNEL_ONLY, "yellow")
        print(self._line(reading))

    def _line(self, reading: Json) -> str:
        neighbor, few = reading["neighbor"], reading["few_samples"]
        if reading["outcome"] == "silent":
            heard = f"; last heard {ago(neighbor['heard_ago'])}" if neighbor else ", and not heard"
            return paint(f"no answer{heard}", "red")
        out, back = reading["tx_quality"], reading["rx_quality"]
        back_text = percent(back, few)
        if reading["outcome"] == "kernel" and neighbor and neighbor["rx_quality"] is not None:
            back_text = f"({percent(neighbor['rx_quality'])})"
        parts = [
            f"OUT {percent(out, few):>5} {self._bar(out)}",
            f"BACK {back_text:>6} {self._bar(back)}",
            f"{duration(reading['round_trip']):>5}",
            reading["signal"] and f"{reading['signal']:.0f} dBm",
            reading["bitrate"] and f"{reading['bitrate'] / 1e6:g} Mbit/s",
            None if neighbor and neighbor["state"] == "up" else paint("not up", "yellow"),
        ]
        return "  ".join(filter(None, parts))

    def _bar(self, share: float | None) -> str:
        size = max(_SHORTEST_BAR, min(_LONGEST_BAR, ((terminal_width() or 80) - _TEXT) // 2))
        if share is None:
            return " " * size
        full, empty = self._glyphs
        return paint((full * round(size * share)).ljust(size, empty), _COLORS[grade(share)])
