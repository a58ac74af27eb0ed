"""The man pages, the docs and the completions keep up with the code."""

import json
import os
import re
import subprocess
import sys

import pytest

from dsdvd.ctl.parser import COMMANDS, build_parser
from dsdvd.daemon.config import file as config_file
from dsdvd.daemon.control import commands as control
from dsdvd.daemon.views import Duplicate, Rejection
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import NextHop
from dsdvd.topology.model import Link, Topology
from tests.ctl.completions import FILES, PARSERS, ROOT, words
from tests.ctl.picture import FARM, start_farm
from tests.ctl.served import DSDVCTL, OWN, exchange
from tests.ctl.terminal import Terminal
from tests.docs.test_pages import blocks

DOCS = {
    "dsdvd": ["configuration.md"],
    "dsdvctl": [
        "dsdvctl.md",
        "install.md",
        "maintenance.md",
        "gateways.md",
        "simulator.md",
        "algorithms.md",
    ],
}


def mentioned(text):
    return set(re.findall(r"[\w-]+", text))


def fields(value):
    if isinstance(value, list):
        return set().union(*map(fields, value))
    if not isinstance(value, dict):
        return set()
    fixed = [item for key, item in value.items() if key not in ("counters", "interfaces")]
    return set(value) | fields(fixed)


def manual(page):
    command = ["mandoc", "-Tascii", "-Owidth=1000", "-Wwarning", ROOT / "man" / page]
    result = subprocess.run(command, capture_output=True, text=True)
    # The pages' date may lie ahead of a machine whose clock is not set.
    assert [line for line in result.stderr.splitlines() if "date" not in line] == []
    return re.sub(".\b", "", result.stdout)


@pytest.mark.parametrize("name", PARSERS)
def test_the_man_page_names_every_flag_and_command_and_no_others(name):
    known, written = words(PARSERS[name]()), mentioned(manual(f"{name}.8"))
    assert known - written == set()
    assert {word for word in written if word.startswith("--")} - known == set()


@pytest.mark.parametrize("name", PARSERS)
def test_the_docs_name_every_flag_and_command(name):
    text = " ".join((ROOT / "docs" / page).read_text() for page in DOCS[name])
    # A switch may be documented by either of its two forms.
    known = {word.replace("--no-", "--") for word in words(PARSERS[name]())} - {"-h", "--help"}
    assert known - mentioned(text.replace("--no-", "--")) == set()


def test_the_config_page_names_every_key():
    keys = {*config_file.KEYS, *config_file._INTERFACE_KEYS, *config_file._METRICS_KEYS}
    assert keys - mentioned(manual("dsdvd.toml.5")) == set()


async def test_the_protocol_page_names_every_command_and_field(server, daemon, path):
    daemon.learn("10.0.0.2")
    daemon.rejected[NextHop("wlan0", OWN)] = Rejection("version", 1, 0)
    daemon.duplicates[OWN] = Duplicate(True, 0)
    daemon.queue.add(parse_address("10.0.0.7"), b"", 1, 0)

    used = set(control.COMMANDS)
    for command in used - {"aim", "monitor"}:
        used |= fields(await exchange(path, {"command": command, "address": "10.0.0.2"}))
    assert "candidates" in used
    assert used - mentioned((ROOT / "docs/control.md").read_text()) == set()


def test_the_samples_work_in_the_mesh_that_they_came_from(make_lab):
    lab = make_lab(Topology(FARM.names, [Link(link.a, link.b) for link in FARM.links]))
    start_farm(lab)
    house, control_page = lab.nodes[0], ROOT / "docs/control.md"
    environment = os.environ | {
        "PATH": f"{os.path.dirname(DSDVCTL)}:{os.environ['PATH']}",
        "DSDVD_SOCKET": str(house.daemon.socket_path),
    }

    def run(*command):
        return house.run(*command, env=environment).stdout

    def shell(line):
        return run("sh", "-ec", f"cd {lab.directory}\n{line}")

    pages = [ROOT / "docs/mesh-map.md", ROOT / "docs/dsdvctl.md"]
    samples = [text.partition("\n") for page in pages for text in blocks(page, "console")]
    assert samples
    for command, _, shown in samples:
        if command != "$ dsdvctl monitor":  # It never ends.
            printed = mentioned(shell(command.removeprefix("$ ")))
            first_table = shown.partition("\n\n")[0]  # Later ones may need a fault.
            assert set(re.findall(r"\b[A-Z][A-Z-]+\b", first_table)) <= printed, command

    (what_if,) = (text for text in blocks(pages[0], "sh") if "--fail" in text)
    assert "cut off from house (2): office, pi3" in shell(what_if)
    (program,) = blocks(control_page, "python")
    assert "10.0.0.2 up" in run(sys.executable, "-c", program)

    commands = ("show nodes", "show route 203.0.113.9", "trace pond", "map")
    used = fields([json.loads(shell(f"dsdvctl {command} --json")) for command in commands])
    assert used - mentioned(control_page.read_text()) == set()


@pytest.mark.parametrize("shell", FILES)
@pytest.mark.parametrize("name", PARSERS)
def test_completions_are_up_to_date(name, shell):
    text = (ROOT / "completions" / FILES[shell].format(name)).read_text()
    found = {word.lstrip("-") for word in mentioned(text)}
    missing = {word.lstrip("-") for word in words(PARSERS[name]())} - found
    assert not missing, "run: python -m tests.ctl.completions"


@pytest.mark.parametrize(
    ("shell", "setup"),
    [
        ("bash --norc", "source bash/dsdvctl; source bash/dsdvd"),
        ("zsh -f", "fpath=($PWD/zsh $fpath); autoload compinit; compinit -uD"),
    ],
    ids=["bash", "zsh"],
)
def test_completions_work_in_a_real_shell(path, shell, setup):
    with Terminal(path.parent, 200, 24) as terminal:
        terminal.run("cd", ROOT / "completions")
        terminal.press(f"exec {shell}", "Enter")
        terminal.press(f"{setup}; echo loaded $((1 + 1))", "Enter")
        terminal.wait("loaded 2")
        terminal.press("dsdvctl sh", "Tab", "routes --net", "Tab")
        terminal.wait("dsdvctl show routes --netjson")
        terminal.press("C-u", "dsdvd --prof", "Tab", "cl", "Tab", "lo", "Tab", "wlan")
        terminal.wait("dsdvd --profile classic lo wlan")


def test_every_command_has_help(capsys):
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            build_parser().parse_args([command, "--help"])
        assert f"usage: dsdvctl {command}" in capsys.readouterr().out
