"""What configs and firewalls name. The installer reads these too, and has no msgpack."""

from typing import NamedTuple

from dsdvd.protocol.addresses import Address

ROUTING_PORT, QUESTIONS_PORT = 26269, 26270
LISTENERS, COPIES = 26275, 26276  # Multicast's. The kernel's VXLAN serves the second.
MAX_GROUPS = 16


class Group(NamedTuple):
    """A multicast address; or 255.255.255.255 and a UDP port, for all broadcasts to that port."""

    address: Address
    port: int = 0
