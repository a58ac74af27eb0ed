"""This node's own devices, from dnsmasq's lease file. Their host names are anyone's text."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress

from dsdvd.daemon.policy.filter import within
from dsdvd.daemon.survey.directory import told_apart
from dsdvd.protocol.addresses import Address, Prefix, parse_address
from dsdvd.text import to_label
from dsdvd.wire.survey import MAX_DEVICES, Device

_LINE = re.compile(r"^\d+ ((?:[0-9a-f]{2}:){5}[0-9a-f]{2}) ([0-9.]+) (\S+) \S+\n", re.MULTILINE)


def name_devices(
    text: str, networks: Collection[Prefix], asked: dict[str, str]
) -> dict[Device, str]:
    """Those in these networks, and their MACs. Of two with one name, the earlier keeps it.

    `asked` holds the name that each MAC address has asked for, the earliest first, and is brought
    up to date. dnsmasq itself moves a name to whoever has asked last, and forgets who had it.
    """
    leased = [lease for lease in _parse(text) if within(lease[0], networks)][:MAX_DEVICES]
    addresses = {mac: address for address, mac, _ in leased}
    for mac in asked.keys() - addresses.keys():
        del asked[mac]
    for _, mac, name in leased:
        if name and asked.get(mac) != name:
            asked.pop(mac, None)
            asked[mac] = name
    nameless = {mac: "device-" + mac[9:].replace(":", "") for mac in addresses if mac not in asked}
    wanted, given = asked | nameless, dict[str, str]()
    for mac, name in wanted.items():
        if name in given:
            name = told_apart(name, addresses[mac], (), {*given, *wanted.values()})
        given[name] = mac
    return {Device(addresses[mac], name): mac for name, mac in given.items()}


def _parse(text: str) -> Iterator[tuple[Address, str, str | None]]:
    for mac, address, name in _LINE.findall(text):
        with suppress(ValueError):
            yield parse_address(address), mac, to_label(name)
