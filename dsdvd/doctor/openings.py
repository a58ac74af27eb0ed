"""The narrowest rule that lets a probe pass, in the words of nft, iptables, ufw and Docker."""

import os
from typing import NamedTuple

from dsdvd.doctor.blame import Blocker
from dsdvd.doctor.duties import is_queue
from dsdvd.doctor.findings import find_tool
from dsdvd.doctor.probes import Probe
from dsdvd.doctor.rules import Rules
from dsdvd.host.roles import QUEUE
from dsdvd.host.ruleset import TABLE

_UFW_POLICY = ("reject", "skip", "user")


class Opening(NamedTuple):
    """Interfaces are as iptables names them, where + ends a prefix."""

    blocker: Blocker
    entry: str | None
    exit: str | None
    protocol: str | None = None
    port: int | None = None
    replies_only: bool = False


def opening_for(probe: Probe, blocker: Blocker) -> Opening:
    entry, exit_ = (
        QUEUE if name and is_queue(name) else name
        for name in (probe.source.interface, probe.sink.interface)
    )
    opening = Opening(
        blocker,
        None if blocker.hook in ("postrouting", "egress") else entry,
        None if blocker.hook in ("prerouting", "ingress") else exit_,
    )
    if probe.is_reply:
        # These come before connections are tracked.
        untracked = blocker.table == "raw" or blocker.hook in ("ingress", "egress")
        return opening._replace(replies_only=not untracked)
    if (entry and exit_) or exit_ == QUEUE:
        return opening
    return opening._replace(protocol=probe.protocol, port=probe.port)


def owner(opening: Opening, rules: Rules) -> str | None:
    """The program whose own commands can make this opening, if any."""
    tool, table, base, hook, chain = opening.blocker
    saved = rules.iptables.get(tool, {}).get(table, "")
    ordinary = not opening.replies_only and opening.protocol != "icmpv6"
    if (table, chain) == (TABLE, "lan"):
        return "--no-lan"
    if table == "inet firewalld" or ":INPUT_ZONES " in saved:
        return "firewalld" if ordinary and hook in ("input", "forward") else None
    if ordinary and any(f"-j {ufw}-before-{hook}\n" in saved for ufw in ("ufw", "ufw6")):
        prefix, _, rest = chain.partition("-")
        by_policy = chain == base and f"-A {base} " not in _drops(saved)
        if by_policy or (prefix in ("ufw", "ufw6") and rest.startswith(_UFW_POLICY)):
            return "ufw"
    if hook == "forward" and "-A FORWARD -j DOCKER-USER\n" in saved:
        first = saved.index("-A FORWARD ") == saved.index("-A FORWARD -j DOCKER-USER\n")
        if first or chain.startswith("DOCKER") or "-A FORWARD " not in _drops(saved):
            return "Docker"
    return None


def _drops(saved: str) -> str:
    return "\n".join(one for one in saved.splitlines() if "-j DROP" in one or "-j REJECT" in one)


def insertion(opening: Opening, chain: str | None = None) -> list[str]:
    """The command that puts the rule first in the chain at the hook, or in `chain`."""
    blocker, entry, exit_, protocol, port, replies_only = opening
    if blocker.tool == "nft":
        words = []
        for key, name in (("iifname", entry), ("oifname", exit_)):
            words += [key, '"' + name.replace("+", "*") + '"'] if name else []
        if protocol:
            words += [protocol, "type" if protocol == "icmpv6" else "dport", str(port)]
        words += ["ct state established,related"] if replies_only else []
        return ["nft", " ".join(["insert rule", blocker.table, blocker.base, *words, "accept"])]
    table = [] if blocker.table == "filter" else ["-t", blocker.table]
    return [_usual_name(blocker.tool), *table, "-I", chain or blocker.base, *iptables_rule(opening)]


def iptables_rule(opening: Opening) -> list[str]:
    _, entry, exit_, protocol, port, replies_only = opening
    words = []
    for flag, name in (("-i", entry), ("-o", exit_)):
        words += [flag, name] if name else []
    if protocol:
        words += ["-p", protocol, "--icmpv6-type" if protocol == "icmpv6" else "--dport", str(port)]
    words += ["-m", "conntrack", "--ctstate", "ESTABLISHED,RELATED"] if replies_only else []
    return [*words, "-j", "ACCEPT"]


def _usual_name(tool: str) -> str:
    """Plain iptables, where that is the same program."""
    plain = tool.partition("-")[0]
    found = [find_tool(name) for name in (plain, tool)]
    return plain if len({path and os.path.realpath(path) for path in found}) == 1 else tool


def for_ufw(opening: Opening) -> list[str]:
    words = ["ufw", "route"] if opening.entry and opening.exit else ["ufw"]
    # A rule of the owner's that denies would come before one that is appended.
    words += ["prepend", "allow"] if "-user-" in opening.blocker.chain else ["allow"]
    for way, name in (("in", opening.entry), ("out", opening.exit)):
        words += [way, "on", name] if name else []
    if opening.protocol:
        words += ["to", "any", "port", str(opening.port), "proto", opening.protocol]
    return words
