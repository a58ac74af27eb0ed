"""Side tasks fail alone, are shown, and start again."""

import asyncio
import itertools
import threading
import time

import pytest

from dsdvd.daemon import tasks as module
from dsdvd.daemon.tasks import SideTasks, TaskError, in_thread
from tests.ctl.served import until


@pytest.fixture
async def tasks(monkeypatch):
    monkeypatch.setattr(module, "_FIRST_REST", 0.02)
    monkeypatch.setattr(module, "_TRIAL", 0.02)
    tasks = SideTasks()
    yield tasks
    await tasks.stop()


@pytest.mark.parametrize(
    "error", [KeyError("x"), TaskError("no", "cure"), asyncio.CancelledError()]
)
async def test_a_task_is_shown_while_it_fails_and_rests_ever_longer(tasks, error):
    starts, shown = [], []

    async def run():
        starts.append(time.monotonic())
        shown.append("part" in tasks.failures)
        if len(starts) < 5:
            raise error
        await asyncio.Event().wait()

    tasks.start("part", run)
    await until(lambda: len(starts) == 5 and not tasks.failures)
    assert shown == [False, True, True, True, True]
    rests = [b - a for a, b in itertools.pairwise(starts)]
    assert all(rest >= 0.019 * 2**n for n, rest in enumerate(rests))


async def test_a_reload_retries_at_once_and_waits_for_the_outcome(tasks, monkeypatch):
    monkeypatch.setattr(module, "_FIRST_REST", 600)
    attempts = itertools.count(1)

    async def run():
        with tasks.applying():
            await asyncio.sleep(0.1)
            raise TaskError(f"attempt {next(attempts)}", "none")

    tasks.start("part", run)
    await until(lambda: tasks.failures)
    tasks.retry()
    await tasks.applied()
    assert tasks.failures["part"].cause == "attempt 2"


async def test_a_stop_ends_a_task_even_if_its_clean_up_fails(tasks):
    steps = []

    async def run():
        try:
            steps.append("started")
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            steps.append("undone")
            raise OSError

    tasks.start("part", run)
    await until(lambda: steps)
    await tasks.stop()
    assert steps == ["started", "undone"]


async def test_a_blocking_call_leaves_the_loop_free():
    release = threading.Event()
    call = asyncio.create_task(in_thread(lambda: release.wait(60)))
    await asyncio.sleep(0)
    release.set()
    assert await call
    with pytest.raises(ZeroDivisionError):
        await in_thread(lambda: 1 / 0)
