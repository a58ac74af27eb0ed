"""The papers' usual scenario under our two profiles and ns-3's DSDV, AODV and OLSR."""

import argparse
import csv
import itertools
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dsdvd.ctl.sim import parser as sim
from dsdvd.ctl.sim.options import build_algorithms, build_scenario
from dsdvd.sim.results import measure
from dsdvd.sim.simulation import Simulation
from tools.compare import ns3

SCENARIO = (
    "--mobile 50 --area 1500x300 --speed 1-20 --range 250 --bitrate 2 "
    "--flows 10 --packet-size 92 --flow-start 30"
)
CONTENDERS = ("dsdv", "classic", *(f"ns3-{protocol}" for protocol in ns3.PROTOCOLS))
_KEY = ("algorithm", "duration", "pause", "seed")
_FIGURES = (
    *("sent", "delivered", "delivery", "delay", "routing_load"),
    *("control_frames", "control_bytes", "control_bytes_per_node_second"),
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/compare-ns3", description=__doc__)
    add = parser.add_argument
    add("--csv", type=Path, required=True, help="runs that this file has are not made again")
    add("--plot", metavar="FILE", help="draw the means")
    add("--duration", type=sim.seconds, default=100.0, help="of each run (100)")
    add("--pauses", type=sim.seconds, nargs="+", default=[0.0, 50.0, 100.0], metavar="TIME")
    add("--seeds", type=sim.seeds, default="11", help="one, or a range (11)")
    add("--only", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    args = parser.parse_args()
    try:
        rows = _complete(args)
    except (OSError, sim.OptionError) as error:
        parser.error(str(error))

    from dsdvd.sim.display.means import as_text, summarise

    summary = summarise(rows, ["pause"])
    print(as_text(summary))
    if args.plot:
        from dsdvd.sim.display.curves import draw

        draw(summary, args.plot)
    return 0


def run(contender: str, options: str) -> dict[str, Any]:
    sim.add_arguments(parser := argparse.ArgumentParser())
    args = parser.parse_args(options.split())
    scenario = build_scenario(args, print)
    if contender.startswith("ns3-"):
        return ns3.run(scenario, contender.removeprefix("ns3-"))
    args.algorithm = [contender]
    simulation = Simulation(scenario, build_algorithms(args)[contender], watch=False)
    simulation.run_until(scenario.duration)
    return asdict(measure(simulation))


def _complete(args: argparse.Namespace) -> list[dict[str, Any]]:
    """The rows that are asked for. Any that the file lacks are run, and added to it."""
    wanted = []
    with args.csv.open("a+", newline="") as file:
        file.seek(0)
        reader = csv.DictReader(file)
        writer = csv.DictWriter(file, [*_KEY, *_FIGURES], lineterminator="\n")
        if reader.fieldnames not in (None, writer.fieldnames):
            raise sim.OptionError(f"{args.csv} has other columns; choose a new file")
        known = {tuple(row[name] for name in _KEY): row for row in map(_numbers, reader)}
        if not file.tell():
            writer.writeheader()
        for seed, pause, contender in itertools.product(args.seeds, args.pauses, args.only):
            if (key := (contender, args.duration, pause, seed)) not in known:
                options = f"--duration {args.duration} --pause {pause} --seed {seed}"
                print(contender, options, file=sys.stderr)
                figures = run(contender, f"{SCENARIO} {options}")
                known[key] = dict(zip(_KEY, key, strict=True)) | {n: figures[n] for n in _FIGURES}
                writer.writerow(known[key])
                file.flush()
            wanted.append(known[key])
    return wanted


def _numbers(row: dict[str, str]) -> dict[str, Any]:
    name = row.pop("algorithm")
    return {"algorithm": name} | {key: float(text) if text else None for key, text in row.items()}


if __name__ == "__main__":
    sys.exit(main())
