"""Wheel directories to install from: the real release, and later ones that are good or broken."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]

# Code for the end of dsdvd/__init__.py.
NEWER = '__version__ = "99.0"'
FAILS_CHECK = 'import sys\nif "--check" in sys.argv: sys.exit("this release refuses the config")'
FAILS_START = 'import os, sys\nif "NOTIFY_SOCKET" in os.environ: sys.exit("this release crashes")'


def build_wheels(directory, python, platforms=()):
    """dsdvd, its dependencies and its build backend, for a Python version such as "3.11"."""
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", directory, CHECKOUT], check=True)
    (wheel,) = directory.glob("dsdvd-*.whl")
    target = ["--only-binary=:all:", f"--python-version={python}"]
    target += [f"--platform={platform}" for platform in platforms]
    download = [*pip, "download", *target, "--dest", directory, f"{wheel}[metrics]", "hatchling"]
    subprocess.run(download, check=True)


def later_release(wheels, name, code):
    """A sibling directory with dsdvd's wheel alone, changed by the code."""
    (wheel,) = wheels.glob("dsdvd-*.whl")
    directory = wheels.with_name(name)
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(directory / wheel.name, "w") as new:
        for item in old.infolist():
            extra = f"\n{code}\n" if item.filename == "dsdvd/__init__.py" else ""
            new.writestr(item, old.read(item) + extra.encode())
    return directory
