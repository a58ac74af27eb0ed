"""The rules by which others' packets follow the mesh's default route, though this host has its own.

That route is then kept in a table apart. Two rules send chosen packets there: the first tries the
main table without its default routes, and the second looks in ours.
"""

import os
from collections.abc import Collection, Iterable, Mapping

from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import MAIN_TABLE
from dsdvd.linux.rules import Rule, Selector, dump_rules, rule_request

TRANSIT_TABLE = 26269
_SPECIFIC, _DEFAULT = 32_700, 32_701  # After the owner's rules, and just before the main table.
_LONGEST_DEFAULT = {4: 7, 6: 6}


class TransitRules:
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._rules: list[Rule] = []

    def set(
        self, wanted: Mapping[int, Iterable[Selector]], protocol: int, earlier: Collection[int]
    ) -> str | None:
        """By family. Rules marked with an `earlier` protocol number go too. Returns any error."""
        rules = [
            rule
            for family, selectors in wanted.items()
            for selector in sorted(selectors)
            for rule in (
                Rule(family, _SPECIFIC, selector, MAIN_TABLE, protocol, _LONGEST_DEFAULT[family]),
                Rule(family, _DEFAULT, selector, TRANSIT_TABLE, protocol),
            )
        ]
        try:
            self._rules = dump_rules(self._netlink)
        except OSError as error:
            return error.strerror if rules else None
        ours = [
            rule
            for rule in self._rules
            if rule.protocol in (protocol, *earlier) and rule.priority in (_SPECIFIC, _DEFAULT)
        ]
        # The kernel deletes the first rule that has the fields named, so old ones go before new.
        stale = [rule for rule in ours if rule not in rules]
        stale.sort(key=lambda rule: -rule.priority)
        if any(not rule.selector.interface for rule in stale):
            stale, ours = sorted(ours, key=lambda rule: -rule.priority), []
        self._netlink.write([rule_request(rule, add=False) for rule in stale])
        errors = self._netlink.write([rule_request(r, add=True) for r in rules if r not in ours])
        return os.strerror(min(errors.values())) if errors else None

    def is_consulted(self, family: int, table: int) -> bool:
        """Whether any rule may lead to this table. One for VRFs names none."""
        tables = (rule.table for rule in self._rules if rule.family == family)
        return table == MAIN_TABLE or not {table, 0}.isdisjoint(tables)
