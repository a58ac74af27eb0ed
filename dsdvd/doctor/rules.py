"""The host's firewall rules, read so that they can be loaded elsewhere."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dsdvd.doctor import nftables
from dsdvd.doctor.findings import CannotJudgeError, find_tool, require_tool, run_tool
from dsdvd.doctor.host import Link
from dsdvd.doctor.lookups import listing

IPTABLES = {"ip": "iptables", "ip6": "ip6tables"}
_BY_SERVICE = {"ipproto", "sport", "dport", "sport_start", "dport_start"}
# What a copy of the rules cannot reproduce.
_DOUBTS = {
    "hand packets to a program": r"-j (NF)?QUEUE\b|(?<!\S)queue(?!\S)(?! \{)",
    "depend on who sends": r"-m (owner|cgroup)\b|\b(skuid|skgid|cgroup|cgroupv2) ",
    "depend on MAC addresses": r"--mac-source|-m physdev|\bether [sd]addr\b",
    "depend on chance or time": r"-m (statistic|time)\b|\bnumgen |\bmeta (random|time|day|hour)",
}


@dataclass
class Rules:
    nft: dict[str, str] = field(default_factory=dict)  # By table, such as "inet filter".
    iptables: dict[str, dict[str, str]] = field(default_factory=dict)  # By tool, then table.
    hooks: dict[tuple[str, str], str] = field(default_factory=dict)  # By nft's table and chain.
    ipsets: str = ""

    @property
    def text(self) -> str:
        saved = [text for tables in self.iptables.values() for text in tables.values()]
        return "".join([*self.nft.values(), *saved, self.ipsets])

    def load(self) -> None:
        """Into the calling thread's network namespace."""
        if self.ipsets:
            require_tool("ipset", "restore", text=self.ipsets)
        for tool, tables in self.iptables.items():
            require_tool(f"{tool}-restore", "--wait", text="".join(tables.values()))
        if self.nft:
            # A table with an owner would end with the nft that loads it.
            script = re.sub(
                r"(?m)^\tflags .*\bowner\b.*$", _without_owner, "".join(self.nft.values())
            )
            require_tool("nft", "-f", "-", text=script)


def _without_owner(flags: re.Match[str]) -> str:
    return "\tflags dormant" if "dormant" in flags[0] else ""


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
    if present or (rules.iptables and find_tool("nft")):
        listed = require_tool("nft", "list", "ruleset")
        for table in re.finditer(r"(?ms)^table (\S+ \S+) \{.*?^\}\n", listed):
            if table[1] in present:
                rules.nft[table[1]] = table[0]
            bases = r"\tchain (\S+) \{.*\n(?:\t\tcomment .*\n)?\t\ttype \w+ hook (\w+)"
            rules.hooks |= {(table[1], name): hook for name, hook in re.findall(bases, table[0])}
    for name in present:
        if name not in rules.nft or re.search(r"\bxt (match|target) |# xt_", rules.nft[name]):
            raise CannotJudgeError(f"neither nft nor iptables can list all of table {name}")
    if re.search(r"--(match|add|del)-set ", rules.text):
        rules.ipsets = require_tool("ipset", "save")
    return rules


def _split(saved: str) -> dict[str, str]:
    """The tables that iptables-save could show in full."""
    partial = re.findall(r"(?m)^# Table `(\w+)'", saved)
    tables = re.finditer(r"(?ms)^\*(\w+)\n.*?^COMMIT\n", saved)
    return {table[1]: table[0] for table in tables if table[1] not in partial}


def doubts(rules: Rules, links: Iterable[Link]) -> Iterator[str]:
    """What might drop packets on these interfaces, and would not show in the twin."""
    unquoted = re.sub(r'"[^"\n]*"|--comment \S+', "", rules.text)
    yield from (f"some rules {what}" for what, sign in _DOUBTS.items() if re.search(sign, unquoted))
    dropping = {name.split()[0] for name, text in rules.nft.items() if "drop" in text}
    early = "".join(text for name, text in rules.nft.items() if name.startswith("netdev "))
    if "arp" in dropping or re.search(r"policy drop|\tdrop|(arp|ether|protocol) .*drop", early):
        yield "some rules may drop ARP"
    marks = [int(one, 0) for one in re.findall(r"(?:mark set|--set-xmark) (0x\w+)", unquoted)]
    for rule in (*listing(4, "rule"), *listing(6, "rule")):
        wanted, mask = int(rule.get("fwmark", "-1"), 0), int(rule.get("fwmask", "-1"), 0)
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
            run_tool("tc", "filter", "show", "dev", link.name, side)
            for side in ("ingress", "egress", "root")
        ):
            yield f"{link.name} has tc filters"
