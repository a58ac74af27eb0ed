"""Openings as firewall-cmd makes them.

firewalld opens zones, not interfaces. An interface that shares its zone therefore moves to a new
one, which allows all that the old one did: the uplink gains nothing, and no login is lost.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import TypeAlias

from dsdvd.doctor.findings import require_tool
from dsdvd.doctor.openings import Opening, iptables_rule
from dsdvd.host.roles import QUEUE

_Settings: TypeAlias = dict[str, list[str]]

_POLICY = "dsdvd-pass"
_COPIED = {
    "services": "service",
    "ports": "port",
    "protocols": "protocol",
    "source-ports": "source-port",
    "forward-ports": "forward-port",
    "icmp-blocks": "icmp-block",
    "rich rules": "rich-rule",
}
_SWITCHES = ("masquerade", "forward", "icmp-block-inversion")


def commands(
    openings: Sequence[Opening],
    direct: Sequence[Opening],
    mesh: Collection[str],
    uplinks: Collection[str],
) -> Iterator[list[str]]:
    """`direct` are openings in iptables' chains, which each reload of firewalld empties.

    Raises CannotJudgeError if firewalld does not answer.
    """
    plan = _Plan(mesh, uplinks)
    if plan.has_unsaved_openings():  # The reload would close them.
        yield ["firewall-cmd", "--runtime-to-permanent"]
    for opening in openings:
        plan.open(opening)
    yield from (["firewall-cmd", "--permanent", *words] for words in plan.steps())
    for opening in direct:
        tool, table, base, *_ = opening.blocker
        place = ["ipv6" if tool.startswith("ip6") else "ipv4", table, base, "0"]
        yield [
            "firewall-cmd",
            "--permanent",
            "--direct",
            "--add-rule",
            *place,
            *iptables_rule(opening),
        ]
    yield ["firewall-cmd", "--reload"]


def _read(*options: str) -> dict[str, _Settings]:
    found: dict[str, _Settings] = {}
    settings: _Settings = {}
    key = ""
    for line in require_tool("firewall-cmd", *options).splitlines():
        if line.startswith("\t"):
            settings[key] += [line.strip()] if line.strip() else []
        elif line.startswith(" "):
            key, _, values = line.strip().partition(":")
            settings[key] = values.split()
        elif line:
            settings = found[line.split()[0]] = {}
    return found


class _Plan:
    def __init__(self, mesh: Collection[str], uplinks: Collection[str]) -> None:
        self._mesh, self._uplinks = [*mesh, QUEUE], uplinks
        self._zones = _read("--list-all-zones")
        self._saved = _read("--permanent", "--list-all-zones")
        self._policies = _read("--permanent", "--list-all-policies")
        self._default = require_tool("firewall-cmd", "--get-default-zone").strip()
        self._creations: list[list[str]] = []
        self._changes: dict[tuple[str, str], list[str]] = {}
        self._chosen: dict[str, str] = {}

    def has_unsaved_openings(self) -> bool:
        return any(
            set(settings.get(key, ())) - set(self._saved.get(zone, {}).get(key, ()))
            for zone, settings in self._zones.items()
            for key in (*_COPIED, "sources")
        )

    def steps(self) -> Iterator[list[str]]:
        yield from self._creations
        # Interfaces move last, so a command that fails leaves none in a half-made zone.
        for (subject, _), options in sorted(self._changes.items(), key=_is_move):
            yield [subject, *dict.fromkeys(options)]

    def open(self, opening: Opening) -> None:
        entry = self._zone(opening.entry or "")
        if opening.exit is None:
            option = f"--add-port={opening.port}/{opening.protocol}"
            if opening.blocker.chain.endswith(("_deny", "_pre")):  # It must precede the owner's.
                port = f"port port={opening.port} protocol={opening.protocol}"
                option = f"--add-rich-rule=rule priority=-32768 {port} accept"
            self._change(f"--zone={entry}", option)
            return
        if opening.exit == QUEUE and opening.entry in self._mesh:
            self._chosen.setdefault(QUEUE, entry)
        exit_ = self._zone(opening.exit)
        if entry == exit_:
            self._change(f"--zone={entry}", "--add-forward")
            return
        wanted = {"ingress-zones": [entry], "target": ["ACCEPT"]}
        ours = (name for name in self._policies if name.startswith(_POLICY))
        name = next((one for one in ours if wanted.items() <= self._policies[one].items()), None)
        if name is None:
            name = _unused(_POLICY, self._policies)
            self._policies[name] = wanted
            self._creations.append([f"--new-policy={name}"])
            self._change(f"--policy={name}", "--set-target=ACCEPT", f"--add-ingress-zone={entry}")
        self._change(f"--policy={name}", f"--add-egress-zone={exit_}")

    def _change(self, subject: str, *options: str) -> None:
        """One command takes several options only if they are of one kind."""
        for option in options:
            self._changes.setdefault((subject, option.partition("=")[0]), []).append(option)

    def _bound(self, interface: str) -> str | None:
        zones = self._zones.items()
        return next((zone for zone, one in zones if interface in one.get("interfaces", ())), None)

    def _zone(self, interface: str) -> str:
        """The zone that the interface will be in."""
        bound = self._bound(interface)
        if interface not in self._chosen:
            self._chosen[interface] = self._choose(interface, bound or self._default)
        zone = self._chosen[interface]
        # Policies pass over an interface that is in the default zone only for want of another.
        if zone != bound or interface not in self._saved.get(zone, {}).get("interfaces", ()):
            self._change(f"--zone={zone}", f"--change-interface={interface}")
        return zone

    def _choose(self, interface: str, old: str) -> str:
        kin = self._mesh if interface in self._mesh else [interface]
        settings = self._zones[old]
        alone = set(settings["interfaces"]) <= set(kin) and not settings["sources"]
        if interface in self._uplinks or (alone and old != self._default):
            return old
        if interface == QUEUE:
            return self._zone(self._mesh[0])
        for other in kin:
            if other in self._chosen and (self._bound(other) or self._default) == old:
                return self._chosen[other]
        name = "dsdvd-mesh" if interface in self._mesh else "dsdvd-lan"
        name = _unused(name, {*self._zones, *self._saved, *self._chosen.values()})
        self._copy(old, name)
        return name

    def _copy(self, old: str, new: str) -> None:
        settings, zone = self._zones[old], f"--zone={new}"
        self._creations.append([f"--new-zone={new}"])
        if (target := settings["target"][0]) != "default":
            self._creations.append([zone, f"--set-target={target.strip('%')}"])
        for key, option in _COPIED.items():
            self._change(zone, *(f"--add-{option}={value}" for value in settings.get(key, ())))
        self._change(zone, *(f"--add-{key}" for key in _SWITCHES if settings.get(key) == ["yes"]))
        for name, policy in self._policies.items():
            for side in ("ingress", "egress"):
                if not name.startswith(_POLICY) and old in policy[f"{side}-zones"]:
                    self._change(f"--policy={name}", f"--add-{side}-zone={new}")


def _is_move(change: tuple[tuple[str, str], list[str]]) -> bool:
    return change[0][1] == "--change-interface"


def _unused(name: str, taken: Collection[str]) -> str:
    names = (f"{name}{number or ''}" for number in range(len(taken) + 1))
    return next(one for one in names if one not in taken)
