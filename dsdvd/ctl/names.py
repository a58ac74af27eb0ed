"""Names from the hosts file. DNS is never asked: on a broken mesh it would only hang."""

from ipaddress import ip_address
from pathlib import Path

from dsdvd.ctl.client import CommandError
from dsdvd.text import decode

SYSTEM_HOSTS = Path("/etc/hosts")


class Names:
    def __init__(self, names: dict[str, str] | None = None) -> None:
        self._names = names or {}

    @classmethod
    def load(cls, path: Path | None) -> "Names":
        """The system's file if `path` is None, and then it may be missing."""
        try:
            data = (path or SYSTEM_HOSTS).read_bytes()
        except OSError as error:
            if path is None:
                return cls()
            raise CommandError(f"cannot read the hosts file {path}: {error.strerror}") from None
        names: dict[str, str] = {}
        for line in decode(data, "replace").splitlines():
            try:
                address, name, *_ = line.partition("#")[0].split()
                names.setdefault(str(ip_address(address.partition("%")[0])), name)
            except ValueError:
                continue  # The resolver skips such lines too.
        return cls(names)

    def get(self, address: str | None) -> str | None:
        return self._names.get(address or "")

    def label(self, address: str | None) -> str:
        name = self.get(address)
        return f"{address} ({name})" if name else address or "-"

    def resolve(self, text: str) -> str:
        """The address for a known name, else the text itself."""
        known = (at for at, name in self._names.items() if name.casefold() == text.casefold())
        return next(known, text)
