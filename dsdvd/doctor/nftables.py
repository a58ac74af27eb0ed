"""What nf_tables tells: which tables exist, what is in them, and what they did to a packet."""

import errno
import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any, NamedTuple

from pyroute2 import netlink
from pyroute2.netlink import nfnetlink
from pyroute2.netlink.marshal import Marshal
from pyroute2.netlink.nfnetlink import nftsocket

from dsdvd.doctor.findings import CannotJudgeError, find_tool, require_tool
from dsdvd.linux.netlink import Netlink, request

_FAMILIES = {1: "inet", 2: "ip", 3: "arp", 5: "netdev", 7: "bridge", 10: "ip6"}
_SUBSYSTEM = nfnetlink.NFNL_SUBSYS_NFTABLES << 8
_DORMANT, _DROP = 1, 0


def table_names() -> list[str]:
    """Those in force, as in "inet filter". Needs no nft. Raises PermissionError without root."""
    kind = _SUBSYSTEM | nftsocket.NFT_MSG_GETTABLE
    question = request(nftsocket.nft_table_msg(), kind, netlink.NLM_F_DUMP)
    try:
        with closing(Netlink(protocol=netlink.NETLINK_NETFILTER)) as link:
            tables = link.dump(question, _SUBSYSTEM | nftsocket.NFT_MSG_NEWTABLE)
    except OSError as error:
        if error.errno in (errno.EPROTONOSUPPORT, errno.EINVAL):  # The kernel has no nf_tables.
            return []
        raise
    return [
        f"{_FAMILIES.get(table['nfgen_family'])} {table.get_attr('NFTA_TABLE_NAME')}"
        for table in tables
        if not table.get_attr("NFTA_TABLE_FLAGS") & _DORMANT
    ]


class Ruleset:
    """nft's JSON listing. Read it in the twin: nft 1.0.6 garbles that of a table with flags."""

    def __init__(self) -> None:
        self.hooks: dict[tuple[str, str], str] = {}  # By table and chain.
        self._objects: dict[str, list[Any]] = defaultdict(list)  # By table.

    @classmethod
    def read(cls) -> "Ruleset":
        """Empty without nft."""
        ruleset = cls()
        if find_tool("nft") and table_names():
            try:
                listing = json.loads(require_tool("nft", "--json", "list", "ruleset"))
            except ValueError:
                raise CannotJudgeError("nft does not list them as JSON") from None
            for entry in listing["nftables"]:
                for kind, body in entry.items():
                    if "table" in body:
                        table = f"{body['family']} {body['table']}"
                        ruleset._objects[table].append(entry)
                        if kind == "chain" and "hook" in body:
                            ruleset.hooks[table, body["name"]] = body["hook"]
        return ruleset

    def objects(self, table: str) -> list[Any]:
        """Its chains, rules, sets and so on."""
        return self._objects.get(table, [])


def members(value: Any) -> Iterator[tuple[str, Any]]:
    """Every key with its value in a part of the listing, however deep it lies."""
    if isinstance(value, dict):
        yield from value.items()
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from members(item)


class Step(NamedTuple):
    table: str
    chain: str
    drops: bool


class _TraceMessage(nfnetlink.nfgen_msg):  # type: ignore[misc]
    """pyroute2 has no layout for it."""

    nla_map = (
        (1, "NFTA_TRACE_TABLE", "asciiz"),
        (2, "NFTA_TRACE_CHAIN", "asciiz"),
        (5, "NFTA_TRACE_VERDICT", "verdict"),
        (16, "NFTA_TRACE_POLICY", "be32"),
    )

    class verdict(netlink.nla):  # type: ignore[misc]
        nla_map = ((1, "NFTA_VERDICT_CODE", "be32"),)


class Trace:
    """The way of each packet that has nftrace set, in the calling thread's network namespace."""

    def __init__(self) -> None:
        marshal = Marshal()
        marshal.msg_map[_SUBSYSTEM | nftsocket.NFT_MSG_TRACE] = _TraceMessage
        groups = [nfnetlink.NFNLGRP_NFTRACE]
        self._link = Netlink(groups, protocol=netlink.NETLINK_NETFILTER, marshal=marshal)

    def close(self) -> None:
        self._link.close()

    def forget(self) -> None:
        """Discards the steps so far undecoded, since decoding is slow and few are wanted."""
        with suppress(BlockingIOError):
            while True:
                self._link.socket.recv(1)

    def steps(self) -> Iterator[Step]:
        for message in self._link.read()[0]:
            table = f"{_FAMILIES.get(message['nfgen_family'])} {message.get('NFTA_TRACE_TABLE')}"
            verdict = message.get_attr("NFTA_TRACE_POLICY")
            if verdict is None:
                verdict = message.get_nested("NFTA_TRACE_VERDICT", "NFTA_VERDICT_CODE")
            yield Step(table, message.get_attr("NFTA_TRACE_CHAIN"), verdict == _DROP)
