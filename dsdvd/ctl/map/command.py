"""`dsdvctl map`."""

import argparse
import json
import time
from pathlib import Path

from dsdvd.client import documents
from dsdvd.client.control import Client, CommandError
from dsdvd.client.names import Names
from dsdvd.client.wording import count
from dsdvd.ctl import asking, tables
from dsdvd.ctl.map.drawing import draw
from dsdvd.ctl.map.graph import network_graph
from dsdvd.ctl.map.page import page
from dsdvd.ctl.text import print_json, say, say_wrapped, terminal_width

_SUFFIXES = (".html", ".htm", ".json")


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    output: Path | None = args.output
    if output and output.suffix.lower() not in _SUFFIXES:
        raise CommandError("--output: the file's name must end in .html or .json")
    if output and not output.parent.is_dir():
        raise CommandError(f"--output: there is no folder {output.parent}")
    nodes = asking.everyone(client, names, args.wait)
    if not nodes or nodes[0]["hops"] != 0:
        raise CommandError("this node has no address in the mesh; `dsdvctl doctor` says why")
    routes, status = client.ask("routes").items, client.ask("status").result
    graph = network_graph(nodes, documents.missing(client, names), routes, status, time.time())
    if output:
        text = json.dumps(graph, indent=2) if output.suffix.lower() == ".json" else page(graph)
        try:
            output.write_text(text, encoding="utf-8")
        except OSError as error:
            raise CommandError(f"cannot write {output}: {error.strerror}") from None
    if args.json:
        print_json(graph)
        return 0
    if output:
        gone = f", {len(graph['missing'])} missing" if graph["missing"] else ""
        totals = f"{count(len(nodes), 'node')}, {count(len(graph['links']), 'link')}{gone}"
        say(f"Wrote {output}: {totals}.")
    else:
        draw(graph, terminal_width() or 100)
    if late := sum(node["outcome"] == "late" for node in nodes):
        say(f"There was no time to ask {count(late, 'node')}; allow more with --wait.", "yellow")
    for clash in names.clashes:
        say_wrapped(tables.clash(clash, names), "yellow")
    return 0
