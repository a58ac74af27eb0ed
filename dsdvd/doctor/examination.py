"""Runs the checks in the order in which a link comes to life."""

import argparse
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace

from dsdvd.client import documents
from dsdvd.client.control import Client, Json
from dsdvd.client.names import Names
from dsdvd.client.wording import duration
from dsdvd.doctor import (
    air,
    devices,
    duties,
    firewall,
    host,
    missing,
    multicast,
    peers,
    private,
    radio,
    roles,
    routes,
)
from dsdvd.doctor.findings import CannotJudgeError, Finding
from dsdvd.doctor.setup import Setup, discover
from dsdvd.protocol.settings import Settings
from dsdvd.setup.radio import radio_names

_LISTEN_TIME = Settings().hello_interval + 1
_PATIENCE = 5.0


class Examination:
    def __init__(self, client: Client, args: argparse.Namespace) -> None:
        self._client, self._args = replace(client, timeout=_PATIENCE), args
        self._setup: Setup = discover(self._client, args.config, args.interfaces)
        self._links: Mapping[str, host.Link] = host.read_links()
        self._names = args.interfaces or list(self._setup.interfaces) or radio_names()

    def findings(self) -> Iterator[Finding]:
        yield from self._setup.findings
        yield from private.check(self._setup.status)
        if report := self._neighbors():
            yield from peers.check_duplicates(report)
            yield from missing.check(self._client)
        yield from devices.check(self._client, self._setup)
        yield from multicast.check(self._client, self._setup)
        yield from roles.check(self._setup, self._links)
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
            tunnel = name in host.tunnels(self._links)
            yield from peers.check(name, report, setup.status["profile"], tunnel=tunnel)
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
