"""An owner and identities for a lab's nodes, as `dsdvctl setup --private` and `join` give them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from dsdvd.client.control import Client
from dsdvd.daemon.config.file import parse_config
from dsdvd.host.private import render
from dsdvd.host.roles import Roles
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.members import layout
from dsdvd.members.identity import Credentials
from dsdvd.members.owner import Owner, found_mesh
from dsdvd.protocol.addresses import Address, parse_address
from dsdvd.wire.keys import generate_key


class PrivateMesh:
    """The first of `nodes`, which are the lab's unless given, holds the owner's key."""

    def __init__(self, lab: Lab, nodes: list[Node] | None = None) -> None:
        self._first, *others = nodes or lab.nodes
        self._lab, self._key = lab, generate_key()
        self._install(self._first, found_mesh(_addresses(self._first), None))
        self.owner = self.owner_at(self._first)
        for node in others:
            self.admit(node)

    def owner_at(self, node: Node) -> Owner:
        """Gives that node the owner's key."""
        key = (self.folder(self._first) / layout.OWNER_KEY).read_text()
        (self.folder(node) / layout.OWNER_KEY).write_text(key)
        return Owner(self.folder(node), node.directory / "state")

    def admit(self, node: Node, name: str | None = None) -> None:
        """With a certificate for all the addresses that it has now."""
        files = self.owner.issue(_addresses(node), name).files()
        if key := self.owner.settings().routing_key:
            self._key = key.secret.hex()
            files[layout.SETTINGS] = self.owner.expulsions().decode()
        self._install(node, files)

    def config(self, node: Node, private: bool | str = True) -> str:
        """Top-level keys only, so that more may follow."""
        return f'private = {json.dumps(private)}\nkey_file = "{node.directory / "mesh.key"}"\n'

    def seal(
        self, node: Node, private: bool | Literal["optional"] = True, config: str = ""
    ) -> None:
        """Loads the firewall, as dsdvd-private.service does at boot."""
        groups = tuple(parse_config(config.encode()).get("multicast", ()))
        rules = render(Roles(tuple(node.radios), private=private, multicast=groups))
        node.run("nft", "-f", "-", input=rules)

    def start(
        self, configs: Mapping[Node, str], private: bool | Literal["optional"] = True
    ) -> None:
        """Each of these nodes, behind its firewall, and with that text added to its config."""
        for node, text in configs.items():
            self.seal(node, private, text)
        whole = {node: self.config(node, private) + text for node, text in configs.items()}
        self._lab.start(nodes=whole, configs=whole)

    def folder(self, node: Node) -> Path:
        return node.directory / "identity"

    def identity(self, node: Node) -> str:
        return Credentials.read(self.folder(node)).check().identity

    def expel(self, node: Node) -> None:
        self.owner.expel([self.identity(node)])
        Client(str(self._first.daemon.socket_path)).ask("members")

    def _install(self, node: Node, files: dict[str, str]) -> None:
        self.folder(node).mkdir(exist_ok=True)
        for name, text in (files | {"../mesh.key": self._key}).items():
            (self.folder(node) / name).write_text(text)
            (self.folder(node) / name).chmod(0o600)


def _addresses(node: Node) -> list[Address]:
    return [*map(parse_address, node.addresses)]
