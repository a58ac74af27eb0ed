"""The host's firewall rules, read so that they can be loaded elsewhere."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dsdvd.daemon.config.model import RELAYED_MARK, TUNNEL_TABLE
from dsdvd.daemon.kernel.transit import MARKED_TABLE
from dsdvd.daemon.multicast.filters import PREFERENCES
from dsdvd.doctor import nftables
from dsdvd.doctor.findings import CannotJudgeError, require_tool, run_tool
from dsdvd.doctor.host import Link
from dsdvd.doctor.lookups import listing
from dsdvd.host.ruleset import HANDOVER, TABLE

IPTABLES = {"ip": "iptables", "ip6": "ip6tables"}
# Multicast's own take nothing that the doctor follows.
_FOREIGN_FILTER = re.compile(rf" pref (?!({'|'.join(map(str, PREFERENCES.values()))}) )")
_BY_SERVICE = {"ipproto", "sport", "dport", "sport_start", "dport_start"}
# What a copy of the rules cannot reproduce.
_DOUBTS = {  # Each with its signs in iptables' rules, and in nftables'.
    "hand packets to a program": (r"-j (NF)?QUEUE\b", {"queue"}),
    "depend on who sends": (
        r"-m (owner|cgroup)\b",
        {"meta skuid", "meta skgid", "meta cgroup", "socket cgroupv2"},
    ),
    "depend on MAC addresses": (r"--mac-source|-m physdev", {"ether saddr", "ether daddr"}),
    "depend on chance or time": (
        r"-m (statistic|time)\b",
        {"numgen", "meta random", "meta time", "meta day", "meta hour"},
    ),
}


@dataclass
class Rules:
    """nft's are kept as text, since its JSON does not load again without loss."""

    nft: dict[str, str] = field(default_factory=dict)  # By table, such as "inet filter".
    iptables: dict[str, dict[str, str]] = field(default_factory=dict)  # By tool, then table.
    ipsets: str = ""

    @property
    def saved(self) -> str:
        """All of iptables' rules."""
        return "".join(text for tables in self.iptables.values() for text in tables.values())

    @property
    def text(self) -> str:
        return "".join([*self.nft.values(), self.saved, self.ipsets])

    def load(self) -> None:
        """Into the calling thread's network namespace."""
        if self.ipsets:
            require_tool("ipset", "restore", text=self.ipsets)
        for tool, tables in self.iptables.items():
            require_tool(f"{tool}-restore", "--wait", text="".join(tables.values()))
        if self.nft:
            # A table with an owner would end with the nft that loads it.
            script = re.sub(r"(?m)^\tflags .*$", "", "".join(self.nft.values()))
            require_tool("nft", "-f", "-", text=script)
            # It acts after every filter, and a probe whose port it changed would look lost.
            run_tool("nft", f"flush chain {TABLE} {HANDOVER}")


def read() -> Rules:
    """Raises PermissionError without root, and CannotJudgeError."""
    rules, present = Rules(), nftables.table_names()
    for family, tool in IPTABLES.items():
        legacy = Path(f"/proc/thread-self/net/{family}_tables_names")
        if legacy.exists() and legacy.read_text():
            rules.iptables[f"{tool}-legacy"] = _split(require_tool(f"{tool}-legacy-save"))
        if any(name.startswith(f"{family} ") for name in present):
            # nft lists iptables' tables too, but cannot load their matches again.
            tables = _split(run_tool(f"{tool}-nft-save") or "")
            tables = {name: text for name, text in tables.items() if f"{family} {name}" in present}
            present = [name for name in present if name not in {f"{family} {t}" for t in tables}]
            if tables:
                rules.iptables[f"{tool}-nft"] = tables
    for name in present:
        rules.nft[name] = require_tool("nft", "list", "table", *name.split(" ", 1))
        if re.search(r"\bxt (match|target) |# xt_", rules.nft[name]):
            raise CannotJudgeError(f"neither nft nor iptables can list all of table {name}")
    if re.search(r"--(match|add|del)-set ", rules.saved):
        rules.ipsets = require_tool("ipset", "save")
    return rules


def _split(saved: str) -> dict[str, str]:
    """The tables that iptables-save could show in full."""
    partial = re.findall(r"(?m)^# Table `(\w+)'", saved)
    tables = re.finditer(r"(?ms)^\*(\w+)\n.*?^COMMIT\n", saved)
    return {table[1]: table[0] for table in tables if table[1] not in partial}


def doubts(rules: Rules, copy: nftables.Ruleset, links: Iterable[Link]) -> Iterator[str]:
    """What might drop packets on these interfaces, and would not show in the twin."""
    saved = re.sub(r'"[^"\n]*"|--comment \S+', "", rules.saved)
    tables = {name: copy.objects(name) for name in rules.nft}
    terms = {name: _terms(objects) for name, objects in tables.items()}
    for what, (in_iptables, in_nft) in _DOUBTS.items():
        if re.search(in_iptables, saved) or any(in_nft & found for found in terms.values()):
            yield f"some rules {what}"
    dropping = {name.split()[0] for name, found in terms.items() if "drop" in found}
    early = (one for name in tables if name.startswith("netdev ") for one in tables[name])
    if "arp" in dropping or any(_may_drop_arp(_terms(one)) for one in early):
        yield "some rules may drop ARP"
    marks = [int(one, 0) for one in re.findall(r"--set-xmark (0x\w+)", saved)]
    for key, change in nftables.members(tables):
        if key == "mangle" and _terms(change["key"]) & {"meta mark", "ct mark"}:
            marks += [change["value"]] if isinstance(change["value"], int) else []
    marks = [mark for mark in marks if mark != RELAYED_MARK]
    for rule in (*listing(4, "rule"), *listing(6, "rule")):
        wanted, mask = int(rule.get("fwmark", "-1"), 0), int(rule.get("fwmask", "-1"), 0)
        if rule.get("table") in (str(MARKED_TABLE), str(TUNNEL_TABLE)):
            continue  # The daemon's own, which the check of routes allows for.
        if any(mark & mask == wanted for mark in marks) or _BY_SERVICE & rule.keys():
            yield f"routing rule {rule['priority']} picks packets by mark, protocol or port"
    qdiscs = run_tool("tc", "qdisc", "show") or ""
    for link in links:
        if link.kind == "bridge" and "bridge" in dropping:
            yield f"bridge rules may apply to {link.name}"
        if link.has_xdp:
            yield f"{link.name} has an XDP program"
        # The kernel's default qdiscs have the handle 0, and no filters.
        if re.search(rf"(?m)^qdisc \S+ (?!0:)\S+ dev {re.escape(link.name)} ", qdiscs) and any(
            _FOREIGN_FILTER.search(run_tool("tc", "filter", "show", "dev", link.name, side) or "")
            for side in ("ingress", "egress", "root")
        ):
            yield f"{link.name} has tc filters"


def _terms(part: Any) -> set[str]:
    """The statements and expressions in a part of nft's listing, such as "drop" and "ip saddr"."""
    terms = set()
    for key, value in nftables.members(part):
        if key in ("meta", "ct", "socket"):
            terms.add(f"{key} {value['key']}")
        elif key == "payload":
            terms.add(f"{value.get('protocol')} {value.get('field')}")
        else:
            terms.add("drop" if (key, value) == ("policy", "drop") else key)
    return terms


def _may_drop_arp(terms: set[str]) -> bool:
    """Of a chain or rule that sees whole frames. One that looks into IP packets spares ARP."""
    into_ip = ("ip ", "ip6 ", "tcp ", "udp ", "th ", "icmp", "meta l4proto")
    return "drop" in terms and not any(term.startswith(into_ip) for term in terms)
