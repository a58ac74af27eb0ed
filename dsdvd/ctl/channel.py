"""`dsdvctl channel`: moves a private mesh, and tells how to move any other."""

import argparse
import os
import secrets
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Network, ip_address

from dsdvd.client.control import Client, CommandError, Json
from dsdvd.client.names import Names
from dsdvd.ctl import asking
from dsdvd.daemon.config.file import load_config
from dsdvd.daemon.config.model import ConfigError
from dsdvd.members.openssl import OpensslError
from dsdvd.members.owner import Owner
from dsdvd.moves.conductor import Answers, MoveError, Question, conduct
from dsdvd.moves.plan import FIELD, Plan
from dsdvd.setup import retuning, settings
from dsdvd.setup.cell import load_cells
from dsdvd.setup.host import say, wait_until
from dsdvd.setup.layout import CONFIG

_ASKING_TIME = 30.0
_SETTLING_TIME = 120.0


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    if args.serve:
        return retuning.serve()
    if not settings.read_config().get("private"):
        say("\n".join(_by_hand(client, names, args.channel)))
        return 1
    if os.geteuid():
        raise CommandError("this needs root: run it with sudo")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The switch may cost the owner their login.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        config = load_config(CONFIG)
        _move(_Mesh(client, names, Owner(config.identity_dir, config.state_dir), args.yes), args)
    except (ConfigError, MoveError, OpensslError, ValueError) as error:
        say(f"dsdvctl: {error}", error=True)
        return 1
    return 0


def _move(mesh: "_Mesh", args: argparse.Namespace) -> None:
    if not (radio := retuning.own_radio(mesh.own_addresses())):
        raise CommandError("this node has no cell: run this on one that has, with the owner's key")
    cell = load_cells()[radio]
    if cell.channel == args.channel:
        say(f"The mesh is on channel {cell.channel} already.")
        return
    plan = Plan(secrets.token_hex(8), cell.channel, args.channel)
    if cell.address.network.prefixlen < 32:
        plan = replace(plan, network=str(mesh.limit_to(cell.address.network)))
    late = conduct(mesh, plan, args.wait)
    say(f"The mesh is on channel {args.channel}.")
    if not wait_until(lambda: load_cells()[radio].channel == args.channel, _SETTLING_TIME):
        say("Warning: this node has not saved that yet; `dsdvctl show status` says why.")
    if late:
        say(f"Still to follow, by looking for it: {', '.join(late)}.")


class _Mesh:
    """The conductor's view of it, by way of this node's daemon."""

    def __init__(self, client: Client, names: Names, owner: Owner, agreed: bool) -> None:
        self._client, self._names, self._owner, self._agreed = client, names, owner, agreed
        self._heard: dict[str, str] = {}  # By identity.
        self._network: IPv4Network | None = None
        names.learn(client)

    def own_addresses(self) -> list[str]:
        items, result = self._client.ask("members")
        own = next(item for item in items if item["identity"] == result["identity"])
        return list(own["addresses"])

    def limit_to(self, network: IPv4Network) -> IPv4Network:
        self._network = network
        return network

    def plan(self) -> Plan | None:
        return Plan.parse(self._owner.settings().get(FIELD))

    def publish(self, plan: Plan) -> None:
        self._owner.set(FIELD, plan.fields())
        with suppress(CommandError):  # Or else it reads that when it starts.
            self._client.ask("members")

    def spread(self, wait: float) -> Answers:
        members = [item for item in self._ask("members", wait) if not item["expelled"]]
        self._heard = {item["identity"]: self._label(item) for item in members if item["current"]}
        answers = {
            self._label(item): "" if item["current"] else item["error"] or "it has not heard"
            for item in members
        }
        known = {address for item in members for address in item["addresses"]}
        for route in self._client.ask("routes").items if self._network else ():
            address = route["destination"]
            is_node = "/" not in address and route["state"] != "broken"
            if is_node and address not in known and ip_address(address) in (self._network or ()):
                answers[self._names.label(address)] = "it is not a member, so move it by hand"
        return answers

    def ask(self, question: Question, move: str, wait: float, seconds: float = 0) -> Answers:
        items = self._ask("channel", wait, question=question, move=move, seconds=float(seconds))
        wrong = {item["identity"]: item["error"] or "" for item in items}
        return {who: wrong.get(one, "no route to it") for one, who in self._heard.items()}

    def agree(self, unheard: Answers) -> None:
        say("\n  ".join(["Not heard:", *(f"{who}: {why}" for who, why in unheard.items())]))
        say("A member that is left behind looks for the mesh when it returns.")
        if not self._agreed and sys.stdin and sys.stdin.isatty():
            say("Move without them? Type yes to go on:")
            self._agreed = sys.stdin.readline().strip().lower() == "yes"
        if not self._agreed:
            raise MoveError("no node has moved; add --yes to move without them")

    def say(self, text: str) -> None:
        say(text)

    def _ask(self, command: str, wait: float, **about: object) -> list[Json]:
        patient = replace(self._client, timeout=self._client.timeout + wait)
        return patient.ask(command, wait=wait, **about).items

    def _label(self, member: Json) -> str:
        address = member["addresses"][0]
        name = self._names.get(address) or member["name"]
        return f"{address} ({name})" if name else str(address)


def _by_hand(client: Client, names: Names, channel: int) -> Iterator[str]:
    yield "Only a private mesh can move by itself, since its nodes know their owner's signature."
    yield "Nothing was changed. To move this one, log in to each node, furthest first, and run:"
    yield f"\n  sudo dsdvctl setup --channel {channel} --yes\n"
    yield "Each node drops out until the next has followed. Do the one that you are on last."
    with suppress(CommandError):
        nodes = asking.everyone(client, names, _ASKING_TIME)
        nodes.sort(key=lambda node: -(node["hops"] or 0))
        yield f"The order is: {', '.join(names.label(node['address']) for node in nodes)}."
