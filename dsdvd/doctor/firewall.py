"""Judges the firewall by sending real packets along every path, through a twin of this host."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle

from dsdvd.doctor import firewalld, lasting, nftables, openings, paths, rules
from dsdvd.doctor.blame import Witness
from dsdvd.doctor.duties import Duties
from dsdvd.doctor.findings import AND, CannotJudgeError, Finding, Level, as_root, require_tool
from dsdvd.doctor.host import Link
from dsdvd.doctor.lookups import End
from dsdvd.doctor.openings import Opening
from dsdvd.doctor.paths import Path
from dsdvd.doctor.probes import Probe
from dsdvd.doctor.setup import Setup
from dsdvd.doctor.twin import Twin, with_twin

_BY_HAND = "try real traffic: ping a node that lies beyond this one, from its other side"


@dataclass
class _Outcome:
    blocked: dict[Opening, Path] = field(default_factory=dict)
    lost: list[Path] = field(default_factory=list)  # With no chain to blame, or despite a cure.
    sources: dict[Path, End] = field(default_factory=dict)  # As each one's first packet came out.
    intrusions: list[Path] = field(default_factory=list)
    ruleset: nftables.Ruleset = field(default_factory=nftables.Ruleset)  # As the twin had it.


def check(carried: Sequence[Duties], links: Mapping[str, Link], setup: Setup) -> Iterator[Finding]:
    try:
        found = rules.read()
        text = found.text
        wanted = [path for duties in carried for path in paths.carried(duties, setup, text)]
        unwanted = [path for duties in carried for path in paths.intrusions(duties)]
        leaks = [
            path for duties in carried if setup.private is True for path in paths.leaks(duties)
        ]
        unwanted += leaks
        ends = {end for path in wanted + unwanted for end in (path.source, path.sink)}
        if text:
            outcome = with_twin(
                links, ends, found, lambda twin: _Trial(twin, found).run(wanted, unwanted)
            )
        else:
            outcome = _Outcome(sources={path: path.source for path in wanted}, intrusions=unwanted)
    except PermissionError:
        yield Finding("unknown", "firewall", "its rules cannot be tried", "run this with sudo")
        return
    except (CannotJudgeError, OSError) as error:
        yield Finding("unknown", "firewall", f"its rules cannot be tried: {error}", _BY_HAND)
        return
    used = {end.interface for end in ends}
    crossed = [link for link in links.values() if link.name in used]
    doubts = list(rules.doubts(found, outcome.ruleset, crossed))
    if outcome.lost:
        lost = _listed(path.what for path in outcome.lost)
        doubts.append(f"something diverts or drops {lost}")
    if outcome.blocked:
        yield _blocked(outcome.blocked, found, carried)
    if doubts:
        yield Finding("unknown", "firewall", f"not all can be judged: {_listed(doubts)}", _BY_HAND)
    elif not outcome.blocked:
        message = "test packets pass on every path" if text else "there are no rules"
        yield Finding("ok", "firewall", message)
    if any(path in leaks for path in outcome.intrusions):
        message = "this node is private, but its radio is open to strangers and to clear traffic"
        yield Finding("problem", "exposure", message, "sudo dsdvd-host seal")
    outcome.intrusions = [path for path in outcome.intrusions if path not in leaks]
    for duties in carried:
        yield from _check_clients(duties, outcome)
        if duties.uplink:
            yield from _check_gateway(duties.uplink, outcome)


class _Trial:
    def __init__(self, twin: Twin, found: rules.Rules) -> None:
        self._witness = Witness(twin, found)
        self._ports = cycle(range(46000, 61000))
        self._outcome = _Outcome(ruleset=self._witness.ruleset)

    def run(self, wanted: Sequence[Path], unwanted: Sequence[Path]) -> _Outcome:
        outcome = self._outcome
        outcome.intrusions = [path for path in unwanted if self._witness.send(self._first(path))]
        # First packets come first, since a way that is opened for them also serves for replies.
        arrivals = [(path, self._force(path, self._first(path))) for path in wanted]
        for path, arrived in arrivals:
            if arrived:
                outcome.sources[path] = arrived.source
                if path.answered:
                    self._answer(path)
        return outcome

    def _first(self, path: Path) -> Probe:
        port = path.source_port or next(self._ports)
        return Probe(path.source, path.sink, path.protocol, port, path.port)

    def _answer(self, path: Path) -> None:
        # On a fresh connection: a rule that was inserted since may be the first to track any.
        while arrived := self._witness.send(self._first(path)):
            reply = arrived.reply()
            if self._witness.send(reply, path.source):
                return
            if not self._open(path._replace(what=f"replies to {path.what}"), reply):
                break
        self._outcome.lost.append(path)

    def _force(self, path: Path, probe: Probe) -> Probe | None:
        """Opens each chain that drops the probe, so that one firewall cannot hide another."""
        if any(path.what == one.what for one in self._outcome.lost):
            return None
        while (arrived := self._witness.send(probe)) is None:
            if not self._open(path, probe):
                self._outcome.lost.append(path)
                break
        return arrived

    def _open(self, path: Path, probe: Probe) -> bool:
        blocker = self._witness.blocker(probe)
        opening = blocker and openings.opening_for(probe, blocker)
        if opening is None or opening in self._outcome.blocked:
            return False
        self._outcome.blocked[opening] = path
        require_tool(*openings.insertion(opening))
        return True


def _listed(items: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(items))


def _blocked(
    blocked: Mapping[Opening, Path], found: rules.Rules, carried: Sequence[Duties]
) -> Finding:
    """One finding, so that one paste opens every path."""
    owners = {opening: openings.owner(opening, found) for opening in blocked}
    commands: list[list[str]] = []
    zoned = [opening for opening in blocked if owners[opening] == "firewalld"]
    direct = [one for one in blocked if owners[one] == "Docker" and "inet firewalld" in found.nft]
    if zoned or direct:
        mesh = list(dict.fromkeys(name for one in carried for name in one.outer | one.nodes))
        uplinks = [duties.uplink.interface or "" for duties in carried if duties.uplink]
        try:
            commands += list(firewalld.commands(zoned, direct, mesh, uplinks))
        except CannotJudgeError:  # Its rules have outlived it.
            owners |= dict.fromkeys(zoned)
            direct = []
    inserted: list[str] = []
    dropped: dict[str, list[Path]] = {}
    for opening, owner in owners.items():
        tool, table, base, *_ = opening.blocker
        if owner == "ufw":
            commands.append(openings.for_ufw(opening))
        elif owner == "--no-lan":
            commands.append(["dsdvctl", "setup", "--lan"])
        elif owner != "firewalld" and opening not in direct:
            inserted.append(lasting.opening(openings.insertion(opening, owner and "DOCKER-USER")))
        culprit = owner or f"{tool} table {table}, chain {base},"
        dropped.setdefault(culprit, []).append(blocked[opening])
    message = "; ".join(
        f"{culprit} drops {_listed(path.what for path in lost)}"
        for culprit, lost in dropped.items()
    )
    if inserted and not lasting.is_service():
        message += ". Add the cure to the firewall's saved rules too, or a reboot undoes it"
    grave = any(path.level == "problem" for path in blocked.values())
    level: Level = "problem" if grave else "warning"
    cure = AND.join(filter(None, [as_root(commands), *dict.fromkeys(inserted)]))
    return Finding(level, "firewall", message, cure)


def _check_clients(duties: Duties, outcome: _Outcome) -> Iterator[Finding]:
    for path, end in outcome.sources.items():
        into_mesh = end in duties.clients and path.sink.interface in duties.nodes
        if into_mesh and not any(end.address in network for network in duties.lans):
            message = f"packets from {end.interface} enter the mesh without NAT, so no reply comes"
            cure = as_root([["dsdvctl", "setup", "--clients", end.interface or ""]])
            yield Finding("problem", "nat", message, cure)


def _check_gateway(uplink: End, outcome: _Outcome) -> Iterator[Finding]:
    name, family = uplink.interface or "", uplink.address.version
    cure = as_root([["dsdvctl", "setup", "--share", name]])
    leaving = {path: end for path, end in outcome.sources.items() if path.sink == uplink}
    if bare := [
        path for path, end in leaving.items() if not end.address.is_global and end == path.source
    ]:
        message = (
            f"packets from {bare[0].source.address} leave by {name} without NAT, so no reply "
            "comes, unless the router there has a route back to that address"
        )
        yield Finding("problem", "nat", message, cure)
    elif any(end != path.source for path, end in leaving.items()):
        yield Finding("ok", "nat", f"IPv{family} leaves by {name} with NAT")
    reached = [path.sink for path in outcome.intrusions if path.sink.address.version == family]
    if reached:
        behind = _listed(end.interface or "" for end in reached)
        message = f"hosts on the uplink {name} can open connections to hosts behind {behind}"
        yield Finding("warning", "exposure", message, cure)
