"""The Python libraries that the package carries, since a stock Pi lacks them."""

import importlib.util
import re
import sys
import tomllib
from collections.abc import Iterator, Sequence
from importlib.metadata import Distribution
from pathlib import Path, PurePath

from dsdvd.client.control import CommandError
from dsdvd.setup.host import execute

METRICS, EDITOR = "prometheus-client", "tomlkit"
# Any platform's wheel will do, since compiled parts are left out; but one must have them all.
_ANY_WHEEL = ["--only-binary=:all:", "--platform=manylinux2014_x86_64", "--python-version=3.11"]


def requirements(checkout: Path) -> dict[str, str]:
    """By name. Their own dependencies serve parts of them that dsdvd does not import."""
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["metrics"]]
    return {re.split("[<>=]", text)[0]: text for text in wanted}


def download(checkout: Path, scratch: Path) -> list[Path]:
    python = Path(sys.executable)
    if not importlib.util.find_spec("pip"):
        if not importlib.util.find_spec("ensurepip"):
            raise CommandError("there is no pip: run `sudo apt install python3-venv`")
        execute(python, "-m", "venv", scratch / "venv")
        python = scratch / "venv/bin/python"
    pip = ["-m", "pip", "download", "--no-deps", "--retries=2", "--disable-pip-version-check"]
    execute(python, *pip, *_ANY_WHEEL, f"--dest={scratch}", *requirements(checkout).values())
    return sorted(scratch.glob("*.whl"))


def installed() -> list[Path]:
    """Where this node's present release keeps them."""
    home = Path("/usr/share/dsdvd")
    return [home, home / "fallback", *Path("/opt/dsdvd/current/lib").glob("*/site-packages")]


def find(name: str, places: Sequence[Path]) -> Distribution | None:
    """In the first wheel or folder that has it."""
    return next(iter(Distribution.discover(name=name, path=list(map(str, places)))), None)


def contents(library: Distribution) -> Iterator[tuple[PurePath, bytes]]:
    """Its files that serve on every architecture."""
    for file in library.files or ():
        compiled = file.suffix in (".so", ".pyc", ".pyx", ".c", ".h")
        if not compiled and ".." not in file.parts and file.locate().exists():  # type: ignore[attr-defined]
            yield file, file.read_binary()


def is_licence(file: PurePath) -> bool:
    return file.parts[0].endswith(".dist-info") and bool(
        re.match("LICEN|COPYING|NOTICE", file.name)
    )
