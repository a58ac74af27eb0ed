"""An invitation that gives a new card the address and name of a node that is lost."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Interface
from typing import Any, NamedTuple

from dsdvd.client import documents
from dsdvd.client.control import CommandError
from dsdvd.client.names import SUFFIX, Names
from dsdvd.protocol.addresses import format_address, parse_address
from dsdvd.setup import inviting, private, settings
from dsdvd.setup.cell import load_cells
from dsdvd.setup.host import say
from dsdvd.setup.invitation import Invitation
from dsdvd.text import to_label


class _Node(NamedTuple):
    addresses: list[str]
    name: str | None
    alias: str | None = None  # From the hosts file.


def invite_in_place_of(text: str, interface: str, name: str | None) -> Invitation:
    config, cell = settings.read_config(), load_cells().get(interface)
    lost = _find(text, config)
    addresses = [IPv4Address(one) for one in lost.addresses if ":" not in one]
    network = cell.address.network if cell and cell.address.network.prefixlen < 32 else None
    if not (address := next((one for one in addresses if not network or one in network), None)):
        raise CommandError(f"{text} had no IPv4 address in {network or 'the mesh'}")
    length = cell.address.network.prefixlen if cell else 32
    if config.get("private"):
        _shut_out(address, config)
    elif not cell:
        say(f"Give the new node the address {address} yourself.", error=True)
    wanted = IPv4Interface((address, length)) if cell or config.get("private") else None
    return inviting.invite(interface, wanted, name or to_label(lost.name or ""))


def _find(text: str, config: Mapping[str, Any]) -> _Node:
    client, names = settings.client(config), Names.load(None)
    routes, own = client.ask("routes").items, client.ask("names").result["own_addresses"]
    alive = {*own, *(route["destination"] for route in routes if route["state"] != "broken")}
    word = text.strip().casefold().removesuffix(SUFFIX)
    missing = documents.missing(client, names)
    known = [_Node(one["addresses"], one["given_name"], one["name"]) for one in missing]
    found = {
        node.addresses[0]: node
        for node in (*_members(config), *known)
        if word in (*node.addresses, (node.name or "").casefold(), (node.alias or "").casefold())
        if alive.isdisjoint(node.addresses)
    }
    if len(found) > 1:
        raise CommandError(f"several lost nodes are called {word}; say {' or '.join(found)}")
    if found:
        return found.popitem()[1]
    names.learn(client)
    if word in alive or word in map(names.get, alive):
        raise CommandError(f"{text} is still in the mesh; switch it off first")
    with suppress(ValueError):
        return _Node([str(IPv4Address(word))], None)
    listed = ", ".join(node.alias or node.name or node.addresses[0] for node in known[:20])
    raise CommandError(
        f"no lost node is called {text!r} (lost: {listed or 'none'}); give its address"
    )


def _members(config: Mapping[str, Any]) -> Iterator[_Node]:
    """Certificates remember a node for longer than the history does."""
    if config.get("private"):
        with private.explained():
            known = private.owner_of(config).settings()
        for member in known.members.values():
            if member.addresses and known.holder(member.addresses[0]) == member:
                yield _Node([*map(format_address, member.addresses)], member.name)


def _shut_out(address: IPv4Address, config: Mapping[str, Any]) -> None:
    with private.explained():
        owner, number = private.owner_of(config), parse_address(str(address))
        known = owner.settings()
        holders = (one for one in known.members.values() if number in one.addresses)
        if old := [one.identity for one in holders if one.identity not in known.expelled]:
            owner.expel(old)
            say("The old card is shut out; `dsdvctl show members` says who has heard.", error=True)
