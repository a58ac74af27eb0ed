"""The command line of scripts/install, checked before anything is touched."""

import argparse
from pathlib import Path

from dsdvd.ctl.setup_parser import UNSHARED, add_caution, add_node
from dsdvd.setup.plan import CELL_OPTIONS, CHANNEL, SSID
from tools.install.deb import directory


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/install",
        allow_abbrev=False,
        description="Build the Debian package, install it, and set the node up. Run it again to "
        "upgrade: config, keys and traffic are kept, and a release that fails is not installed.",
        epilog="example: sudo scripts/install --interface wlan0 --address 10.77.0.1/16 "
        "--country GB --new-key. Without --address the radio is left alone.",
    )
    add_node(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--deb", type=Path, metavar="FILE", help="install this package instead of building one")
    add("--wheels", type=directory, metavar="DIR", help="build it from these wheels, offline")
    add = parser.add_argument
    add("--metrics", action="store_true", help="insist on the Prometheus client among the wheels")
    add("--uninstall", action="store_true", help="remove dsdvd, and give its radios back")
    add("--purge", action="store_true", help="with --uninstall: also config, keys and user")
    add_caution(parser, "-n")
    return parser


def parse_options(arguments: list[str] | None = None) -> argparse.Namespace:
    """The result also serves as the options of `dsdvctl setup`."""
    parser = _parser()
    options = parser.parse_args(arguments)
    given = {name for name, value in vars(options).items() if value not in (None, False)}

    def flags(names: set[str]) -> str:
        return " and ".join(f"--{name.replace('_', '-')}" for name in sorted(names))

    if options.purge and not options.uninstall:
        parser.error("--purge needs --uninstall")
    if options.uninstall and (extra := given - {"uninstall", "purge", "dry_run", "yes"}):
        parser.error(f"--uninstall does not take {flags(extra)}")
    vars(options).update(UNSHARED)
    options.no_cell = given.isdisjoint(CELL_OPTIONS)
    if not options.no_cell:
        if missing := {"interface", "address", "country"} - given:
            parser.error(f"setting up the ad-hoc cell also needs {flags(missing)}")
        if options.mesh_prefix and options.address.ip not in options.mesh_prefix:
            parser.error(f"{options.address.ip} is outside the mesh prefix {options.mesh_prefix}")
        options.ssid, options.channel = options.ssid or SSID, options.channel or CHANNEL
    return options
