"""What every wire format provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from dsdvd.protocol.airtime import HEADERS, LARGEST_PACKET
from dsdvd.protocol.messages import Packet


class MalformedError(ValueError):
    """A peer's datagram cannot be understood."""


class VersionError(MalformedError):
    """A peer speaks a version of the format that this release does not."""


class Decoded(NamedTuple):
    packet: Packet
    bad_records: int = 0


class Codec(ABC):
    """One format for one address family."""

    port: int
    family = 4

    @abstractmethod
    def encode(self, packet: Packet, limit: int) -> list[bytes]:
        """Datagrams of at most `limit` bytes, each of which stands alone."""

    @abstractmethod
    def decode(self, datagram: bytes) -> Decoded:
        """Raises MalformedError, and nothing else, for a datagram that must be dropped whole."""

    def measure(self, packet: Packet, trailer: int = 0) -> int:
        """The bytes of the IP packets that carry it."""
        overhead = HEADERS[self.family] + trailer
        datagrams = self.encode(packet, LARGEST_PACKET - overhead)
        return sum(len(datagram) + overhead for datagram in datagrams)
