"""`dsdvctl show members`, `expel` and `owner`."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dsdvd.client.control import VERSION, Client, CommandError, Json, NotRunningError, Reply
from dsdvd.client.names import SUFFIX, Names
from dsdvd.client.wording import count, plain
from dsdvd.ctl.text import Table, print_json, print_table, say, say_wrapped
from dsdvd.members import owner as owners
from dsdvd.members.owner import Owner
from dsdvd.setup import private, settings

_OWNER_STOLEN = (
    "has held the owner's key. If it was stolen, expelling it is not enough: the thief can invite "
    "and expel. Give the mesh a new owner, as the manual's page on security tells."
)


def _roll(client: Client, wait: float) -> Reply:
    return replace(client, timeout=client.timeout + wait).ask("members", wait=wait)


def _name(item: Json, names: Names) -> str | None:
    return item["name"] or next(filter(None, map(names.get, item["addresses"])), None)


def _label(item: Json, names: Names) -> str:
    name, address = _name(item, names), ", ".join(item["addresses"])
    return (
        f"{name} ({address}, identity {item['identity']})"
        if name
        else (f"{address} (identity {item['identity']})")
    )


def show(client: Client, names: Names, args: argparse.Namespace) -> int:
    names.learn(client)
    _print(_roll(client, args.wait), names, as_json=args.json)
    return 0


def _print(roll: Reply, names: Names, *, as_json: bool) -> None:
    if as_json:
        print_json({"version": VERSION, "members": roll.items, **roll.result})
        return

    def note(item: Json) -> str:
        notes = {
            "this node": item["identity"] == roll.result["identity"],
            "expelled": item["expelled"],
            "owner": item["owner"],
            "still talks to strangers": item["private"] == "optional",
            "behind": item["current"] is False,
            item["error"]: item["error"],
        }
        return ", ".join(text for text, applies in notes.items() if applies) or "-"

    rows = [
        [
            plain(next(iter(item["addresses"]), None)),
            plain(_name(item, names)),
            item["identity"],
            plain(item["number"]),
            note(item),
        ]
        for item in roll.items
    ]
    print_table(Table(("MEMBER", "NAME", "IDENTITY", ">SETTINGS", "NOTE"), rows))
    for outsider in roll.result["outsiders"]:
        say_wrapped(f"{names.label(outsider['address'])} routes, but {outsider['error']}.")


def _find(text: str, items: Sequence[Json], names: Names, client: Client) -> list[Json]:
    """A stolen node can call itself anything, so a name that the owner has signed comes first."""
    typed = text.strip().lower().removesuffix(SUFFIX)
    found = [item for item in items if typed in (item["identity"], item["name"])]
    if not found:
        address = names.resolve(text, client)
        found = [item for item in items if address in item["addresses"]]
    found = [item for item in found if not item["expelled"]] or found[:1]
    if not found:
        raise CommandError(f"no member or invitation has {text}; `dsdvctl show members` lists them")
    if len(places := {item["addresses"][0] for item in found}) > 1:
        raise CommandError(f"several members are called {text}; say {' or '.join(sorted(places))}")
    return found  # A node that was invited twice has two identities.


def _need_root() -> None:
    if os.geteuid():
        raise CommandError("this needs root, to read the owner's key: run it with sudo")


def _folders(result: Json) -> tuple[Path, Path]:
    return Path(result["identity_dir"]), Path(result["state_dir"])


def _confirm(question: str) -> None:
    print(f"{question} Type yes to go on:", file=sys.stderr)
    if sys.stdin.readline().strip().lower() != "yes":
        raise CommandError("nothing was changed")


def expel(client: Client, names: Names, args: argparse.Namespace) -> int:
    _need_root()
    items, result = client.ask("members")
    with private.explained():
        owner = Owner(*_folders(result))
    names.learn(client)
    chosen = {one["identity"]: one for n in args.nodes for one in _find(n, items, names, client)}
    if result["identity"] in chosen:
        raise CommandError("that is this node; expel it from another that holds the owner's key")
    labels = " and ".join(_label(item, names) for item in chosen.values())
    if new := [identity for identity, item in chosen.items() if not item["expelled"]]:
        if not args.yes:
            _refuse_stranding(client, result, args.wait)
        if not args.yes and sys.stdin and sys.stdin.isatty():
            _confirm(f"This shuts out {labels} for good, and whoever is reached only through it.")
        with private.explained():
            owner.expel(new)
    if not args.json:
        say_wrapped(f"Expelled {labels}{'' if new else ' already'}.")
        sys.stdout.flush()
    roll = _roll(client, args.wait)
    members = [item for item in roll.items if not item["expelled"]]
    _print(roll if args.json else roll._replace(items=members), names, as_json=args.json)
    if not args.json:
        told = sum(bool(item["current"]) for item in members)
        say(f"The news has reached {told} of {count(len(members), 'member')}.")
        if told < len(members):
            say_wrapped(
                "The others trust it until they hear from a neighbour, which they do by "
                "themselves. `dsdvctl show members` checks again."
            )
    for item in chosen.values():
        if item["owner"]:
            print(f"dsdvctl: warning: {item['identity']} {_OWNER_STOLEN}", file=sys.stderr)
    return 0


def _refuse_stranding(client: Client, result: Json, wait: float) -> None:
    """Only members get the new routing key."""
    if result["private"] == "optional" and (left := _roll(client, wait or 30).result["outsiders"]):
        raise CommandError(
            f"the new routing key would cut off {count(len(left), 'node')} that did not answer as "
            f"a member, such as {left[0]['address']}; finish moving over first, or add --yes"
        )


def owner(client: Client, args: argparse.Namespace) -> int:
    _need_root()
    try:
        folder, state = _folders(client.ask("members").result)
    except NotRunningError:
        if not (config := settings.read_config()).get("private"):
            raise CommandError("this node is in no private mesh") from None
        folder, state = private.folders(config)
    with private.explained():
        if args.action == "backup":
            _write_new(args.file, Owner(folder, state).backup())
            return 0
        if args.action == "restore":
            owners.restore(folder, state, _read(args.file))
            say("This node holds the owner's key, and can invite and expel.")
        else:
            holder = Owner(folder, state)
            if not args.yes:
                _confirm("Without a copy of the key, nobody can ever invite or expel again.")
            holder.give_up()
            say("This node no longer holds the owner's key.")
    with suppress(NotRunningError):
        client.ask("members")
    return 0


def _write_new(name: str | None, text: str) -> None:
    if name in (None, "-"):
        print(text, end="")
        return
    try:
        with open(str(name), "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            print(text, end="", file=file, flush=True)
            os.fsync(file.fileno())
    except OSError as error:
        raise CommandError(f"cannot write {name}: {error.strerror}") from None
    say(f"Wrote {name}. Keep it off the mesh's nodes: whoever has it can invite and expel.")


def _read(name: str | None) -> bytes:
    if name in (None, "-"):
        if sys.stdin.isatty():
            print("Paste the owner's key, then press Ctrl-D:", file=sys.stderr)
        return sys.stdin.buffer.read(owners.MAX_BACKUP)
    try:
        with open(str(name), "rb") as file:
            return file.read(owners.MAX_BACKUP)
    except OSError as error:
        raise CommandError(f"cannot read {name}: {error.strerror}") from None
