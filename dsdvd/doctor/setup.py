"""How this node is meant to run: from the daemon if it answers, else from its config file."""

import contextlib
import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dsdvd import __version__
from dsdvd.client.control import Client, CommandError, Json, NotAllowedError, NotRunningError
from dsdvd.client.wording import count, duration
from dsdvd.daemon.config.file import MAX_FILE_SIZE, load_config, parse_config
from dsdvd.daemon.config.model import ConfigError
from dsdvd.doctor import uplink
from dsdvd.doctor.findings import Finding
from dsdvd.host import roles
from dsdvd.host.programs import HostError
from dsdvd.host.roles import Roles
from dsdvd.protocol.addresses import format_prefix
from dsdvd.setup.layout import CONFIG as SYSTEM_CONFIG
from dsdvd.wire.keys import Key


@dataclass
class Setup:
    findings: list[Finding] = field(default_factory=list)
    running: bool = False  # It may be running and yet not answer us.
    status: Json | None = None
    interfaces: dict[str, Json] = field(default_factory=dict)  # The daemon's report on each.
    wire: str = "native"
    auth: str | None = None
    keys: Sequence[Key] | None = None
    ipv6: bool = False
    without_ipv6: Collection[str] = ()  # Interfaces on which the config turns it off.
    mesh_ranges: Sequence[str] = ()
    offered: Sequence[str] = ()  # Networks and default routes.
    accepts_default: bool = False  # With the daemon up, its routes tell instead.
    routes: Sequence[Json] = ()
    multicast: Sequence[Json] | None = None  # The daemon's groups, if it can carry any.
    private: bool | Literal["optional"] = False
    roles: Roles = field(default_factory=Roles)


def discover(client: Client, config: Path | None, named: Sequence[str]) -> Setup:
    setup = Setup()
    try:
        setup.roles = roles.load() or Roles()
    except HostError as error:
        setup.findings.append(Finding("problem", "roles", str(error), "mend it, and reload dsdvd"))
    try:
        status = client.ask("status").result
        interfaces = client.ask("interfaces").items
        setup.routes = client.ask("routes").items
    except CommandError as error:
        message, _, cure = str(error).partition("; ")
        setup.running = not isinstance(error, NotRunningError)
        if not setup.running:
            cure += "; if it stops again, `journalctl -u dsdvd` says why"
        denied = isinstance(error, NotAllowedError)
        setup.findings.append(Finding("unknown" if denied else "problem", "daemon", message, cure))
        _read_config(setup, config, named)
        return setup
    setup.running, setup.status = True, status
    with contextlib.suppress(CommandError):
        setup.multicast = client.ask("multicast").items
    setup.interfaces = {item["name"]: item for item in interfaces}
    setup.wire, setup.auth = status["wire"], status["auth"]
    setup.mesh_ranges = status["mesh_ranges"]
    if private := status.get("private"):
        setup.private = "optional" if private["optional"] else True
    setup.ipv6 = any(router["family"] == 6 for router in status["routers"])
    local = [
        one["destination"] for one in setup.routes if one["state"] == "local" and one["origin"]
    ]
    setup.offered = status.get("offered", local)
    setup.findings += _check_daemon(status)
    setup.findings += _check_offers(status)
    if path := config or (status["config"] and Path(status["config"])):
        try:
            _note_ipv6(setup, _parse(path))
        except ValueError as error:
            cure = "mend it, or dsdvd will not start next time"
            setup.findings.append(Finding("warning", "config", f"{path}: {error}", cure))
        except OSError:
            pass  # The daemon has told us all that we need from it.
    return setup


def _parse(path: Path) -> Json:
    with path.open("rb") as file:
        return parse_config(file.read(MAX_FILE_SIZE + 1))


def _note_ipv6(setup: Setup, found: Json) -> None:
    setup.ipv6 |= found.get("ipv6") is True
    sections = found.get("interface", {})
    setup.without_ipv6 = [name for name, options in sections.items() if not options.ipv6]


def _read_config(setup: Setup, path: Path | None, named: Sequence[str]) -> None:
    if path is None:
        with contextlib.suppress(PermissionError):
            if not SYSTEM_CONFIG.exists():
                return
        path = SYSTEM_CONFIG
    # Even if the whole cannot be loaded, as when the key is closed to us, these still help.
    with contextlib.suppress(OSError, ValueError):
        found = _parse(path)
        setup.interfaces = {name: {} for name in found.get("interfaces") or found["interface"]}
        setup.wire, setup.private = found.get("wire", setup.wire), found.get("private", False)
        _note_ipv6(setup, found)
    try:
        config = load_config(
            path, {"interfaces": list(named)} if not setup.interfaces and named else {}
        )
    except ConfigError as error:
        message, _, cure = str(error).rpartition("; ")
        if isinstance(error.__context__, PermissionError):
            finding = Finding("unknown", "config", message, "run this with sudo")
        elif message:
            finding = Finding("problem", "config", message, cure)
        else:
            finding = Finding("problem", "config", cure, "mend it; dsdvd.toml(5) has the keys")
        setup.findings.append(finding)
        return
    setup.findings.append(Finding("ok", "config", f"{path} is valid"))
    setup.keys, setup.auth = config.keys, config.auth if config.keys else "off"
    setup.mesh_ranges = [format_prefix(prefix) for prefix in config.mesh_prefix]
    setup.offered = [format_prefix(prefix) for prefix in config.announce]
    named_ipv6 = any(":" in prefix for prefix in (*setup.mesh_ranges, *setup.offered))
    setup.ipv6 = named_ipv6 if config.ipv6 == "auto" else config.ipv6
    if config.announce_default:
        setup.offered += ["0.0.0.0/0", "::/0"]
    setup.accepts_default = config.accept_default
    fingerprints = [key.fingerprint for key in config.keys]
    exposed = str(config.key_file) if config.key_file_exposed else None
    setup.findings += _check_keys(setup.auth, fingerprints, exposed)


def _check_keys(auth: str, fingerprints: list[str], exposed: str | None) -> Iterator[Finding]:
    if auth == "off":
        message = "there is no key, so any radio in range can inject routes"
        yield Finding("note", "key", message, "make one with dsdvctl keygen, and set key_file")
    else:
        yield Finding("ok", "key", f"{auth}; fingerprint {', '.join(fingerprints)}")
    if exposed:
        cure = f"sudo chmod o= {shlex.quote(exposed)}"
        yield Finding("warning", "key", "other users can read the key file", cure)


def _check_daemon(status: Json) -> Iterator[Finding]:
    release = status["release"]
    yield Finding("ok", "daemon", f"dsdvd {release} has run for {duration(status['uptime'])}")
    if release != __version__:
        message = f"the running daemon is {release}, but dsdvctl is {__version__}"
        yield Finding("warning", "version", message, "sudo systemctl restart dsdvd")
    exposed = status["key_file"] if status["key_file_exposed"] else None
    yield from _check_keys(status["auth"], status["key_fingerprints"], exposed)
    if refused := status["routes"]["refused"] - len(status.get("captures", ())):
        message = f"the kernel has refused {count(refused, 'route')}"
        yield Finding("problem", "routes", message, "`dsdvctl show routes` gives its reasons")
    if status["state_error"]:
        message = f"the state file cannot be written: {status['state_error']}"
        yield Finding("warning", "state-file", message, "free some space, or make it writable")
    for failure in status.get("failing", ()):
        yield Finding(
            "warning", "failing", f"{failure['part']}: {failure['cause']}", failure["cure"]
        )
    if not status["queue"]["enabled"]:
        yield Finding("note", "queue", f"the queue is off: {status['queue']['off_reason']}")


def _check_offers(status: Json) -> Iterator[Finding]:
    yield from uplink.check(status)
    if not status.get("relaying", True):
        message = "forwarding is off, so this node offers only itself"
        yield Finding("warning", "relaying", message, "turn it on, as the sysctl check says")
    for clash in status.get("name_clashes", ()):
        message = f"the name {clash['name']} is used by {' and '.join(clash['addresses'])}"
        yield Finding("warning", "name", message, "on one of them: sudo dsdvctl setup --name NEW")
