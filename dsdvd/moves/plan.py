"""What the owner has signed about the channel. Every node ends up where the latest plan says."""

from dataclasses import asdict, dataclass
from ipaddress import IPv4Network
from typing import Any

FIELD = "channel"  # In the mesh's settings.
RADIO_SOCKET = "/run/dsdvd-channel.sock"  # As in systemd/dsdvd-channel.socket.


@dataclass(frozen=True)
class Plan:
    move: str  # Drawn afresh for each move.
    home: int
    trial: int | None = None  # A channel to try when told to go. None once that is decided.
    network: str = "0.0.0.0/0"  # Members with other addresses are in another cell.

    @classmethod
    def parse(cls, fields: Any) -> "Plan | None":
        """Other fields are skipped, since a later release may add some."""
        match fields:
            case {"move": str(move), "home": int(home), "trial": int() | None as trial}:
                try:
                    return cls(move, home, trial, str(IPv4Network(fields.get("network"))))
                except ValueError:
                    return None
        return None

    def fields(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def stamp(self) -> str:
        """A node takes each home once, so that a later change by hand stands."""
        return f"{self.move} {self.home}"
