"""Checks for the values of a cell, whether typed, stored or carried by an invitation."""

import re
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path

from dsdvd.daemon.config import values as config_values

FIRST_ADDRESS = "10.77.0.1/16"  # NetworkManager shares 10.42/16; Docker, 172.16/12 and 192.168/16.
CHANNELS = (*range(1, 14), 36, 40, 44, 48, 149, 153, 157, 161, 165)
PRIVATE = [IPv4Network(one) for one in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")]
_COUNTRIES = Path("/usr/share/zoneinfo/iso3166.tab")


def interface(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,14}", text):
        raise ValueError(f"{text!r} is not an interface name such as wlan0")
    return text


def address(text: str) -> IPv4Interface:
    try:
        parsed = IPv4Interface(text)
    except ValueError:
        raise ValueError(f"{text!r} is not an IPv4 address such as 10.77.0.1/16") from None
    host, network = parsed.ip, parsed.network
    if "/" not in text:
        raise ValueError(f"give the prefix length too, as in {host}/16")
    if host.is_loopback or host.is_multicast or host.is_reserved or host.packed[0] == 0:
        raise ValueError(f"{host} cannot be a node's address")
    if network.prefixlen < 8:
        raise ValueError(f"/{network.prefixlen} would claim much of the internet: use /8 or longer")
    if network.prefixlen < 31 and host in (network.network_address, network.broadcast_address):
        raise ValueError(f"{host} is the network or broadcast address of {network}")
    return parsed


def prefix(text: str) -> IPv4Network:
    try:
        network = IPv4Network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an IPv4 prefix such as 10.77.0.0/16") from None
    if network.network_address != IPv4Interface(text).ip:
        raise ValueError(f"{text} has host bits set: write {network}")
    return network


def devices_range(text: str) -> IPv4Network | str:
    if text == "new":
        return text
    network = prefix(text)
    if network.prefixlen != 24 or not any(map(network.subnet_of, PRIVATE)):
        raise ValueError(f"{text} is neither a private /24, such as 192.168.50.0/24, nor new")
    return network


def country(text: str) -> str:
    code = text.upper()
    known = re.fullmatch(r"[A-Z]{2}", code) and code != "UK"
    if known and _COUNTRIES.exists():
        known = f"\n{code}\t".encode() in _COUNTRIES.read_bytes()
    if not known:
        raise ValueError(f"{text!r} is not an ISO 3166 country code such as GB, DE or US")
    return code


def ssid(text: str) -> str:
    if not text.isprintable() or not 1 <= len(text.encode()) <= 32:
        raise ValueError("an SSID is 1 to 32 bytes of printable text")
    return text


def bssid(text: str) -> str:
    """Empty for "auto"."""
    if text.lower() == "auto":
        return ""
    typed = text.lower().replace("-", ":")
    if not re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", typed):
        raise ValueError(f"{text!r} is not a unicast MAC address such as 02:ca:fe:00:00:01")
    return typed


def target(text: str) -> str:
    """Empty for "none"."""
    if text.lower() == "none":
        return ""
    config_values.target(text)
    return text.strip()


def channel(text: str) -> int:
    if text.lstrip("0") not in map(str, CHANNELS):
        raise ValueError("use 1 to 13, or 36, 40, 44, 48, 149, 153, 157, 161 or 165")
    return int(text)
