"""Readers for single config values. Each raises ValueError that says what to write instead."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import TypeAlias

from dsdvd.daemon.config.model import Target
from dsdvd.protocol.addresses import Prefix, format_prefix, is_martian, parse_prefix
from dsdvd.text import is_label

Reader: TypeAlias = Callable[[object], object]

MAX_LIST = 1024
_UNITS = {
    word: size
    for size, words in {
        0.001: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86_400: "d day days",
    }.items()
    for word in words.split()
}
_SPAN = re.compile(r"((?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?) ?([a-z]++) ?")
# Other programs' words for a choice, which count where that choice is on offer.
_ALIASES = {
    "warn": "warning",
    "err": "error",
    "plain": "text",
    "ns-3": "ns3",
    "hop": "hops",
    "hop-count": "hops",
    "dsdv": "default",
    "if_uplink": "if-uplink",
}
_PREFIX_KEYS = (
    *("mesh_prefix", "announce", "redistribute"),
    *("accept_allow", "accept_deny", "offer_allow", "offer_deny"),
)
_PROTOCOLS = {"kernel": 2, "boot": 3, "static": 4, "ra": 9, "bird": 12, "dhcp": 16, "babel": 42}


def show(value: object) -> str:
    """As the owner typed it, on one short line."""
    if isinstance(value, str) and re.search("[0-9A-Fa-f]{40}", value):
        return "what looks like a key"
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    text = str(value).lower() if isinstance(value, bool) else ascii(value)
    return text if len(text) <= 60 else text[:57] + "..."


def choice(*options: str | bool) -> Reader:
    def read(value: object) -> object:
        word = value.strip().lower() if isinstance(value, str) else value
        word = _ALIASES.get(word, word) if isinstance(word, str) else word
        if any(type(word) is type(option) and word == option for option in options):
            return word
        cure = f"use {' or '.join(map(show, options))}"
        if True in options and word in ("true", "false"):
            cure = f"write {word} without quotes"
        raise ValueError(f"{show(value)} is not allowed; {cure}")

    return read


boolean = choice(True, False)


def number(low: float, high: float, *, whole: bool = False) -> Reader:
    def read(value: object) -> object:
        if isinstance(value, bool) or not isinstance(value, int if whole else int | float):
            raise ValueError(
                f"{show(value)} is not a {'whole ' * whole}number; write one, without quotes"
            )
        if not low <= value <= high:
            raise ValueError(f"{show(value)} is out of range; use {low} to {high}")
        return value if whole else float(value)

    return read


def seconds_in(text: str) -> float | None:
    """Of 15, 15s, 2 minutes or 1m30s, in the config or on any command line."""
    typed = text.strip().lower()
    with suppress(ValueError):
        return float(typed)
    spans = _SPAN.findall(typed) if re.fullmatch(f"(?:{_SPAN.pattern})+", typed) else []
    if not spans or any(unit not in _UNITS for _, unit in spans):
        return None
    return sum(float(amount) * _UNITS[unit] for amount, unit in spans)


def duration(low: float, high: float) -> Reader:
    def read(value: object) -> float:
        if isinstance(value, str) and (typed := seconds_in(value)) is not None:
            seconds = typed
        elif isinstance(value, int | float) and not isinstance(value, bool):
            seconds = value
        else:
            raise ValueError(f'{show(value)} is not a duration; write it like 15, "15s" or "500ms"')
        if not low <= seconds <= high:
            raise ValueError(f"{show(value)} is out of range; use {low:g} to {high:g} seconds")
        return float(seconds)

    return read


def several(read_one: Reader, limit: int = MAX_LIST) -> Reader:
    """A list, or one value standing for a list of one."""

    def read(value: object) -> tuple[object, ...]:
        values = _listed(value)
        if isinstance(value, str) and len(words := value.replace(",", " ").split()) > 1:
            raise ValueError(
                f"{show(value)} is one text; put a list in brackets, "
                f"as in [{show(words[0])}, {show(words[1])}]"
            )
        if len(values) > limit:
            raise ValueError(f"{len(values)} entries are too many; list at most {limit}")
        return tuple(dict.fromkeys(map(read_one, values)))

    return read


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def prefix(value: object) -> Prefix:
    try:
        return parse_prefix(value.strip() if isinstance(value, str) and "%" not in value else "")
    except ValueError as error:
        if "host bits" in str(error):
            raise
        raise ValueError(
            f'{show(value)} is not a prefix; write it like "192.168.5.0/24" or "fd00:5::/64"'
        ) from None


def routable_prefix(value: object) -> Prefix:
    if is_martian(result := prefix(value)):
        raise ValueError(f"{format_prefix(result)} cannot be routed; use a unicast network")
    return result


def doubts(settings: Mapping[str, object]) -> Iterator[str]:
    """For checked settings. An address with no length is one host, which is seldom meant."""
    for key in _PREFIX_KEYS:
        for text in (str(entry).strip() for entry in _listed(settings.get(key, []))):
            if "/" in text:
                continue
            address = ip_address(text)
            if key == "mesh_prefix" or not address.packed[-1]:
                zeros = len(address.packed) - len(address.packed.rstrip(b"\0"))
                length = max(8, min(24, 32 - 8 * zeros)) if address.version == 4 else 64
                meant = ip_network((address, length), strict=False)
                effect = ", so other nodes get no route" * (key == "mesh_prefix")
                yield (
                    f"{key}: {text} has no length, and means that one address{effect}; "
                    f"write {meant} for a network, or {text}/{address.max_prefixlen}"
                )


def node_name(value: object) -> str:
    name = value.strip().lower().removesuffix(".mesh") if isinstance(value, str) else ""
    if not is_label(name):
        raise ValueError(
            f"{show(value)} is not a name; use 1 to 63 letters, digits and inner hyphens"
        )
    return name


def target(value: object) -> Target:
    text = value.strip().lower() if isinstance(value, str) else ""
    ported = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", text)
    host, port = (ported[1].strip("[]"), int(ported[2])) if ported else (text, None)
    try:
        valid = "%" not in host and not is_martian(parse_prefix(str(ip_address(host))))
    except ValueError:
        labels = host.removesuffix(".").split(".")
        valid = len(host) < 254 and all(map(is_label, labels)) and not labels[-1].isdecimal()
    if not valid or (port is not None and not 0 < port < 65536):
        raise ValueError(
            f'{show(value)} is not a target; write a host to ping, or "HOST:PORT" to connect to'
        )
    return Target(host, port)


def interface_name(value: object) -> str:
    if (
        not isinstance(value, str)
        or not re.fullmatch(r"(?:(?![/:,*])[!-~]){1,15}", value)
        or value in (".", "..", "all", "default", "lo")
    ):
        raise ValueError(f"{show(value)} is not a mesh interface's name; see 'ip link' for them")
    return value


def path(value: object) -> Path:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ValueError(f"{show(value)} is not a path; write one in quotes")
    if re.fullmatch("[0-9A-Fa-f]{40,}", value.strip()):
        raise ValueError("this looks like a key; put it in a file, and give that file's path")
    return Path(value)


def route_protocol(value: object) -> object:
    if isinstance(value, str):
        return _PROTOCOLS[str(choice(*_PROTOCOLS)(value))]
    return number(0, 255, whole=True)(value)


def own_protocol(value: object) -> object:
    """The daemon removes unknown routes with its own number, so it must not share one."""
    if number(0, 255, whole=True)(value) in (*range(19), 42, 84, 99, *range(186, 199)):
        raise ValueError(f"{value} marks other software's routes; pick a free number, such as 169")
    return value


def table(value: object) -> object:
    if str(value).lower() == "main":
        return 254
    if number(1, 0xFFFF_FFFF, whole=True)(value) == 255:
        raise ValueError("255 is the kernel's table of local addresses; pick another")
    return value


def listen_address(value: object) -> tuple[str, int]:
    host, _, port = str(value).rpartition(":")
    host = "127.0.0.1" if host in ("", "localhost") else host.strip("[]")
    try:
        if 0 < int(port) < 65536:
            return str(ip_address(host)), int(port)
    except ValueError:
        pass
    raise ValueError(f'{show(value)} is not a port or address; write 9269 or "127.0.0.1:9269"')
