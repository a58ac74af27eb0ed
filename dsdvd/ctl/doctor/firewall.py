"""Follows an imagined packet through the nftables and iptables rules.

A match is True, False, or None where it depends on something that is not modelled. A packet is
called blocked only if no reading of those matches lets it through.
"""

import json
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dsdvd.ctl.doctor.findings import Finding, find_tool, run_tool

_FAMILIES = {4: ("ip", "inet"), 6: ("ip6", "inet")}
_VERDICTS = ("accept", "drop", "reject", "return", "jump", "goto")
_NFT_HARMLESS = {"counter", "log", "mangle", "notrack"}
_IPTABLES_FACTS = {
    "-i": "iifname",
    "-o": "oifname",
    "-p": "l4proto",
    "--dport": "dport",
    "--dports": "dport",
    "--sport": "sport",
    "--sports": "sport",
    "--state": "state",
    "--ctstate": "state",
}


class Match(NamedTuple):
    """`fact` is one of the packet's facts, or anything else for a match that is not modelled."""

    fact: str
    values: tuple[Any, ...] = ()
    negated: bool = False


class Rule(NamedTuple):
    matches: list[Match]
    verdict: str
    target: str = ""


@dataclass
class Chain:
    hook: str | None = None
    policy: str = "accept"
    rules: list[Rule] = field(default_factory=list)


class RuleTable(NamedTuple):
    tool: str
    name: str
    chains: dict[str, Chain]


def check(interface: str, port: int, family: int) -> Iterator[Finding]:
    tables = read_tables(family)
    if isinstance(tables, Finding):
        yield tables
    else:
        yield from judge(tables, interface, port)


def read_tables(family: int) -> list[RuleTable] | Finding:
    iptables = "iptables" if family == 4 else "ip6tables"
    tools = [tool for tool in (f"{iptables}-nft", f"{iptables}-legacy") if _installed(tool)]
    if not tools and _installed(iptables):
        tools = [iptables]
    if not tools and not find_tool("nft"):
        return Finding("note", "firewall", "neither nft nor iptables is installed")
    saved = {tool: run_tool(f"{tool}-save") for tool in tools}
    ruleset = run_tool("nft", "-j", "list", "ruleset")
    if ruleset is None and (find_tool("nft") or None in saved.values()):
        return Finding("unknown", "firewall", "its rules cannot be read", "run this with sudo")
    tables = [table for tool, text in saved.items() for table in parse_iptables(tool, text or "")]
    # nft lists iptables' tables too, but cannot show their matches.
    shadows = {
        f"{_FAMILIES[family][0]} {table.name}" for table in tables if table.tool.endswith("-nft")
    }
    try:
        native = parse_nft(ruleset or '{"nftables": []}', family)
    except (ValueError, KeyError, TypeError):
        return Finding("unknown", "firewall", "nft's output is not understood", "nft list ruleset")
    return tables + [table for table in native if table.name not in shadows]


def _installed(iptables: str) -> bool:
    return find_tool(f"{iptables}-save") is not None


def parse_nft(text: str, family: int) -> list[RuleTable]:
    tables: dict[str, dict[str, Chain]] = {}
    for entry in json.loads(text)["nftables"]:
        item = entry.get("chain") or entry.get("rule")
        if item is None or item["family"] not in _FAMILIES[family]:
            continue
        chains = tables.setdefault(f"{item['family']} {item['table']}", {})
        if "chain" in entry:
            chains[item["name"]] = Chain(item.get("hook"), item.get("policy", "accept"))
        else:
            chains[item["chain"]].rules.append(_nft_rule(item["expr"]))
    return [RuleTable("nft", name, chains) for name, chains in tables.items()]


def _nft_rule(statements: list[dict[str, Any]]) -> Rule:
    matches: list[Match] = []
    for statement in statements:
        [(kind, body)] = statement.items()
        if kind in _VERDICTS:
            return Rule(matches, kind, body["target"] if kind in ("jump", "goto") else "")
        if kind == "match":
            matches += _nft_matches(body)
        elif kind in ("vmap", "xt"):
            return Rule([*matches, Match(kind)], "accept")
        elif kind not in _NFT_HARMLESS:
            matches.append(Match(kind))
    return Rule(matches, "")


def _nft_matches(match: dict[str, Any]) -> Iterator[Match]:
    left, right = match["left"], match["right"]
    fact = "other"
    if payload := left.get("payload"):
        fact, protocol = payload.get("field", fact), payload.get("protocol")
        if protocol in ("tcp", "udp", "icmp", "icmpv6", "igmp", "sctp"):
            yield Match("l4proto", (protocol,))
        fact = "l4proto" if fact in ("protocol", "nexthdr") else fact
    elif keyed := left.get("meta") or left.get("ct"):
        fact = {"iif": "iifname", "oif": "oifname"}.get(keyed["key"], keyed["key"])
    values = right.get("set", [right]) if isinstance(right, dict) else right
    values = [
        tuple(value["range"]) if isinstance(value, dict) and "range" in value else value
        for value in (values if isinstance(values, list) else [values])
    ]
    opaque = any(isinstance(value, dict) or str(value).startswith("@") for value in values)
    if opaque or match["op"] not in ("==", "!=", "in"):
        fact = "other"
    yield Match(fact, tuple(values), match["op"] == "!=")


def parse_iptables(tool: str, text: str) -> list[RuleTable]:
    tables: list[RuleTable] = []
    for line in text.splitlines():
        if line.startswith("*"):
            tables.append(RuleTable(tool, line[1:], {}))
        elif line.startswith(":"):
            name, policy, *_ = line[1:].split()
            hook = None if policy == "-" else name.lower()
            tables[-1].chains[name] = Chain(hook, policy.lower())
        elif line.startswith("-A "):
            try:
                words = shlex.split(line)
            except ValueError:
                words = line.split()
            tables[-1].chains[words[1]].rules.append(_iptables_rule(words[2:]))
    return tables


def _iptables_rule(words: list[str]) -> Rule:
    matches: list[Match] = []
    for at, (word, value) in enumerate(zip(words, [*words[1:], ""], strict=False)):
        if word in ("-j", "-g"):
            if value.isupper() and value.lower() in _VERDICTS:
                return Rule(matches, value.lower())
            return Rule(matches, "jump" if word == "-j" else "goto", value)
        if word.startswith("-") and word not in ("-m", "--comment"):
            values = tuple(map(_iptables_value, value.split(",")))
            fact = _IPTABLES_FACTS.get(word, word)
            if fact == "state":
                values = tuple(value.lower().split(","))
            matches.append(Match(fact, values, at > 0 and words[at - 1] == "!"))
    return Rule(matches, "")


def _iptables_value(text: str) -> Any:
    low, _, high = text.partition(":")
    if low.isdecimal() and (high or low).isdecimal():
        return int(low), int(high or low)
    return text.replace("+", "*")


def _holds(match: Match, packet: dict[str, Any]) -> bool | None:
    if match.fact not in packet:
        return None
    actual = packet[match.fact]

    def fits(value: Any) -> bool:
        if match.fact == "l4proto":
            return value in ("udp", 17, (17, 17))
        if isinstance(value, tuple):
            return isinstance(actual, int) and value[0] <= actual <= value[1]
        if isinstance(value, str) and value.endswith("*"):
            return str(actual).startswith(value[:-1])
        return bool(value == actual)

    return any(map(fits, match.values)) != match.negated


class _Walk:
    def __init__(self, chains: dict[str, Chain], packet: dict[str, Any]) -> None:
        self._chains, self._packet = chains, packet
        self._known: dict[str, set[str]] = {}

    def outcomes(self, name: str) -> set[str]:
        """Every way that the packet may leave this chain: accept, drop or return."""
        if name not in self._known:
            # The kernel refuses cycles of jumps. A target that is no chain, such as LOG, returns.
            self._known[name] = self._follow(self._chains.get(name, Chain()))
        return self._known[name]

    def _follow(self, chain: Chain) -> set[str]:
        found: set[str] = set()
        for rule in chain.rules:
            held = [_holds(match, self._packet) for match in rule.matches]
            if False in held or not rule.verdict:
                continue
            if rule.target:
                taken = self.outcomes(rule.target)
            else:
                taken = {"drop" if rule.verdict == "reject" else rule.verdict}
            comes_back = rule.verdict == "jump" and "return" in taken
            found |= taken - {"return"} if comes_back else taken
            if None not in held and not comes_back:
                return found
        return found | {"return"}


def judge(tables: Iterable[RuleTable], interface: str, port: int) -> Iterator[Finding]:
    ours: dict[str, Any] = {"l4proto": "udp", "dport": port, "sport": port, "state": "new"}
    arriving, leaving = {**ours, "iifname": interface}, {**ours, "oifname": interface}
    relayed = {"iifname": interface, "oifname": interface, "state": "new"}
    packets = {"prerouting": arriving, "input": arriving, "forward": relayed}
    packets |= {"output": leaving, "postrouting": leaving}
    clear = True
    for table in tables:
        for name, chain in table.chains.items():
            if chain.hook not in packets:
                continue
            packet = packets[chain.hook]
            walked = _Walk(table.chains, packet).outcomes(name)
            ends = {chain.policy if end == "return" else end for end in walked}
            # Under an accepting policy, a drop that may not apply is most likely a narrow one.
            if "drop" not in ends or ("accept" in ends and chain.policy == "accept"):
                continue
            clear = False
            what = "traffic relayed for other nodes"
            if packet is not relayed:
                what = f"{'incoming' if packet is arriving else 'outgoing'} UDP port {port}"
            certain = "accept" not in ends
            yield Finding(
                "problem" if certain else "warning",
                "firewall",
                f"{table.tool} table {table.name}, chain {name}, "
                f"{'drops' if certain else 'may drop'} {what}",
                f"{_allow(table, name, packet)} (and add it to the firewall's saved rules)",
            )
    if clear:
        yield Finding("ok", "firewall", f"no rule found that stops UDP port {port} or relaying")


def _allow(table: RuleTable, chain: str, packet: dict[str, Any]) -> str:
    nft = table.tool == "nft"
    if nft:
        words = ["nft", "insert", "rule", *table.name.split(" ", 1), chain]
    else:
        words = [table.tool, "-t", table.name, "-I", chain]
    for fact, flag in (("iifname", "-i"), ("oifname", "-o")):
        if fact in packet:
            words += [fact if nft else flag, packet[fact]]
    if "dport" in packet:
        words += [*(["udp", "dport"] if nft else ["-p", "udp", "--dport"]), str(packet["dport"])]
    return shlex.join(["sudo", *words, *(["accept"] if nft else ["-j", "ACCEPT"])])
