"""The installer's command line, checked before anything is touched."""

import argparse
import re
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path

CHANNELS = (*range(1, 14), 36, 40, 44, 48, 149, 153, 157, 161, 165)
COUNTRIES = Path("/usr/share/zoneinfo/iso3166.tab")
Invalid = argparse.ArgumentTypeError


def _interface(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,14}", text):
        raise Invalid(f"{text!r} is not an interface name such as wlan0")
    return text


def _address(text: str) -> IPv4Interface:
    try:
        address = IPv4Interface(text)
    except ValueError:
        raise Invalid(f"{text!r} is not an IPv4 address such as 10.42.0.1/24") from None
    host, network = address.ip, address.network
    if "/" not in text:
        raise Invalid(f"give the prefix length too, as in {host}/24")
    if host.is_loopback or host.is_multicast or host.is_reserved or host.packed[0] == 0:
        raise Invalid(f"{host} cannot be a node's address")
    if network.prefixlen < 8:
        raise Invalid(f"/{network.prefixlen} would claim much of the internet: use /8 or longer")
    if network.prefixlen < 31 and host in (network.network_address, network.broadcast_address):
        raise Invalid(f"{host} is the network or broadcast address of {network}")
    return address


def _prefix(text: str) -> IPv4Network:
    try:
        network = IPv4Network(text, strict=False)
    except ValueError:
        raise Invalid(f"{text!r} is not an IPv4 prefix such as 10.42.0.0/16") from None
    if network.network_address != IPv4Interface(text).ip:
        raise Invalid(f"{text} has host bits set: write {network}")
    return network


def _country(text: str) -> str:
    code = text.upper()
    known = re.fullmatch(r"[A-Z]{2}", code) and code != "UK"
    if known and COUNTRIES.exists():
        known = f"\n{code}\t".encode() in COUNTRIES.read_bytes()
    if not known:
        raise Invalid(f"{text!r} is not an ISO 3166 country code such as GB, DE or US")
    return code


def _ssid(text: str) -> str:
    if not text.isprintable() or not 1 <= len(text.encode()) <= 32:
        raise Invalid("an SSID is 1 to 32 bytes of printable text")
    return text


def _bssid(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", text.lower()):
        raise Invalid(f"{text!r} is not a unicast MAC address such as 02:ca:fe:00:00:01")
    return text.lower()


def _channel(text: str) -> int:
    if text not in map(str, CHANNELS):
        raise Invalid("use 1 to 13, or 36, 40, 44, 48, 149, 153, 157, 161 or 165")
    return int(text)


def _directory(text: str) -> Path:
    if not Path(text).is_dir():
        raise Invalid(f"{text!r} is not a directory")
    return Path(text).resolve()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/install",
        allow_abbrev=False,
        description="Install dsdvd as a service. Run it again to upgrade: the configuration, "
        "the keys and the traffic are kept.",
        epilog="example: sudo scripts/install --interface wlan0 --address 10.42.0.1/24 "
        "--country GB --new-key",
    )
    add = parser.add_argument
    add("--interface", type=_interface, help="the mesh interface (default: wlan0)")
    add("--mesh-prefix", type=_prefix, metavar="PREFIX", help="the mesh range, for a /32 address")
    add("--metrics", action="store_true", help="also install the Prometheus client")
    add("--wheels", type=_directory, metavar="DIR", help="install from these wheels, offline")
    add("-n", "--dry-run", action="store_true", help="show what would change, and change nothing")
    add("-y", "--yes", action="store_true", help="go on even if that may cut your connection")

    add = parser.add_argument_group(
        "ad-hoc cell (without these the radio is left alone)"
    ).add_argument
    add("--address", type=_address, help="this node's address, such as 10.42.0.1/24")
    add("--country", type=_country, metavar="CODE", help="where the radio is, such as GB")
    add("--ssid", type=_ssid, help="the same on every node (default: dsdvd)")
    add("--channel", type=_channel, help="the same on every node (default: 1)")
    add("--bssid", type=_bssid, help="the same on every node (default: made from the SSID)")

    add = parser.add_argument_group("authentication").add_mutually_exclusive_group().add_argument
    add("--new-key", action="store_true", help="make a key for a new mesh, unless there is one")
    add("--key-file", type=Path, metavar="FILE", help="join with the key in this file")

    add = parser.add_argument_group("removal").add_argument
    add("--uninstall", action="store_true", help="remove dsdvd and its cells")
    add("--purge", action="store_true", help="with --uninstall: also configuration, keys and user")
    return parser


def parse_options(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = _parser()
    options = parser.parse_args(arguments)
    given = {name for name, value in vars(options).items() if value}

    def flags(names: set[str]) -> str:
        return " and ".join(f"--{name.replace('_', '-')}" for name in sorted(names))

    if options.purge and not options.uninstall:
        parser.error("--purge needs --uninstall")
    if options.uninstall and (extra := given - {"uninstall", "purge", "dry_run", "yes"}):
        parser.error(f"--uninstall does not take {flags(extra)}")
    wants_cell = given & {"address", "country", "ssid", "channel", "bssid"}
    if wants_cell and (missing := {"interface", "address", "country"} - given):
        parser.error(f"setting up the ad-hoc cell also needs {flags(missing)}")
    if options.address and options.mesh_prefix and options.address.ip not in options.mesh_prefix:
        parser.error(f"{options.address.ip} is outside the mesh prefix {options.mesh_prefix}")
    return options
