"""What holds for every page: links lead somewhere, and what a reader copies is accepted."""

import re
import shlex
from itertools import takewhile
from pathlib import Path

import pytest

from dsdvd.ctl import parser as dsdvctl
from dsdvd.ctl.forgiving import forgive
from dsdvd.daemon import main as dsdvd
from dsdvd.daemon.config.file import parse_config

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCE.sub("", page.read_text())


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [target for target in targets if "://" not in target]


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def blocks(page, language):
    return [text for kind, text in FENCE.findall(page.read_text()) if kind == language]


def commands(page):
    """The words of each dsdvd or dsdvctl command, without the shell's part."""
    typed = [line for text in blocks(page, "sh") for line in text.replace("\\\n", "").splitlines()]
    for text in blocks(page, "console"):
        typed += re.findall(r"^ *\$ (.*)", text.replace("\\\n", ""), re.MULTILINE)
    for line in filter(lambda line: "dsdv" in line, typed):
        filled = re.sub(r"\$\w+", "1", line)  # As a loop over seeds would.
        lexer = shlex.shlex(filled, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words = [word for word in lexer if word not in ("sudo", "do")]
        for at, word in enumerate(words):
            if word in ("dsdvd", "dsdvctl") and (not at or is_operator(words[at - 1])):
                yield list(takewhile(lambda word: not is_operator(word), words[at:]))


def is_operator(word):
    return re.fullmatch(r"[|&;<>()]+", word) is not None


def each(find):
    return [
        pytest.param(item, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, item in enumerate(find(page))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_and_headings_that_exist(page):
    def resolves(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in links(page) if not resolves(link)] == []


def test_the_readme_lists_every_page():
    table = README.read_text().partition("## Manual")[2]
    assert set(re.findall(r"\(docs/([\w-]+\.md)\)", table)) == {page.name for page in MANUAL}


@pytest.mark.parametrize("words", each(commands))
def test_commands_parse(words):
    program, *arguments = words
    try:
        if program == "dsdvd":
            dsdvd.build_parser().parse_intermixed_args(arguments)
        else:
            parser = dsdvctl.build_parser()
            parser.parse_args(forgive(parser, arguments))
    except SystemExit as exit_:  # With 0 after --help and --version.
        assert exit_.code == 0, shlex.join(words)


@pytest.mark.parametrize("text", each(lambda page: blocks(page, "toml")))
def test_configs_load_without_a_warning(text):
    assert parse_config(text.encode())["doubts"] == ()


def test_commands_are_found_behind_prompts_pipes_and_continuations(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```sh\nsudo dsdvctl keygen | tee key  # dsdvd's\nsystemctl reload dsdvd && dsdvd lo\n```\n"
        "```console\n$ dsdvctl sim \\\n  --line 3 > out\ndsdvctl: output\n```\n"
    )
    found = list(map(shlex.join, commands(page)))
    assert found == ["dsdvctl keygen", "dsdvd lo", "dsdvctl sim --line 3"]
