"""Opens a topology file, and hands it to the reader for its format."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from dsdvd.text import decode
from dsdvd.topology.formats import foreign, freifunk, netjson, olsr, plain
from dsdvd.topology.formats.draft import Draft
from dsdvd.topology.model import Topology, TopologyError

MAX_FILE_BYTES = 32 << 20
MAX_VALUES = 1_500_000  # Two bytes of JSON can become 200 in memory, so size alone is no bound.
_HEAD = 4096


def _to_stderr(note: str) -> None:
    print(note, file=sys.stderr)


def load_topology(
    path: str | os.PathLike[str], tell: Callable[[str], None] = _to_stderr
) -> Topology:
    """`tell` gets a few notes on what was left out or changed."""
    data = b""
    try:
        draft = _read(_decode(data := read_bytes(path)))
        topology = draft.finish()
    except TopologyError as error:
        known = foreign.refusal(decode(data[:_HEAD], "replace"))
        raise TopologyError(f"{path}: {known or error}") from None
    for note in draft.notes():
        tell(f"{path}: {note}")
    return topology


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise TopologyError(error.strerror) from None
    if len(data) > MAX_FILE_BYTES:
        raise TopologyError(f"larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data


def _decode(data: bytes) -> Any:
    if olsr.TXTINFO_TABLE.search(decode(data[:_HEAD], "replace")):
        return olsr.from_txtinfo(decode(data, "replace"))
    if sum(map(data.count, (b",", b"[", b"{"))) > MAX_VALUES:
        raise TopologyError(f"more JSON values than the limit of {MAX_VALUES}")
    try:
        return json.loads(data)  # Detects UTF-8, -16 and -32, with or without a byte-order mark.
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise TopologyError(f"{place}: not valid JSON: {error.msg}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TopologyError(f"line {line}: not valid UTF-8; save the file as UTF-8") from None
    except (RecursionError, ValueError):
        raise TopologyError("the JSON is nested too deeply, or has an enormous number") from None


def _read(document: Any) -> Draft:
    if isinstance(document, list):
        return plain.read({"links": document})
    if isinstance(document, dict):
        if freifunk.is_meshviewer(document):
            return freifunk.read_meshviewer(document)
        if olsr.is_jsoninfo(document):
            return olsr.read(document)
        if isinstance(document.get("links"), list):
            is_graph = netjson.is_graph(document)
            return netjson.read_graph(document) if is_graph else plain.read(document)
        if document.get("type") == "NetworkCollection":
            return netjson.read_collection(document)
        if isinstance(document.get("batadv"), dict):
            return freifunk.read_batadv(document["batadv"])
    raise TopologyError(
        'expected a list of links, an object with a "links" list, or an export from '
        "`dsdvctl map --json`, olsrd or Freifunk (meshviewer.json; nodes.json has no links)"
    )
