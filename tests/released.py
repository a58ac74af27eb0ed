"""The daemon as it was released, taken from git and run on this environment's packages."""

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

COMMITS = {"1.0.0": "f2e8d69", "1.1.0": "e8fbec1"}
FIRST = "1.0.0"
ROOT = Path(__file__).parents[1]
CACHE = ROOT / "build" / "released"
LAUNCHER = """\
#!{python}
import os, sys
sys.path.insert(0, os.path.dirname(os.path.dirname(os.path.realpath(__file__))))
from dsdvd.{package}.main import main
sys.exit(main())
"""


@cache
def executable(release=FIRST):
    """For `node.start(executable=...)`. That release's dsdvctl lies beside it."""
    directory = CACHE / f"{COMMITS[release]}-{Path(sys.prefix).name}-{sys.implementation.cache_tag}"
    if not directory.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            draft = Path(scratch, "draft")
            unpack(draft, release)
            try:
                draft.rename(directory)
            except OSError:  # Another test worker was quicker.
                assert directory.exists()
    return directory / "bin" / "dsdvd"


def export(directory, *paths, release=FIRST):
    """That release's checkout, or some of it."""
    command = ["git", "archive", COMMITS[release], *paths]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"this needs the full git history: {archive.stderr.decode()}"
    directory.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)


def unpack(directory, release=FIRST):
    export(directory, "dsdvd", release=release)
    (directory / "bin").mkdir()
    for name, package in [("dsdvd", "daemon"), ("dsdvctl", "ctl")]:
        program = directory / "bin" / name
        program.write_text(LAUNCHER.format(python=sys.executable, package=package))
        program.chmod(0o755)


if __name__ == "__main__":
    print(executable(*sys.argv[1:]))
