"""The rules by which others' packets follow the mesh's default route, though this host has its own.

That route is then kept in a table apart. Two rules send chosen packets there: the first tries the
main table without its default routes, and the second looks in ours.
"""

import os
from collections.abc import Collection, Iterable, Mapping

from dsdvd.daemon.config.model import TUNNEL_TABLES
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import MAIN_TABLE
from dsdvd.linux.rules import EVERYTHING, Rule, Selector, dump_rules, rule_request

TRANSIT_TABLE = 26269
BYPASS_TABLE, MARKED_TABLE = 26270, 26271  # See `bypass`.
# After the owner's rules, and just before the main table.
BYPASS_PRIORITY, _SPECIFIC, _DEFAULT, SEAL_PRIORITY = range(32_699, 32_703)
_LONGEST_DEFAULT = {4: 7, 6: 6}


class TransitRules:
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self.foreign: list[Rule] = []
        self._ours: list[Rule] = []
        self._error: str | None = None

    def read(self, protocols: Collection[int]) -> None:
        """Rules with these protocol numbers may be ours."""
        try:
            rules, self._error = dump_rules(self._netlink), None
        except OSError as error:
            rules, self._error = [], error.strerror
        rules = [rule for rule in rules if rule.table not in TUNNEL_TABLES]
        self._ours = [
            rule
            for rule in rules
            if rule.protocol in protocols
            if _SPECIFIC <= rule.priority <= SEAL_PRIORITY
            or rule.table in (BYPASS_TABLE, MARKED_TABLE)
        ]
        self.foreign = [rule for rule in rules if rule not in self._ours]

    def set(
        self, wanted: Mapping[int, Iterable[Selector]], protocol: int, more: Iterable[Rule] = ()
    ) -> str | None:
        """By family, and in place of those that were last read. Returns any error."""
        rules = [
            rule
            for family, selectors in wanted.items()
            for selector in sorted(selectors)
            for rule in (
                Rule(family, _SPECIFIC, selector, MAIN_TABLE, protocol, _LONGEST_DEFAULT[family]),
                Rule(family, _DEFAULT, selector, TRANSIT_TABLE, protocol),
            )
        ]
        rules, ours = [*rules, *more], self._ours
        if self._error:
            return self._error if rules else None
        # The kernel deletes the first rule that has the fields named, so old ones go before new.
        stale = [rule for rule in ours if rule not in rules]
        stale.sort(key=lambda rule: -rule.priority)
        if any(rule.selector == EVERYTHING for rule in stale):
            stale, ours = sorted(ours, key=lambda rule: -rule.priority), []
        self._netlink.write([rule_request(rule, add=False) for rule in stale])
        errors = self._netlink.write([rule_request(r, add=True) for r in rules if r not in ours])
        return os.strerror(min(errors.values())) if errors else None

    def is_consulted(self, family: int, table: int) -> bool:
        """Whether any rule may lead to this table. One for VRFs names none."""
        tables = (rule.table for rule in self.foreign if rule.family == family)
        return table == MAIN_TABLE or not {table, 0}.isdisjoint(tables)
