"""How soon `dsdvctl aim` shows that an aerial has been turned, and what it costs."""

import json
import random
import statistics
import time
from pathlib import Path

from dsdvd.lab.airtime import Usage
from dsdvd.lab.namespaces import LabError, find_program
from dsdvd.topology import layouts
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import Phase, Run, settled

_APART = 60
_TURNED = 15.0  # dB. It makes that 190 m, where about a third of broadcasts arrive.
_HOLD, _SETTLED = 8.0, 4.0
_WAYS = {"tx_quality": [(0, 1)], "rx_quality": [(1, 0)]}
_FOLLOWED = 0.8  # of the way from the old level to the new


def aim(trial: Trial, conditions: Conditions) -> Values:
    with settled(trial, conditions, layouts.chain(2, _APART), 15) as run:
        here, there = run.lab.nodes
        log = run.lab.directory / "aim.json"
        command = [find_program("dsdvctl"), "--socket", here.daemon.socket_path]
        with log.open("wb") as output:
            process = here.spawn(*command, "aim", there.address, "--json", stdout=output)
        time.sleep(_SETTLED)
        good = _hold(run, [], 0)
        delays, poor = [], []
        both = [pair for pairs in _WAYS.values() for pair in pairs]
        for field, pairs in (*_WAYS.items(), *((field, both) for field in _WAYS)):
            for loss in (_TURNED, 0):
                turned_at = time.time()
                poor.append(_hold(run, pairs, loss))
                delays.append(_delay(log, field, turned_at))
        process.kill()
        return {
            "followed": statistics.mean(delays),
            "slowest": max(delays),
            "airtime": _share(good),
            "poor_airtime": max(map(_share, poor)),
            "stopped": _until_quiet(run),
        }


def _hold(run: Run, pairs: list[tuple[int, int]], loss: float) -> Usage:
    run.lab.channel.shade(dict.fromkeys(pairs, loss))
    phase = Phase(run, "the aiming")
    time.sleep(_HOLD + random.random())  # So that turns meet the readings at any phase.
    return phase.end()


def _share(usage: Usage) -> float:
    return 100 * usage.total.all / usage.seconds


def _delay(log: Path, field: str, turned_at: float) -> float:
    lines = map(json.loads, log.read_text().split("\n")[:-1])
    shown = [(line["time"] - turned_at, line[field] or 0) for line in lines]
    old = statistics.mean(share for at, share in shown if -_SETTLED < at < 0)
    new = statistics.mean(share for at, share in shown if at > _SETTLED)
    if abs(new - old) < 0.3:
        raise LabError(f"{field} went only from {old:.0%} to {new:.0%}")
    return float(next(at for at, x in shown if at > 0 and (x - old) / (new - old) >= _FOLLOWED))


def _until_quiet(run: Run) -> float:
    """Until the last beacon, which the channel counts as data."""
    began, last, sent = time.monotonic(), 0.0, run.lab.channel.usage().total.data
    while (waited := time.monotonic() - began) < _HOLD:
        if sent != (sent := run.lab.channel.usage().total.data):
            last = waited
        time.sleep(0.05)
    return last
