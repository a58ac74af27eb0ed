"""The `dsdvd` command."""

import argparse
import gc
import os
import signal
import socket
import sys
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import NoReturn

from dsdvd import __version__
from dsdvd.daemon.config.fallback import load_at_start
from dsdvd.daemon.config.file import load_config
from dsdvd.daemon.config.model import (
    DEFAULT_SOCKET,
    DEFAULT_STATE_DIR,
    SYSTEM_CONFIG,
    Config,
    ConfigError,
    StartError,
    how_to_install_metrics,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dsdvd: {message}; see 'dsdvd --help'\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dsdvd",
        description="Route a mesh with DSDV. Runs in the foreground; flags override the config.",
        epilog="SIGTERM and SIGINT stop and clean up. SIGUSR2 exits and leaves the routes in "
        "place for a restart. SIGHUP reloads.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("interfaces", nargs="*", metavar="IFACE", help="an interface that faces the mesh")
    add("-c", "--config", type=Path, metavar="FILE", help="TOML config file (default: none)")
    add("--check", action="store_true", help="check the config and the key file, then exit")
    add("--socket", metavar="PATH", help=f"control socket (default: {DEFAULT_SOCKET})")
    add("--state-dir", metavar="DIR", help=f"for the state file (default: {DEFAULT_STATE_DIR})")
    add("--profile", metavar="NAME", help="default, or classic for DSDV as published")
    add("--key-file", metavar="FILE", help="authenticate with the keys in this file")
    add("--announce", action="append", metavar="PREFIX", help="offer a network (repeatable)")
    add("--wire", metavar="FORMAT", help="native (default), or ns3 to join ns-3 nodes")
    add("--log-format", metavar="FORMAT", help="text (default) or json")
    add("--log-level", metavar="LEVEL", help="debug, info (default), warning or error")
    add("--version", action="version", version=f"dsdvd {__version__}")
    return parser


def main(argv: list[str] | None = None) -> int:
    parser = build_parser()
    flags = vars(parser.parse_intermixed_args(argv))
    path, check = flags.pop("config"), flags.pop("check")
    files = [name for name in flags["interfaces"] if _is_file(name, check)]
    if len(files) + bool(path) > 1:
        parser.error(f"{files[-1]!a} looks like a file, but only one config can be given")
    if files:
        path = Path(files[0])
        flags["interfaces"].remove(files[0])
    elif check and not path and not flags["interfaces"] and os.path.exists(SYSTEM_CONFIG):
        path = SYSTEM_CONFIG
    for key in ("interfaces", "announce"):  # Neither can hold a comma.
        flags[key] = [part for text in flags[key] or () for part in text.split(",")]
    overrides = {key: value for key, value in flags.items() if value not in (None, [])}

    def load() -> Config:
        return load_config(path, overrides)

    try:
        if check:
            return _check(load())
        config = load_at_start(path, overrides)
        # These wait until the daemon can act on them.
        held = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)
        signal.pthread_sigmask(signal.SIG_BLOCK, held)
        gc.disable()
        _open_without_importing("pyroute2")
        from dsdvd.daemon.service import run

        return run(config, load)
    except (ConfigError, StartError) as error:
        print(f"dsdvd: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1


def _open_without_importing(package: str) -> None:
    """pyroute2's `__init__` only gathers names from all its modules, at 6 MB and a quarter of
    our start-up. Without it, each name must be imported from its own module.
    """
    if package not in sys.modules and (spec := find_spec(package)):
        sys.modules[package] = module_from_spec(spec)


def _is_file(name: str, checking: bool) -> bool:
    """Whether what was given as an interface is the config. A radio need not exist yet."""
    if name in (interface for _, interface in socket.if_nameindex()):
        return False
    if "/" in name or name.lower().endswith((".toml", ".conf", ".cfg", ".txt")):
        return True
    return os.path.isfile(name) and (checking or "." in name)


def _check(config: Config) -> int:
    if config.metrics_listen and not find_spec("prometheus_client"):
        raise ConfigError(f"metrics need prometheus-client; run: {how_to_install_metrics()}")
    for doubt in config.doubts:
        print(f"dsdvd: warning: {doubt}", file=sys.stderr)
    if config.key_file_exposed:
        print("dsdvd: warning: other users can read the key file; chmod o= it", file=sys.stderr)
    print(
        f"config ok: {' '.join(config.interfaces)}, {config.profile} profile, "
        f"{len(config.keys) or 'no'} key{'s' * (len(config.keys) > 1)}"
    )
    return 0
