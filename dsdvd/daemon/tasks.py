"""Work beside routing. A task fails alone, is logged and shown, and starts again."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

from dsdvd.daemon.logs import log
from dsdvd.protocol.pacing import back_off

_T = TypeVar("_T")
_FIRST_REST, _LONGEST_REST = 1.0, 30.0
_STEADY = 60.0  # A run this long starts the back-off afresh.
_TRIAL = 0.5  # The least that a task must run again before it counts as working.
_TO_NOTICE, _TO_APPLY = 0.02, 5.0  # How long tasks are given for a reload.
_BUG = "routing goes on, and dsdvd tries again; please report this with `journalctl -u dsdvd`"


class TaskError(Exception):
    """A failure that was foreseen, so it has a cure and needs no traceback."""

    def __init__(self, cause: object, cure: str, event: str = "task_failed") -> None:
        super().__init__(cause)
        self.cause, self.cure, self.event = str(cause), cure, event


class Failure(NamedTuple):
    cause: str
    cure: str
    since: float


class SideTasks:
    def __init__(self) -> None:
        self.failures: dict[str, Failure] = {}  # By the name of the part.
        self._tasks: list[asyncio.Task[None]] = []
        self._retry = asyncio.Event()
        self._applying = 0

    def start(self, part: str, run: Callable[[], Awaitable[None]]) -> None:
        """Calls `run` again whenever it raises. It must clean up after itself, in `finally`."""
        self._tasks.append(asyncio.create_task(self._supervise(part, run), name=part))

    async def stop(self) -> None:
        """Gives each task a moment to undo what it has done."""
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=1.0)

    def report(self, part: str, error: Exception | None) -> None:
        """Also for a part that goes on in spite of a failure, which says None once it is over."""
        old = self.failures.get(part)
        if error is None:
            if self.failures.pop(part, None):
                log.info("task_recovered", part=part)
            return
        foreseen = error if isinstance(error, TaskError) else TaskError(repr(error), _BUG)
        cause, cure = foreseen.cause, foreseen.cure
        self.failures[part] = Failure(cause, cure, old.since if old else time.monotonic())
        if old is None or old.cause != cause:
            traceback = None if error is foreseen else error
            log.error(foreseen.event, part=part, cause=cause, cure=cure, exc_info=traceback)

    @contextmanager
    def applying(self) -> Iterator[None]:
        """Around whatever a task awaits to follow a reload, whose answer then waits for it."""
        self._applying += 1
        try:
            yield
        finally:
            self._applying -= 1

    def retry(self) -> None:
        """The config has changed, so failed tasks start again at once, with a clean record."""
        self._retry.set()
        self._retry.clear()

    async def applied(self) -> None:
        """Until the tasks have followed a reload, or failed to."""
        give_up_at = time.monotonic() + _TO_APPLY
        while True:
            for _ in range(4):  # Turns are counted too, as one can outlast the whole wait.
                await asyncio.sleep(_TO_NOTICE / 4)
            if not self._applying or time.monotonic() > give_up_at:
                return

    async def _supervise(self, part: str, run: Callable[[], Awaitable[None]]) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        attempts, trial = 0, _TRIAL
        while True:
            began = time.monotonic()
            recovery = loop.call_later(trial, self.report, part, None) if attempts else None
            try:
                await run()
            except (Exception, asyncio.CancelledError) as error:
                if task and task.cancelling():
                    raise asyncio.CancelledError from None
                self.report(part, error if isinstance(error, Exception) else RuntimeError(error))
            else:
                self.report(part, None)
                return
            finally:
                if recovery:
                    recovery.cancel()
            lasted = time.monotonic() - began
            attempts = attempts + 1 if lasted < _STEADY else 1
            # One that keeps failing after a while must outlast that while.
            trial = _TRIAL + 2 * lasted * (attempts > 1)
            if await wait(self._retry, back_off(_FIRST_REST, attempts - 1, _LONGEST_REST)):
                attempts = 0
                self.failures.pop(part, None)


async def wait(event: asyncio.Event, timeout: float | None) -> bool:
    """Whether the event came in time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            return await event.wait()
    return False


async def in_thread(call: Callable[[], _T]) -> _T:
    """For a call that may block. Unlike asyncio's threads, this one cannot hold up an exit."""
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[_T] = loop.create_future()

    def settle(set_outcome: Callable[..., None], value: object) -> None:
        if not outcome.done():
            set_outcome(value)

    def run() -> None:
        with suppress(RuntimeError):  # The loop has closed.
            try:
                result = call()
            except Exception as error:
                loop.call_soon_threadsafe(settle, outcome.set_exception, error)
            else:
                loop.call_soon_threadsafe(settle, outcome.set_result, result)

    threading.Thread(target=run, daemon=True).start()
    return await outcome
