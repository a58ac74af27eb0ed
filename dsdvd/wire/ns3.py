"""The format of ns-3's DSDV model: bare records of IPv4 address, hop count and sequence number."""

import struct

from dsdvd.protocol.messages import HOP_COST, INFINITY, MAX_HOPS, Packet, Record, Update
from dsdvd.wire.codec import Codec, Decoded, MalformedError

_RECORD = struct.Struct("!III")
_UNREACHABLE_HOPS = 0xFFFF  # Only the odd number counts; this makes a capture easy to read.


class Ns3Codec(Codec):
    """On the wire a hop count includes the link to the receiver; in a Record it does not."""

    port = 269

    def encode(self, packet: Packet, limit: int) -> list[bytes]:
        records = [
            _RECORD.pack(destination, _UNREACHABLE_HOPS if sequence & 1 else hops + 1, sequence)
            for message in packet.messages
            if isinstance(message, Update)
            for destination, sequence, hops, _, _ in message.records
            if destination <= 0xFFFF_FFFF  # The format has no room for networks or IPv6.
        ]
        step = limit // _RECORD.size
        return [b"".join(records[start : start + step]) for start in range(0, len(records), step)]

    def decode(self, datagram: bytes) -> Decoded:
        if not datagram or len(datagram) % _RECORD.size:
            raise MalformedError(f"{len(datagram)} bytes is not a list of 12-byte ns-3 records")
        records = []
        for destination, hops, sequence in _RECORD.iter_unpack(datagram):
            if sequence & 1:
                records.append(Record(destination, sequence, 0, INFINITY))
            elif 1 <= hops <= MAX_HOPS:
                records.append(Record(destination, sequence, hops - 1, (hops - 1) * HOP_COST))
        bad_records = len(datagram) // _RECORD.size - len(records)
        return Decoded(Packet(0, 0, False, [Update(records)]), bad_records)
