"""What the kernel's WireGuard and wireguard-go have in common."""

from collections.abc import Collection
from typing import NamedTuple, Protocol

from dsdvd.protocol.addresses import Address, Prefix

KEY_SIZE = 32


class Change(NamedTuple):
    """To one peer, which is made if it is not there."""

    key: bytes
    remove: bool = False
    endpoint: Address = 0
    allowed: Collection[Prefix] = ()  # Each is taken from whichever peer had it.
    replace_allowed: bool = False
    keepalive: int | None = None


class Contents(NamedTuple):
    public_key: bytes  # Empty on a new device.
    allowed: dict[bytes, set[Prefix]]  # By each peer's key.


class WireGuard(Protocol):
    """Raises OSError."""

    name: str

    async def read(self) -> Contents: ...

    async def set_up(self, private_key: bytes) -> None: ...

    async def change(self, change: Change) -> None: ...

    def close(self) -> None: ...
