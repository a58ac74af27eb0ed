"""`dsdvctl upgrade`: this node, or every node in turn."""

import argparse
import os
import signal
from ipaddress import ip_address

from dsdvd.client import documents
from dsdvd.client.control import Client, CommandError, Json
from dsdvd.client.names import Names
from dsdvd.ctl import asking
from dsdvd.setup.host import require, say
from dsdvd.upgrade import job, package, remote, ssh, worker

_ASKING_TIME = 30.0


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    if not args.all and (args.user or args.skip):
        raise CommandError(f"--{'user' if args.user else 'skip'} needs --all")
    if os.geteuid():
        raise CommandError("this needs root: run it with sudo")
    require(dpkg="dpkg")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        if args.all:
            _everywhere(client, names, args)
        else:
            say(_here(args, ""))
    except CommandError as error:  # dpkg's and Python's own words take several lines.
        say(f"dsdvctl: {error}", error=True)
        return error.status
    return 0


def _here(args: argparse.Namespace, indent: str) -> str:
    version = package.version(args.file)
    job.await_earlier(indent)
    if package.installed_fingerprint() == package.fingerprint(args.file):
        return _outcome(version, had=True)
    worker.upgrade(args.file, args.wait, indent)
    return _outcome(version, had=False)


def _outcome(version: str, *, had: bool) -> str:
    return f"It has this package of {version} already." if had else f"Upgraded to {version}."


def _everywhere(client: Client, names: Names, args: argparse.Namespace) -> None:
    version, fingerprint = package.version(args.file), package.fingerprint(args.file)
    require(ssh="openssh-client")
    skipped = {names.resolve(text, client) for text in args.skip or ()}
    nodes = asking.everyone(client, names, _ASKING_TIME)
    nodes = sorted((node for node in nodes if skipped.isdisjoint(node["addresses"])), key=_distance)
    lost = [names.label(node["address"]) for node in documents.missing(client, names)]
    data = remote.parcel(args.file)

    def there(address: str) -> str:
        with ssh.login(str(ip_address(address)), args.user) as login:
            if not (had := remote.has(login, fingerprint)):
                remote.upgrade(login, data, args.wait)
        return _outcome(version, had=had)

    for done, node in enumerate(nodes):
        label = names.label(node["address"])
        say(f"[{done + 1}/{len(nodes)}] {label}")
        try:
            own = node["hops"] == 0
            say(remote.INDENT + (_here(args, remote.INDENT) if own else there(node["address"])))
        except CommandError as error:
            raise CommandError(
                f"{label}: {error}\nStopped with {done} of {len(nodes)} done. Run this again to go "
                f"on, with --skip {node['address']} to leave that node out."
            ) from None
    say(f"{len(nodes)} of {len(nodes)} have {version}.")
    if lost:
        say(f"These are missing, so run this again when they return: {', '.join(lost)}.")


def _distance(node: Json) -> float:
    """Nearest first: a bad package is then found where the owner is, or as near as can be."""
    return float("inf") if node["hops"] is None else float(node["hops"])
