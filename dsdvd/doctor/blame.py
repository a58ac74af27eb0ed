"""Which chain dropped a probe: from nftables' trace, or else from iptables' counters."""

import re
from collections.abc import Iterable
from contextlib import closing
from typing import NamedTuple

from dsdvd.doctor import nftables
from dsdvd.doctor.findings import require_tool
from dsdvd.doctor.lookups import End
from dsdvd.doctor.probes import Probe
from dsdvd.doctor.rules import IPTABLES, Rules
from dsdvd.doctor.twin import Twin

# The twin's kernel sends these MLD reports at moments of its own. A chain that dropped one would be
# blamed for whichever probe was lost meanwhile, so they are kept from the rules.
_REPORT = "143"
_FIRST = f"priority -2147483647; icmpv6 type {_REPORT} drop; meta nftrace set 1;"


class Blocker(NamedTuple):
    tool: str
    table: str
    base: str  # The chain at the hook, from which `chain` was reached.
    hook: str
    chain: str


class Witness:
    """Sends probes through the twin, and remembers what the rules did with the last."""

    def __init__(self, twin: Twin, rules: Rules) -> None:
        self._twin, self._rules = twin, rules
        self.ruleset = nftables.Ruleset.read()
        self._trace = None
        if self.ruleset.hooks:
            chains = [f"hook {hook} {_FIRST}" for hook in ("prerouting", "output")]
            script = _table("inet", chains)
            if "ingress" in self.ruleset.hooks.values():
                devices = (f'hook ingress device "{name}" {_FIRST}' for name in twin.interfaces)
                script += _table("netdev", devices)
            require_tool("nft", "-f", "-", text=script)
            self._trace = twin.keep(closing(nftables.Trace()))
        else:
            _let_reports_pass(rules)

    def send(self, probe: Probe, bound_for: End | None = None) -> Probe | None:
        if self._trace:
            self._trace.forget()
        return self._twin.send(probe, bound_for)

    def blocker(self, probe: Probe) -> Blocker | None:
        """For the probe that was sent last, and lost."""
        return self._traced(probe) or self._counted(probe)

    def _traced(self, probe: Probe) -> Blocker | None:
        hooks, bases = self.ruleset.hooks, {}
        for table, chain, drops in self._trace.steps() if self._trace else ():
            # A rejection is sent, and traced, before the drop itself is reported.
            if hooks.get((table, chain)) in probe.hooks:
                bases[table] = chain
            if drops and table in bases and hooks.get((table, chain), "") in ("", *probe.hooks):
                base, (family, name) = bases[table], table.split(" ", 1)
                if table in self._rules.nft:
                    return Blocker("nft", table, base, hooks[table, base], chain)
                return Blocker(f"{IPTABLES[family]}-nft", name, base, hooks[table, base], chain)
        return None

    def _counted(self, probe: Probe) -> Blocker | None:
        family = IPTABLES["ip" if probe.sink.address.version == 4 else "ip6"]
        for tool in (one for one in self._rules.iptables if one.startswith(f"{family}-")):
            before = require_tool(f"{tool}-save", "--counters").splitlines()
            self.send(probe)
            after = require_tool(f"{tool}-save", "--counters").splitlines()
            table = ""
            taken: dict[tuple[str, str], list[str]] = {}
            for old, line in zip(before, after, strict=False):
                table = line[1:] if line.startswith("*") else table
                hit = re.match(r":(\S+) (DROP) |\[\S+ -A (\S+) (?:.* )?-[jg] (\S+)", line)
                if hit and line != old:
                    chain, target = filter(None, hit.groups())
                    taken.setdefault((table, chain), []).append(target)
            for table, base in taken:
                if base.lower() in probe.hooks and (found := _dropper(taken, table, base)):
                    return Blocker(tool, table, base, base.lower(), found)
        return None


def _let_reports_pass(rules: Rules) -> None:
    rule = ["-p", "icmpv6", "--icmpv6-type", _REPORT, "-j", "ACCEPT"]
    for tool in (one for one in rules.iptables if one.startswith("ip6")):
        for table, saved in rules.iptables[tool].items():
            for chain in re.findall(r"(?m)^:(OUTPUT|POSTROUTING) ", saved):
                require_tool(tool, "--wait", "-t", table, "-I", chain, *rule)


def _dropper(taken: dict[tuple[str, str], list[str]], table: str, chain: str) -> str | None:
    targets = taken.get((table, chain), [])
    if {"DROP", "REJECT"} & set(targets):
        return chain
    return next(filter(None, (_dropper(taken, table, target) for target in targets)), None)


def _table(family: str, chains: Iterable[str]) -> str:
    body = "".join(f"chain c{at} {{ type filter {text} }}\n" for at, text in enumerate(chains))
    return f"table {family} dsdvctl_trace {{\n{body}}}\n"
