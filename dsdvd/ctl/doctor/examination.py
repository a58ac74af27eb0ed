"""Runs the checks in the order in which a link comes to life, and prints what they find."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

from dsdvd.ctl import documents
from dsdvd.ctl.client import VERSION, Client, Json
from dsdvd.ctl.doctor import air, duties, firewall, host, peers, radio, routes
from dsdvd.ctl.doctor.findings import AND, CannotJudgeError, Finding
from dsdvd.ctl.doctor.setup import Setup, discover
from dsdvd.ctl.names import Names
from dsdvd.ctl.setup.radio import radio_names
from dsdvd.ctl.text import COLOR_OF, clean, count, duration, paint, print_json, say
from dsdvd.protocol.settings import Settings

_LISTEN_TIME = Settings().hello_interval + 1
_PATIENCE = 5.0


def run(client: Client, args: argparse.Namespace) -> int:
    findings: list[Finding] = []
    for finding in _Examination(replace(client, timeout=_PATIENCE), args).findings():
        if finding in findings:
            continue
        if not args.json:
            if not findings or finding.interface != findings[-1].interface:
                say(finding.interface or "This node", "bold")
            _print(finding)
        findings.append(finding)
    levels = Counter(finding.level for finding in findings)
    if args.json:
        print_json({"version": VERSION, "findings": [asdict(finding) for finding in findings]})
    else:
        unmade = f", {count(levels['unknown'], 'check')} not made" if levels["unknown"] else ""
        say()
        say(f"{count(levels['problem'], 'problem')}, {count(levels['warning'], 'warning')}{unmade}")
    return 1 if levels["problem"] else 0


def _print(finding: Finding) -> None:
    level = paint(f"{finding.level:7}", COLOR_OF.get(finding.level))
    print(f"  {level}  {finding.check}: {clean(finding.message)}")
    if finding.cure:
        # A shell reads on after a line that ends with &&.
        *steps, last = finding.cure.split(AND)
        for at, line in enumerate([*(step + AND.rstrip() for step in steps), last]):
            say(f"{'' if at else 'cure:':>16} {line}")
    sys.stdout.flush()


class _Examination:
    def __init__(self, client: Client, args: argparse.Namespace) -> None:
        self._client, self._args = client, args
        self._setup: Setup = discover(client, args.config, args.interfaces)
        self._links: Mapping[str, host.Link] = host.read_links()
        self._names = args.interfaces or list(self._setup.interfaces) or radio_names()

    def findings(self) -> Iterator[Finding]:
        yield from self._setup.findings
        if report := self._neighbors():
            yield from peers.check_duplicates(report)
        if not self._names:
            cure = "name the mesh interface, as in: dsdvctl doctor wlan0"
            yield Finding("problem", "interface", "no Wi-Fi interface was found", cure)
        if len(self._names) > 1:  # Paths then belong to no one interface.
            yield from self._check_paths()
        for name in self._names:
            for finding in self._check_interface(name):
                yield replace(finding, interface=name)

    def _neighbors(self) -> Json | None:
        if self._setup.status is None:
            return None
        return documents.fetch(self._client, "neighbors", Names())

    def _check_interface(self, name: str) -> Iterator[Finding]:
        setup, args = self._setup, self._args
        link = self._links.get(name)
        if link is None:
            known = ", ".join(other for other in self._links if other != "lo") or "none"
            cure = f"plug it in, or correct the name (this node has: {known})"
            yield Finding("problem", "interface", "there is no such interface", cure)
            return
        state = host.check_state(link)
        yield state
        if link.master:
            return  # All else that is amiss follows from that.
        yield from radio.check(name, radio.Cell(args.ssid, args.bssid, args.channel))
        meshed = {*self._names, *setup.interfaces, "lo"}
        others = [other for other in self._links.values() if other.name not in meshed]
        yield from host.check_addresses(link, others, setup.mesh_ranges, ipv6=setup.ipv6)
        if setup.ipv6 and name not in setup.without_ipv6 and state.level == "ok":
            yield from host.check_link_local(link)

        view = setup.interfaces.get(name)
        if setup.status and view is None:
            cure = "add it to interfaces in the config, then: dsdvctl reload"
            yield Finding("problem", "daemon", "dsdvd does not use this interface", cure)
        if view and view.get("error"):
            cure = "if it is not permitted, see to the firewall; otherwise: journalctl -u dsdvd"
            yield Finding("problem", "daemon", f"dsdvd reports: {view['error']}", cure)
        routed = view["families"] if view else []
        families = self._families(link)
        active = setup.running and (setup.status is None or bool(routed))
        yield from host.check_sysctls(name, families, running=active)
        if len(self._names) == 1:
            yield from self._check_paths()

        alone = not view or not view["neighbors"]
        seconds = (_LISTEN_TIME if alone else 0) if args.listen is None else args.listen
        if seconds and state.level == "ok":
            yield from self._listen(link, seconds, families, daemon_listens=bool(routed))
        if view and setup.status and (report := self._neighbors()):
            yield from peers.check(name, report, setup.status["profile"])
            yield from peers.check_mtu(name, link.mtu, report)
            if setup.status["profile"] == "default":  # Classic DSDV sends what it must.
                yield from peers.check_airtime(view)

    def _families(self, link: host.Link) -> list[int]:
        setup = self._setup
        if routed := setup.interfaces.get(link.name, {}).get("families"):
            return list(routed)
        wanted = {6} if setup.ipv6 and link.name not in setup.without_ipv6 else set()
        return sorted({address.version for address in link.routable} | wanted) or [4]

    def _check_paths(self) -> Iterator[Finding]:
        try:
            yield from self._follow_paths()
        except CannotJudgeError as error:
            yield Finding("unknown", "routes", f"cannot ask the kernel: {error}", "try again")

    def _follow_paths(self) -> Iterator[Finding]:
        meshed = {*self._names, *self._setup.interfaces}
        serving = [one for one in self._links.values() if one.name in meshed and not one.master]
        report = self._neighbors()
        neighbors = report["neighbors"] if report else []
        carried = [
            duties.discover(self._setup, self._links, links, neighbors, family)
            for family in (4, 6)
            if (links := [link for link in serving if family in self._families(link)])
        ]
        if carried:
            yield from firewall.check(carried, self._links, self._setup)
        if self._setup.status:
            yield from routes.check(self._client, carried, self._setup)

    def _listen(
        self, link: host.Link, seconds: float, families: list[int], *, daemon_listens: bool
    ) -> Iterator[Finding]:
        try:
            tap = air.open_tap(link.name)
        except OSError as error:
            message = f"cannot listen for other nodes: {error.strerror}"
            yield Finding("unknown", "air", message, "run this with sudo")
            return
        if sys.stderr.isatty():
            print(f"  (listening for {duration(seconds)})", file=sys.stderr)
        with tap:
            heard = air.listen(tap, seconds, {other.mac for other in self._links.values()})
        noticed = None
        if daemon_listens and (report := self._neighbors()):
            listed = (*report["neighbors"], *report["rejected"])
            noticed = {one["address"] for one in listed if one["interface"] == link.name}
        setup = self._setup
        ours = air.Expectation(setup.wire, families, setup.auth, setup.keys, noticed)
        yield from air.judge(link, heard, seconds, ours)
