"""The entries of the config key `multicast`, and the names of well-known ones."""

from collections.abc import Iterator, Mapping
from ipaddress import ip_address

from dsdvd.daemon.config.values import several, show
from dsdvd.linux.sockets import BROADCAST, GROUP
from dsdvd.protocol.addresses import family_of, format_address, from_bytes
from dsdvd.wire.ports import MAX_GROUPS, Group

NAMES = {
    "ros2": ("239.255.0.1",),
    "mdns": ("224.0.0.251", "ff02::fb"),
    "atak": ("all:239.2.3.1", "all:224.10.10.1"),
    "mavlink": ("broadcast:14550",),
}
_LINK_PORTS = {67: "DHCP", 68: "DHCP", 269: "routing", 26269: "routing"}


def read_groups(value: object) -> dict[Group, bool]:
    """Whether each goes to every node. Raises ValueError."""
    groups: dict[Group, bool] = {}
    for entry in several(_text, MAX_GROUPS)(value):  # type: ignore[attr-defined]
        for group, to_all in map(_entry, NAMES.get(entry, (entry,))):
            groups[group] = to_all or groups.get(group, False)
    if len(groups) > MAX_GROUPS:
        raise ValueError(f"{len(groups)} groups are too many; list at most {MAX_GROUPS}")
    return groups


def typed_groups(text: str) -> list[str]:
    """For `--multicast ros2,mdns`. Raises ValueError."""
    words = text.replace(",", " ").split()
    return [] if [word.lower() for word in words] == ["none"] else [*entries(read_groups(words))]


def format_group(group: Group) -> str:
    return f"broadcast:{group.port}" if group.port else format_address(group.address)


def entries(groups: Mapping[Group, bool]) -> Iterator[str]:
    """As the config has them."""
    for group, to_all in groups.items():
        yield "all:" * (to_all and not group.port) + format_group(group)


def describe(group: Group) -> dict[str, object]:
    name = next((name for name in NAMES if group in read_groups(name)), None)
    return {"group": format_group(group), "family": family_of(group.address), "name": name}


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise _not_a_group(value)
    return value.strip().lower()


def _entry(text: str) -> tuple[Group, bool]:
    if text.startswith("broadcast:"):
        digits = text.removeprefix("broadcast:")
        if not (digits.isdecimal() and len(digits) < 6 and 0 < (port := int(digits)) < 65536):
            raise ValueError(f'{show(text)} has no UDP port; write it like "broadcast:14550"')
        if port in _LINK_PORTS:
            raise ValueError(f"port {port} is for {_LINK_PORTS[port]}, which must stay on its link")
        return Group(BROADCAST, port), True
    try:
        address = ip_address(text.removeprefix("all:"))
    except ValueError:
        raise _not_a_group(text) from None
    if not address.is_multicast or "%" in text:
        raise _not_a_group(text)
    if from_bytes(address.packed) == GROUP:
        raise ValueError(f"{address} is for routing, which must stay on its link")
    if address.version == 6 and address.packed[1] & 0xF < 2:
        raise ValueError(f"{address} never leaves its host; use a wider scope, such as ff02::")
    return Group(from_bytes(address.packed)), text.startswith("all:")


def _not_a_group(value: object) -> ValueError:
    return ValueError(
        f'{show(value)} is not a multicast group; write one like "239.255.0.1", '
        f'"all:239.2.3.1" or "broadcast:14550", or name one: {", ".join(NAMES)}'
    )
