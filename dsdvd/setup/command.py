"""`dsdvctl setup`, `invite`, `join` and `leave`."""

import argparse
import contextlib
import getpass
import json
import os
import sys
import termios
import time
from collections.abc import Iterator

from dsdvd.client.control import VERSION, CommandError
from dsdvd.setup import invitation, moving, node, plan, private, service, settings, sharing, undo
from dsdvd.setup.card import join_by_card
from dsdvd.setup.cell import load_cells, radios_in_cells
from dsdvd.setup.host import Host, changing_host, say, systemd_is_running
from dsdvd.setup.inviting import invite, invite_running
from dsdvd.setup.replacing import invite_in_place_of

_GLANCE = 20.0  # To report a neighbour, where nothing depends on it.
_MEMBER_TIME = 90.0
_DELIVERY_TIME = 2.0  # For printed invitations to cross the link that is about to go.
_IDLE = {"missing": "does not exist", "down": "is down", "no-address": "has no address"}


def run(args: argparse.Namespace) -> int:
    if args.command == "invite":
        return _invite(args)
    with changing_host(dry_run=args.dry_run) as host:
        if undo.recover(host):
            say("A set-up was cut short, and has been undone.")
        elif getattr(args, "recover", False):
            say("No set-up was cut short, so nothing was changed.")
        if args.command == "leave":
            _leave(host, args)
        elif args.command == "setup":
            if not args.recover:
                _setup(host, args)
        elif args.boot:
            return join_by_card(host, lambda data: _join(host, args, data, "the file"))
        else:
            say(_join(host, args, *_read_invitation(args.file)))
    return 0


def _leave(host: Host, args: argparse.Namespace) -> None:
    was_in = radios_in_cells() or service.is_enabled() or service.is_active()
    node.leave(host, agreed=args.yes)
    if host.dry_run:
        return
    with contextlib.suppress(CommandError):
        node.ask_daemon("queue")
        say("A dsdvd that was not started as the service is still routing; stop it yourself.")
        return
    if was_in:
        say("This node has left the mesh. `sudo dsdvctl setup` takes it back.")
    else:
        say("This node was in no mesh.")


def _setup(host: Host, args: argparse.Namespace) -> None:
    wanted = plan.for_setup(args)

    def print_invitations() -> None:
        if host.step(f"print {args.invite} invitation(s)"):
            for _ in range(args.invite):
                _print(invite(wanted.interface))
            time.sleep(_DELIVERY_TIME)

    change = _prepare(host, wanted, args.wait, agreed=args.yes)
    with node.applied(host, change, print_invitations if args.invite else None):
        _prove(host, change, args.wait)
        moving.prove(host, wanted.privacy, _MEMBER_TIME * (change.among_members and not args.yes))
    if not host.dry_run:
        say("\n".join(filter(None, [_describe(wanted), private.describe(wanted.privacy)])))
        if wanted.shared:
            sharing.describe(wanted.shared, closed=wanted.privacy.mode is True)
        if change.switches_radio and not args.invite:
            say("To add a node, run `sudo dsdvctl invite` here, and `sudo dsdvctl join` there.")
    for remark in wanted.remarks:
        say(remark)


def _join(host: Host, args: argparse.Namespace, data: bytes, source: str) -> str:
    try:
        invited = invitation.parse(data)
        args.name = args.name or invited.name
        wanted = plan.for_join(invited, args)
    except ValueError as error:
        raise CommandError(f"{source}: {error}") from None
    change = _prepare(host, wanted, args.wait, agreed=args.yes or args.boot)
    in_mesh = service.is_active() and not (change.switches_radio or wanted.privacy.retires)
    with node.applied(host, change):
        _prove(host, change, args.wait)
        moving.prove(host, wanted.privacy, args.wait * (change.only_link or in_mesh))
    if wanted.shared and not host.dry_run:
        sharing.describe(wanted.shared, closed=wanted.privacy.mode is True)
    if host.dry_run:
        return _describe(wanted, dry_run=True)
    outcome = "\n".join(filter(None, [_describe(wanted), private.describe(wanted.privacy)]))
    if not systemd_is_running():
        return outcome
    if met := node.await_neighbors(wanted.interface, _GLANCE):
        return f"{outcome}\nIt has met {', '.join(met)}."
    return f"{outcome}\nIt has met no neighbour yet; `sudo dsdvctl doctor` looks for why."


def _prepare(host: Host, wanted: plan.Plan, wait: float, *, agreed: bool) -> node.Change:
    advice = f"If it meets no neighbour within {wait:g} s, it goes back to its present network."
    if not wait:
        advice = "With `--wait 10m`, it goes back to its present network if it meets no neighbour."
    return node.prepare(host, wanted, service.find_programs(), agreed=agreed, advice=advice)


def _prove(host: Host, change: node.Change, seconds: float) -> None:
    if change.only_link:
        node.require_neighbor(host, change.plan.interface, seconds)


def _describe(wanted: plan.Plan, *, dry_run: bool = False) -> str:
    live = systemd_is_running()
    tense = "would be" if dry_run else "is" if live else "will at the next boot be"
    if cell := wanted.cell:
        place = f"the cell {cell.ssid}, on channel {cell.channel}"
        return f"This node {tense} {cell.address.ip} in {place}."
    states: dict[str, str] = {}
    if live and not dry_run:
        with contextlib.suppress(CommandError):
            states = {item["name"]: item["state"] for item in node.ask_daemon("interfaces")}
    idle = {name: _IDLE[state] for name, state in states.items() if state in _IDLE}
    used = ", ".join(name for name in wanted.interfaces if name not in idle)
    lines = [f"This node {tense} routing on {used}."] if used else []
    lines += [f"{name} {why}; dsdvd will route on it once it can." for name, why in idle.items()]
    return "\n".join(lines)


def _read_invitation(name: str | None) -> tuple[bytes, str]:
    """Its bytes, and what to call their source."""
    if name and invitation.looks_like_one(name):
        raise CommandError(
            "an invitation is a secret, and other users can see a command's arguments: "
            "run `sudo dsdvctl join` alone, and paste it at the prompt"
        )
    if name not in (None, "-"):
        try:
            with open(str(name), "rb") as file:
                return file.read(invitation.MAX_SIZE + 1), str(name)
        except OSError as error:
            raise CommandError(f"cannot read {name}: {error.strerror}") from None
    if sys.stdin and not sys.stdin.isatty():
        return sys.stdin.buffer.read(invitation.MAX_SIZE + 1), "standard input"
    try:
        with _long_lines():
            return getpass.getpass("Paste the invitation (it is not shown): ").encode(), "that line"
    except EOFError:
        raise CommandError("no invitation was given") from None


@contextlib.contextmanager
def _long_lines() -> Iterator[None]:
    """A terminal that edits lines cuts them at 4,095 bytes, and expulsions make one longer."""
    before, changed = termios.tcgetattr(0), termios.tcgetattr(0)
    changed[3] &= ~termios.ICANON
    termios.tcsetattr(0, termios.TCSANOW, changed)
    try:
        yield
    finally:
        termios.tcsetattr(0, termios.TCSANOW, before)


def _invite(args: argparse.Namespace) -> int:
    if os.geteuid():
        raise CommandError("this needs root, to read the key: run it with sudo")
    # With no cell, any of the node's interfaces gives the same invitation.
    plain = [] if load_cells() else settings.interfaces_in(settings.read_config())
    if args.move:
        made = invite_running(args.move)
    else:
        interface = plan.choose_interface(args.interface or next(iter(plain), None))
        if args.replace:
            made = invite_in_place_of(args.replace, interface, args.name)
        else:
            made = invite(interface, args.address, args.name)
    if args.json:
        address = made.cell and str(made.cell.address)
        identity = made.admission and made.admission.credentials.check().identity
        fields = {"address": address, "identity": identity, "invitation": made.line()}
        print(json.dumps({"version": VERSION, **fields}))
    else:
        _print(made)
    return 0


def _print(made: invitation.Invitation) -> None:
    secret = "It is a secret: it holds the mesh's key." if made.keys else "This mesh has no key."
    use = "with no cell or address, for `sudo dsdvctl join --no-cell --interface IFACE`"
    use = f"for one node, which will be {made.cell.address.ip}" if made.cell else use
    use += f", called {made.name}" if made.name else ""
    if made.admission:
        member = made.admission.credentials.check()
        use = use if made.cell else f"for {member}"
        secret = (
            "It is a secret: whoever has it is a member. "
            f"`sudo dsdvctl expel {member.identity}` takes it back."
        )
    say(f"An invitation {use}. {secret}", error=True)
    print(made.line(), flush=True)
