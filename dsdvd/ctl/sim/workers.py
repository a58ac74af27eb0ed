"""Makes the runs of a sweep in several processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from dsdvd.ctl.sim.options import build_algorithms, build_scenario
from dsdvd.ctl.sim.sweep import Case
from dsdvd.sim.display.text import as_json
from dsdvd.sim.results import simulate

_TICK = 0.25


def results_of(
    cases: Sequence[Case], jobs: int | None, progress: Callable[[int], None]
) -> Generator[dict[str, Any], None, None]:
    """Each run's JSON with its swept values, in order. `progress` is told how many are done."""
    jobs = min(jobs or len(os.sched_getaffinity(0)), len(cases))
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, initializer=_prepare)
    try:
        futures = [pool.submit(_run, case) for case in cases]
        done: list[object] = []
        for future in futures:
            future.add_done_callback(done.append)
        for future in futures:
            progress(len(done))
            while not wait([future], _TICK).done:
                progress(len(done))
            yield future.result()
    except BrokenProcessPool:  # In practice, the kernel's answer to a lack of memory.
        raise MemoryError from None
    finally:
        # Left to itself, the pool would finish every run first.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown()


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(case: Case) -> dict[str, Any]:
    ((name, algorithm),) = build_algorithms(case.args).items()
    scenario = build_scenario(case.args, lambda note: None)
    return case.swept | as_json(name, simulate(scenario, algorithm), ())
