"""The life of the process: locks, signals, systemd, and the servers beside the daemon."""

import asyncio
import errno
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, suppress
from functools import partial
from importlib import import_module
from signal import SIG_UNBLOCK, SIGHUP, SIGINT, SIGTERM, SIGUSR2, Signals, pthread_sigmask
from typing import TYPE_CHECKING, Any, TextIO, cast

from dsdvd import __version__
from dsdvd.daemon.config.model import Config, ConfigError, StartError, how_to_install_metrics
from dsdvd.daemon.control.commands import ControlServer
from dsdvd.daemon.control.server import BoundedServer
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.logs import configure_logs, log, stderr
from dsdvd.daemon.memory import collect_old_garbage, start_collecting
from dsdvd.daemon.multicast.watch import Multicast
from dsdvd.daemon.shaping.watch import keep_queues_short
from dsdvd.daemon.state import State
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.survey.upkeep import Upkeep
from dsdvd.daemon.tasks import TaskError, in_thread
from dsdvd.daemon.watchers import remove_tunnel, watch_uplink
from dsdvd.linux import process

if TYPE_CHECKING:
    from dsdvd.daemon.history.recorder import Recorder
    from dsdvd.daemon.members.membership import Membership

_CLAIM_TIME = 1.0  # A daemon that has just been told to stop may still be on its way out.
_SWITCH_TIME = 0.0002  # For which a busy thread can keep the loop waiting after each system call.
_LAST_WORDS = 1.0
_METRICS = "dsdvd.daemon.control.metrics"


def run(config: Config, load: Callable[[], Config]) -> int:
    """The exit status. Raises StartError."""
    if missing := process.missing_capabilities():
        raise StartError(
            f"not permitted to manage the network without {' and '.join(missing)}; "
            "run it as root (sudo), or as the systemd service"
        )
    configure_logs(config.log_format, config.log_level)
    if config.metrics_listen:
        with suppress(ImportError):  # The task reports it.
            import_module(_METRICS)
    sys.setswitchinterval(_SWITCH_TIME)
    with _claim(config), redirect_stderr(cast(TextIO, stderr)):  # Libraries write there too.
        try:
            return asyncio.run(_serve(config, load))
        finally:
            stderr.drain(_LAST_WORDS)


def _claim(config: Config) -> socket.socket:
    """Two daemons that mark their routes alike would each remove the other's."""
    give_up_at = time.monotonic() + _CLAIM_TIME
    while True:
        with suppress(OSError):
            return process.claim(f"dsdvd/{config.kernel_table}/{config.kernel_protocol}")
        if time.monotonic() > give_up_at:
            raise StartError(
                "another dsdvd is already running; stop it first (systemctl stop dsdvd), "
                "or add the interface to its config"
            )
        time.sleep(0.02)


async def _serve(config: Config, load: Callable[[], Config]) -> int:
    asyncio.get_running_loop().set_exception_handler(_log_exception)
    with ExitStack() as stack:
        fallback = config.socket.with_name(config.socket.name + ".state")
        state = State(config.state_dir, fallback, process.network_identity())
        stack.callback(state.close)
        try:
            daemon = Daemon(config, load, state)
            stack.callback(daemon.close)
            survey = Survey(daemon)
            stack.callback(survey.close)
            daemon.history = history = _history(daemon, survey, state)
            members = _membership(daemon)
            control = await _open_control(daemon, survey, members)
            stack.callback(control.close)
            multicast = Multicast(daemon)
            control.multicast = multicast.report
            await daemon.start()
        except OSError as error:
            raise StartError(
                f"cannot start: {error}; check that nothing bars netlink, packet or raw sockets"
            ) from None
        upkeep = Upkeep(daemon, survey)
        stack.callback(upkeep.close)
        if members:
            from dsdvd.daemon.moving import Moving
            from dsdvd.daemon.private import tunnel

            moving = Moving(daemon, members)
            control.ask_movers = moving.ask_all
            members.start()
            moving.start()
            tunnel.start(daemon, members)
        else:
            remove_tunnel(daemon)
        if history:
            daemon.tasks.start("history", history.run)
        status = await _supervise(daemon, state, upkeep, multicast)
        if history and not status:
            await history.stop()
        return status


def _history(daemon: Daemon, survey: Survey, state: State) -> "Recorder | None":
    if not daemon.config.history:
        return None
    from dsdvd.daemon.history.recorder import Recorder

    return Recorder(daemon, survey, owns_directory=not state.shared)


def _membership(daemon: Daemon) -> "Membership | None":
    if not daemon.config.private:
        return None
    from dsdvd.daemon.members.membership import Membership

    return Membership(daemon, daemon.set_keys)


async def _open_control(
    daemon: Daemon, survey: Survey, members: "Membership | None"
) -> ControlServer:
    path = daemon.config.socket
    try:
        control = ControlServer(daemon, survey, path)
        if members:
            from dsdvd.daemon.members.roll import call_roll

            control.call_roll = partial(call_roll, daemon, members)
        await control.start()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise StartError(
                f"another dsdvd is already running, with its control socket at {path}; "
                "stop it first, or choose another path with --socket"
            ) from None
        raise StartError(
            f"cannot open the control socket {path}: {error.strerror}; "
            "choose a path that this user can write with --socket"
        ) from None
    return control


async def _supervise(daemon: Daemon, state: State, upkeep: Upkeep, multicast: Multicast) -> int:
    loop = asyncio.get_running_loop()
    stop: asyncio.Future[Signals] = loop.create_future()
    hangup = asyncio.Event()

    def on_signal(number: Signals) -> None:
        if stop.done():
            return
        if number == SIGHUP:
            hangup.set()
        else:
            stop.set_result(number)

    signals = (SIGHUP, SIGINT, SIGTERM, SIGUSR2)
    for number in signals:
        loop.add_signal_handler(number, on_signal, number)
    pthread_sigmask(SIG_UNBLOCK, signals)
    follower = asyncio.create_task(daemon.follow_host())
    tasks = [follower]
    daemon.tasks.start("reload", partial(_reload_on, hangup, daemon))
    daemon.tasks.start("state file", state.keep)
    daemon.tasks.start("garbage", collect_old_garbage)
    upkeep.start()
    daemon.tasks.start("metrics", partial(_export_metrics, daemon))
    daemon.tasks.start("uplink check", partial(watch_uplink, daemon))
    daemon.tasks.start("tunnel check", daemon.watch_tunnels)
    daemon.tasks.start("shaping", partial(keep_queues_short, daemon))
    multicast.start()
    if timeout := process.watchdog_timeout():
        tasks.append(asyncio.create_task(_feed_watchdog(timeout)))
    await asyncio.sleep(0)
    start_collecting()
    config = daemon.config
    log.info(
        "ready", version=__version__, interfaces=" ".join(config.interfaces), profile=config.profile
    )
    daemon.notify_ready()

    failure = daemon.failure
    endings: list[asyncio.Future[Any]] = [stop, failure, *tasks]
    ended, _ = await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
    process.notify("STOPPING=1")
    for task in tasks:
        task.cancel()
    multicast.restarting = stop.done() and stop.result() == SIGUSR2
    await daemon.tasks.stop()
    if not stop.done():
        error = failure.result() if failure.done() else next(iter(ended)).exception()
        log.error("internal_error", action="exiting, with routes left in place", exc_info=error)
        return 1
    if stop.result() != SIGUSR2:
        daemon.withdraw()
        remove_tunnel(daemon)
    routes = "kept" if stop.result() == SIGUSR2 else "removed"
    log.info("stopped", signal=stop.result().name, routes=routes)
    return 0


async def _reload_on(signal: asyncio.Event, daemon: Daemon) -> None:
    while True:
        await signal.wait()
        signal.clear()
        with suppress(ConfigError):  # It has been logged.
            await daemon.reload()


async def _feed_watchdog(timeout: float) -> None:
    while True:
        process.notify("WATCHDOG=1")
        await asyncio.sleep(timeout / 3)


async def _export_metrics(daemon: Daemon) -> None:
    while True:
        listen = daemon.config.metrics_listen
        with ExitStack() as stack:
            if listen:
                with daemon.tasks.applying():
                    stack.callback((await _open_metrics(daemon, *listen)).close)
            while daemon.config.metrics_listen == listen:
                await daemon.next_reload()


async def _open_metrics(daemon: Daemon, host: str, port: int) -> BoundedServer:
    try:
        if _METRICS not in sys.modules:
            await in_thread(partial(import_module, _METRICS))  # It takes seconds on a small Pi.
        from dsdvd.daemon.control.metrics import MetricsServer

        server = MetricsServer(daemon, host, port)
        await server.start()
    except ImportError:
        cause = "prometheus-client is missing"
        raise TaskError(cause, how_to_install_metrics(), "metrics_off") from None
    except OSError as error:
        raise TaskError(
            error.strerror, "change metrics.listen, and reload", "metrics_off"
        ) from None
    return server


def _log_exception(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    log.error("internal_error", cause=context["message"], exc_info=context.get("exception"))
