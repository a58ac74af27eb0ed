"""Has the daemon ask other nodes, and shows how far it has come."""

import sys
from dataclasses import replace
from typing import Any

from dsdvd.client.control import Client, Json
from dsdvd.client.documents import address_order
from dsdvd.client.names import Names

SILENCE = {
    "silent": "no answer",
    "late": "not asked in time",
    "unreachable": "no route",
}
WHY_SILENT = (
    "A node gives no answer if it runs release 1.0.0, has answer_questions = false,\n"
    "or has a firewall that stops UDP port 26270."
)


def ask(client: Client, timeout: float, **arguments: Any) -> list[Json]:
    done = 0

    def show(item: Json) -> None:
        nonlocal done
        done += 1
        if sys.stderr.isatty() and item["remaining"]:
            total = done + item["remaining"]
            print(f"\rAsking nodes: {done} of {total} ", end="", file=sys.stderr, flush=True)

    patient = replace(client, timeout=client.timeout + timeout)
    try:
        return patient.follow("ask", show, timeout=timeout, **arguments).items
    finally:
        if done > 1 and sys.stderr.isatty():
            print("\r" + " " * 32 + "\r", end="", file=sys.stderr, flush=True)


def everyone(client: Client, names: Names, timeout: float) -> list[Json]:
    """One item for each node, under its first address, and this node's first of all."""
    nodes: dict[str, Json] = {}
    answers = ask(client, timeout)
    names.learn(client)
    for item in sorted(answers, key=lambda item: item["outcome"] != "answered"):
        if not any(address in nodes for address in item["addresses"]):
            node = {
                key: value for key, value in item.items() if key not in ("remaining", "lookups")
            }
            node["address"] = item["addresses"][0]
            node["name"] = next(filter(None, map(names.get, item["addresses"])), None)
            nodes |= dict.fromkeys([item["address"], *item["addresses"]], node)
    unique = {node["address"]: node for node in nodes.values()}.values()
    return sorted(unique, key=lambda node: (node["hops"] != 0, address_order(node["address"])))
