"""Dating what was held up.

A router takes the ages in a packet to be as of now. One that waited, and was not made older to
match, could pass a number from before a restart for one issued since, and so form a loop.
"""

from dataclasses import replace

from dsdvd.protocol.messages import Hello, Message, Packet, Request, Update

_NEGLIGIBLE = 0.01  # Ages are rounded up to this at each hop.


def aged(packet: Packet, waited: float) -> Packet:
    if waited < _NEGLIGIBLE:
        return packet
    return packet._replace(messages=[_aged(message, waited) for message in packet.messages])


def _aged(message: Message, waited: float) -> Message:
    match message:
        case Update():
            records = [record._replace(age=record.age + waited) for record in message.records]
            return replace(message, records=records)
        case Request():
            return replace(message, age=message.age + waited)
        case Hello():
            return replace(message, uptime=message.uptime + waited)
    return message
