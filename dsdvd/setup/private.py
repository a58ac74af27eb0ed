"""Making a node private, and open again.

A running mesh takes two rounds, by way of "optional", where a node uses the tunnel with members and
still talks to the rest. `moving` checks each step.
"""

import argparse
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from dsdvd.client.control import CommandError, Reply
from dsdvd.daemon.config.model import DEFAULT_STATE_DIR
from dsdvd.host.private import missing
from dsdvd.members import layout, signed
from dsdvd.members.identity import Credentials, read_pem
from dsdvd.members.openssl import OpensslError
from dsdvd.members.owner import Owner, found_mesh, known_settings
from dsdvd.members.signed import Signed
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.setup import settings
from dsdvd.setup.cell import Cell, load_cells
from dsdvd.setup.host import Host, ip, read
from dsdvd.setup.invitation import Admission
from dsdvd.setup.layout import CONFIG, USER
from dsdvd.text import to_label
from dsdvd.wire.keys import Key

Mode: TypeAlias = bool | Literal["optional"]

_ROLL_TIME = 60.0
FILES = {
    layout.OWNER_CERTIFICATE: (0o644, None),
    layout.CERTIFICATE: (0o644, None),
    layout.KEY: (0o600, USER),
    layout.SETTINGS: (0o600, USER),
    layout.OWNER_KEY: (0o600, None),
}


@dataclass(frozen=True)
class Privacy:
    was: Mode = False
    mode: Mode = False
    files: Mapping[str, str] = field(default_factory=dict, repr=False)  # For `identity_dir`.
    retires: bool = False  # Whether what is there is another mesh's, and is put aside first.
    unsigned: bool = False  # A mesh with no key is moving over, so routing must not require one.
    name: str | None = None  # The invitation's.

    def config(self) -> dict[str, object]:
        """None removes a key."""
        keys: dict[str, object] = {"private": self.mode or None}
        if self.unsigned or self.mode is True:
            keys["auth"] = "optional" if self.unsigned else None
        return keys


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (ValueError, OpensslError) as error:
        raise CommandError(str(error)) from None


def folders(config: Mapping[str, Any]) -> tuple[Path, Path]:
    """`identity_dir` and `state_dir`."""
    return (
        CONFIG.parent / str(config.get("identity_dir", "identity")),
        CONFIG.parent / str(config.get("state_dir", DEFAULT_STATE_DIR)),
    )


def mode_in(config: Mapping[str, Any]) -> Mode:
    return "optional" if config.get("private") == "optional" else bool(config.get("private"))


def owner_of(config: Mapping[str, Any]) -> Owner:
    with explained():
        return Owner(*folders(config))


def changed_key(config: Mapping[str, Any]) -> list[Key]:
    """The routing key, if an expulsion has put another in place of the key file's."""
    with explained():
        return [key] if (key := known_settings(*folders(config)).routing_key) else []


def call_roll(config: Mapping[str, Any], wait: float = _ROLL_TIME) -> Reply:
    return settings.client(config, wait).ask("members", wait=wait)


def addresses_on(interfaces: Sequence[str]) -> list[Address]:
    """Those that last, so none that a router or DHCP has lent."""
    links = (link for name in interfaces for link in ip("address", "show", "dev", name))
    found = (one for link in links for one in link.get("addr_info", []))
    lasting = (one for one in found if one["scope"] == "global" and not one.get("dynamic"))
    return [parse_address(one["local"]) for one in lasting]


def require_tools() -> None:
    if lack := missing():
        raise CommandError(lack)


def for_setup(
    options: argparse.Namespace, config: Mapping[str, Any], interface: str, cell: Cell | None
) -> Privacy:
    was, old_cell = mode_in(config), load_cells().get(interface)
    if was and cell and old_cell and cell.address.ip != old_cell.address.ip:
        raise CommandError(
            "this node's certificate names its address: join again, with an invitation from "
            f"`sudo dsdvctl invite --address {cell.address}`"
        )
    if options.private is None or options.private is was:
        return Privacy(was, was)
    if not options.private:
        if was is True:
            return Privacy(was, "optional")
        return Privacy(was, False, retires=True)
    if options.no_key:
        raise CommandError("--private does not go with --no-key")
    require_tools()
    if was:
        return Privacy(was, True)
    others = [name for name in settings.interfaces_in(config) if name != interface]
    addresses = [parse_address(str(cell.address.ip))] if cell else addresses_on([interface])
    if not (addresses := addresses + addresses_on(others)):
        raise CommandError(f"{interface} has no fixed address for its certificate: give it one")
    mode: Mode = "optional" if config or options.key_file else True
    folder, unsigned = folders(config)[0], bool(config) and "key_file" not in config
    with suppress(ValueError):  # A set-up that was undone may have given out invitations.
        if set(addresses) <= set(Credentials.read(folder).check().addresses):
            return Privacy(was, mode, unsigned=unsigned)
    with explained():
        name = options.name or config.get("name") or socket.gethostname()
        files = found_mesh(addresses, to_label(str(name)))
    return Privacy(was, mode, files, _is_used(folder), unsigned)


def for_join(
    admission: Admission | None, config: Mapping[str, Any], interface: str, cell: Cell | None
) -> Privacy:
    was, folder = mode_in(config), folders(config)[0]
    if admission is None:
        return Privacy(was, False, retires=bool(was))
    require_tools()
    credentials, same = admission.credentials, False
    member = credentials.check()
    given = member.addresses
    own = [] if cell else addresses_on([interface, *settings.interfaces_in(config)])
    if own and not set(own) & set(given):
        raise CommandError(
            f"this invitation is for {format_address(given[0])}, "
            f"and this node is {format_address(own[0])}"
        )
    with suppress(ValueError):
        same = read_pem(folder / layout.OWNER_CERTIFICATE, "CERTIFICATE") == credentials.owner
    with explained():
        known = Signed(credentials.owner).adding(admission.expulsions)
        with suppress(ValueError, OSError):
            known = known.adding(signed.read_file(folder / layout.SETTINGS) if same else b"")
    files = credentials.files() | {layout.SETTINGS: known.data.decode()}
    mode: Mode = "optional" if admission.moving and not (same and was is True) else True
    unsigned = admission.unsigned and mode == "optional"
    return Privacy(was, mode, files, _is_used(folder) and not same, unsigned, member.name)


def _is_used(folder: Path) -> bool:
    return any((folder / name).exists() for name in FILES)


def paths(privacy: Privacy, config: Mapping[str, Any]) -> list[Path]:
    """All that `save` may change."""
    folder, state = folders(config)
    own = [folder / name for name in FILES if privacy.retires or name in privacy.files]
    return own + [state / layout.SETTINGS, state / layout.ROUTING_KEY] * privacy.retires


def save(host: Host, privacy: Privacy, config: Mapping[str, Any]) -> None:
    folder = folders(config)[0]
    if privacy.retires:  # It may hold the only copy of an owner's key.
        names = (folder.with_name(f"{folder.name}.old{n or ''}") for n in range(1 << 20))
        aside = next(name for name in names if not name.exists())
        for name in FILES:
            if text := read(folder / name):
                host.write(aside / name, text, 0o600)
        for path in paths(privacy, config):
            host.remove(path)
        if not privacy.files:
            with suppress(OSError):
                folder.rmdir()  # Units start where it exists.
    for name, text in privacy.files.items():
        host.write(folder / name, text, *FILES[name])


def describe(privacy: Privacy) -> str | None:
    was, mode = privacy.was, privacy.mode
    if mode == was and not privacy.files:
        return None
    if not mode:
        return "It is no longer private: anyone in radio range can read its traffic."
    if was is True and mode == "optional" and not privacy.files:
        return (
            "It talks to strangers again, and still encrypts with members. "
            "Once every node has come this far, run the same command again on each."
        )
    lines = ["It is private: all its traffic is encrypted, and strangers are shut out."]
    if mode == "optional":
        lines = [
            "It is NOT private yet: it encrypts with members, and still talks to all others.",
            "Once every node is a member, run `sudo dsdvctl setup --private` on each.",
        ]
    if layout.OWNER_KEY in privacy.files:
        move = "sudo dsdvctl invite --move NODE | ssh NODE.mesh sudo dsdvctl join"
        lines[1:1] = [f"To make NODE a member: {move}"] * (mode == "optional")
        lines.append("It holds the owner's key. Keep a copy: sudo dsdvctl owner backup FILE")
    return "\n".join(lines)
