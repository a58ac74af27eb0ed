"""Names from the hosts file, and those that nodes give. DNS is never asked: it would only hang."""

from contextlib import suppress
from difflib import get_close_matches
from ipaddress import ip_address, ip_interface
from pathlib import Path

from dsdvd.client.control import Client, CommandError, Json, OlderDaemonError
from dsdvd.text import decode

SYSTEM_HOSTS = Path("/etc/hosts")
SUFFIX = ".mesh"
_MAX_HOSTS_SIZE = 16 << 20  # Block lists make some a few megabytes.
_SEARCH_TIME = 6.0


class Names:
    """The hosts file wins. A node whose name it gives to another is shown with the suffix."""

    def __init__(self, *, shown: bool = True) -> None:
        self._shown = shown
        self._hosts: dict[str, str] = {}  # By address.
        self._aliases: dict[str, list[str]] = {}  # The addresses of each name in the file.
        self._mesh: dict[str, str] = {}
        self._former: dict[str, str] = {}
        self.clashes: list[Json] = []

    @classmethod
    def load(cls, path: Path | None, *, shown: bool = True) -> "Names":
        """The system's file if `path` is None, and then it may be missing."""
        names = cls(shown=shown)
        try:
            with (path or SYSTEM_HOSTS).open("rb") as file:
                data = file.read(_MAX_HOSTS_SIZE + 1)
            if len(data) > _MAX_HOSTS_SIZE:
                raise OSError(0, f"it is larger than the limit of {_MAX_HOSTS_SIZE >> 20} MiB")
        except OSError as error:
            if path is None:
                return names
            raise CommandError(f"cannot read the hosts file {path}: {error.strerror}") from None
        for line in decode(data, "replace").splitlines():
            # Debian gives the host's own name a loopback address, and block lists use these too.
            if not line.lstrip().startswith(("127.", "0.0.0.0")):
                with suppress(ValueError):  # The resolver skips such lines too.
                    names._add(*line.partition("#")[0].split() or [""])
        return names

    def _add(self, text: str, *aliases: str) -> None:
        address = str(ip_address(text.partition("%")[0]))
        for alias in aliases:
            self._hosts.setdefault(address, alias)
            self._aliases.setdefault(alias.casefold(), []).append(address)

    def learn(self, client: Client, wait: float = 0) -> None:
        """With `wait`, the daemon first asks the nodes whose names it lacks."""
        with suppress(OlderDaemonError):
            items, result = client.ask("names", wait=wait)
            self._mesh = {item["address"]: item["name"] for item in items}
            self.clashes = result["name_clashes"]

    def suggest(self, address: str, name: str | None) -> None:
        """What a node was called when it was lost. It is shown if there is nothing better."""
        if name:
            self._former[address] = name

    def get(self, address: str | None) -> str | None:
        if not self._shown or address is None:
            return None
        if address in self._hosts or (name := self._mesh.get(address)) is None:
            return self._hosts.get(address) or self._former.get(address)
        owners = self._aliases.get(name)
        return name + SUFFIX if owners and self._mesh.get(owners[0]) != name else name

    def label(self, address: str | None) -> str:
        name = self.get(address)
        return f"{address} ({name})" if name else address or "-"

    def resolve(self, text: str, client: Client) -> str:
        """The address for what was typed. A pasted prefix stands for its first address."""
        with suppress(ValueError):
            return str(ip_interface(text.strip().partition("%")[0]).ip)
        typed = text.strip().casefold().removesuffix(".")
        if typed in self._aliases:
            return self._aliases[typed][0]
        name = typed.removesuffix(SUFFIX)
        for wait in (0, _SEARCH_TIME):
            self.learn(client, wait)
            if found := [address for address, given in self._mesh.items() if given == name]:
                return min(found, key=lambda address: ":" in address)
            for clash in self.clashes:
                if clash["name"] == name:
                    choices = " or ".join(self._mesh[address] for address in clash["addresses"])
                    raise CommandError(f"several nodes are called {name}; say {choices}")
            if found := _devices_called(name + SUFFIX, client):
                return found[0]
        close = get_close_matches(name[:64], {*self._mesh.values(), *self._hosts.values()}, 1)
        cure = f"did you mean {close[0]}?" if close else "`dsdvctl show nodes` lists them"
        raise CommandError(f"{text!r} is neither an IP address nor a node's name; {cure}")


def _devices_called(name: str, client: Client) -> list[str]:
    with suppress(OlderDaemonError):
        return [item["address"] for item in client.ask("devices").items if name in item["names"]]
    return []
