"""Nodes that this one has known, and has lost."""

from collections.abc import Iterator

from dsdvd.client import documents
from dsdvd.client.control import Client
from dsdvd.client.names import Names
from dsdvd.client.wording import ago, count, moment
from dsdvd.doctor.findings import Finding

_MOST = 5


def check(client: Client) -> Iterator[Finding]:
    names = Names.load(None)
    names.learn(client)
    missing = sorted(documents.missing(client, names), key=lambda node: node["lost_ago"])
    for node in missing[:_MOST]:
        address, via = node["address"], node["via"]
        since = f"{moment(node['since'], exact=node['exact'])} ({ago(node['lost_ago'])})"
        way = f", and was last reached by way of {names.label(via)}" * (via not in (None, address))
        yield Finding(
            "warning",
            "missing",
            f"{names.label(address)} has been missing since {since}{way}",
            f"`dsdvctl history {address}` says why; if it has gone for good: "
            f"dsdvctl forget {address}",
        )
    if rest := missing[_MOST:]:
        message = f"{count(len(rest), 'other node')} went missing earlier"
        yield Finding("warning", "missing", message, "`dsdvctl show nodes` lists them")
