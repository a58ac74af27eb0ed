"""The fuzz targets for history: its file, and what another node says of its own."""

import asyncio
import json
import math
from pathlib import Path
from types import SimpleNamespace

from dsdvd.daemon.history import journal, replies
from dsdvd.daemon.history.inquiry import Inquiry
from dsdvd.daemon.history.testimony import testify
from dsdvd.questions.asker import Answer
from dsdvd.wire import survey
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.records import LONGEST, Recall
from tests.history.rig import PATIENCE, Node, ip

FILE = (Path(__file__).parents[1] / "history" / "history-v1.jsonl").read_bytes()


def history_file(data):
    """Any file gives a history that can go on, be told and be saved."""
    if (archive := journal.load(data)) is None:
        return
    node = Node(1, archive=archive)
    node.route(2)
    node.wait(4 * PATIENCE)
    records = testify(archive, Recall(-LONGEST, [(ip(2), 0), (ip(3), -1)]), in_detail=True)
    report = survey.Report(bytes(8), survey.Identity(), "2", records=records)
    assert survey.decode(survey.encode(report, [], 1, 2), 1).records is not None
    _check(replies.nodes(archive, {}))
    _inquire(node, report)
    assert journal.load(node.file()).missing.keys() >= archive.missing.keys()


def history_answer(data):
    """Whatever a node asks or answers, the result is plain JSON."""
    try:
        message = survey.decode(data, ip(3))
    except MalformedError:
        return
    node = Node(1, archive=journal.load(FILE))
    node.route(4)
    node.unroute(4)
    node.wait(PATIENCE)
    if isinstance(message, survey.Question) and message.recall:
        testify(node.archive, message.recall, in_detail=True)
    elif isinstance(message, survey.Report):
        _inquire(node, message)


def _inquire(node, report):
    async def ask_all(*_, **__):
        yield Answer(ip(3), "answered", report, 0.1)

    async def run():
        others = SimpleNamespace(directory=node.directory, nodes=lambda: [ip(3)], ask_all=ask_all)
        return [item async for item in Inquiry(node.archive, others, None, -LONGEST).items(60)]

    _check(asyncio.run(run()))


def _check(items):
    assert "\\" not in json.dumps(items, allow_nan=False), "text that is not plain"
    times = (item[key] for item in items for key in ("time", "since", "start") if key in item)
    assert all(math.fabs(at) < 1e13 for at in times)
