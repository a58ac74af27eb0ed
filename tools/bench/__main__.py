"""scripts/bench: run the trials, and report."""

import os
import shutil
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from dsdvd.lab.launch import launch
from dsdvd.lab.namespaces import LabError
from tools.bench import options as command_line
from tools.bench.figures import figures, number
from tools.bench.jobs import Job
from tools.bench.results import Result, Results
from tools.bench.scenario import WIFI
from tools.bench.table import fill_page, render
from tools.bench.waves import plan, run_wave, wave_seconds
from tools.bench.wifi.gate import gated_seconds, run_gated

# Shares of the CPU to fill. Waves measure CPU time, and so leave more of it free.
_WAVE_SHARE, _GATE_SHARE = 0.6, 0.85


def main() -> int:
    options = command_line.parse()
    results = Results()
    for path in options.merge:
        results.load(path)
    jobs = [] if options.report else command_line.jobs(options)
    options.output.mkdir(parents=True, exist_ok=True)
    saved = options.output / "results.json"
    if saved.exists():  # it may hold a long run
        shutil.copyfile(saved, saved.with_name("previous.json"))
    _run(jobs, options.cores, results, saved)
    if not results.all():
        raise LabError("there are no results: nothing matches that choice")

    # Imported late, since every trial is a fork of this process.
    from tools.bench.plot import plot

    table = render(results)
    print(table)
    results.save(saved)
    (options.output / "results.md").write_text(table)
    plot(results, options.output / "results.png")
    print(f"Wrote results.json, results.md and results.png in {options.output}")
    if options.page:
        picture = options.page.with_suffix(".png")
        table = render(results, verdicts=False)
        fill_page(options.page, f"{table}\n![The headline figures as bar charts]({picture.name})\n")
        plot(results, picture)
    missed = any(figure.missed(results) for figure in figures(results))
    return int(missed or any(result.error for result in results.all()))


def _run(jobs: list[Job], cores: float | None, results: Results, path: Path) -> None:
    began, done, available = time.monotonic(), 0, len(os.sched_getaffinity(0))

    def progress(text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - began), 60)
        print(f"[{minutes:2}:{seconds:02} {done:3}/{len(jobs)}] {text}", file=sys.stderr)

    def record(batch: list[Job], outcomes: Iterable[Result], seconds_left: float) -> None:
        nonlocal done
        names = ", ".join(dict.fromkeys(job.scenario.name for job in batch))
        left = f"about {seconds_left / 60:.0f} min to go in all"
        progress(f"starting {names} (labs: {len(batch)}); {left}")
        for result in outcomes:
            done += not result.void or result.repeated
            results.add(result)
            results.save(path)  # an interrupted run keeps what it has
            progress(f"{result.scenario}, {result.contender}, seed {result.seed}: {_tell(result)}")

    on_links = [job for job in jobs if job.scenario.wave != WIFI]
    waves = plan(on_links, cores or _WAVE_SHARE * available)
    if on_wifi := [job for job in jobs if job.scenario.wave == WIFI]:
        cores = cores or _GATE_SHARE * available
        left = gated_seconds(on_wifi, cores) + sum(map(wave_seconds, waves))
        record(on_wifi, run_gated(on_wifi, cores), left)
    for position, wave in enumerate(waves):
        record(wave, run_wave(wave), sum(map(wave_seconds, waves[position:])))


def _tell(result: Result) -> str:
    if result.void:
        return f"void{' again' if result.repeated else ', to be made again'}: {result.error}"
    if result.error:
        return f"failed: {result.error!r}"
    return ", ".join(f"{key} {number(value)}" for key, value in result.values.items())


if __name__ == "__main__":
    launch("bench", main)
