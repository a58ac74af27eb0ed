"""What every wire format provides."""

from typing import NamedTuple, Protocol

from dsdvd.protocol.messages import Packet


class MalformedError(ValueError):
    """A peer's datagram cannot be understood."""


class VersionError(MalformedError):
    """A peer speaks a version of the format that this release does not."""


class Decoded(NamedTuple):
    packet: Packet
    bad_records: int = 0


class Codec(Protocol):
    """One format for one address family."""

    port: int

    def encode(self, packet: Packet, limit: int) -> list[bytes]:
        """Datagrams of at most `limit` bytes, each of which stands alone."""

    def decode(self, datagram: bytes) -> Decoded:
        """Raises MalformedError, and nothing else, for a datagram that must be dropped whole."""
