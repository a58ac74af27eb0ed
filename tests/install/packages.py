"""Packages and wheels to install: the real release, and later ones that are good or broken."""

import fcntl
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from tests import released

CHECKOUT = Path(__file__).resolve().parents[2]

# Code for the end of dsdvd/__init__.py.
LATER = {
    "newer": '__version__ = "99.0"',
    "fails-check": 'import sys\nif "--check" in sys.argv: sys.exit("it refuses the config")',
    "fails-start": 'import os\nif "NOTIFY_SOCKET" in os.environ: exit("this release crashes")',
}
_BUILD_RELEASED = """
import sys; from pathlib import Path; from dsdvd.install.deb import build
build(Path.cwd(), [Path(sys.argv[1]), Path(sys.argv[1], "fallback")], Path.cwd())
"""


def made_once(make, directory):
    """The folder that `make` has filled: `directory`, or one that a run's workers share."""
    if not (run := os.environ.get("PYTEST_XDIST_TESTRUNUID")):
        make(directory)
        return directory
    (home := CHECKOUT / "build/shared" / make.__name__).parent.mkdir(parents=True, exist_ok=True)
    with open(f"{home}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (home / run).exists():
            shutil.rmtree(home, ignore_errors=True)
            (draft := home / "draft").mkdir(parents=True)
            make(draft)
            draft.rename(home / run)
    return home / run


def _package(directory):
    command = [sys.executable, CHECKOUT / "scripts/build-deb", "--output", directory]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def build_package(directory):
    (package,) = made_once(_package, directory).glob("dsdvd_*_all.deb")
    if package.parent != directory:
        directory.mkdir(parents=True, exist_ok=True)
        shutil.copy(package, directory)
    return directory / package.name


def released_package(tree):
    """Release 1.1.0's, by its own builder, with the libraries of this unpacked package."""
    folder = released.CACHE / f"{released.COMMITS['1.1.0']}-package"
    package = folder / "dsdvd_1.1.0_all.deb"
    if not package.exists():
        released.export(folder, release="1.1.0")
        command = [sys.executable, "-c", _BUILD_RELEASED, tree / "usr/share/dsdvd"]
        subprocess.run(command, cwd=folder, check=True)
    return package


def later_package(package, directory, code):
    directory.mkdir()
    tree = directory / "tree"
    subprocess.run(["dpkg-deb", "--raw-extract", package, tree], check=True)
    with (tree / "usr/share/dsdvd/dsdvd/__init__.py").open("a") as file:
        print(code, file=file)
    (tree / "DEBIAN/md5sums").unlink()
    build = ["dpkg-deb", "--root-owner-group", "-Zgzip", "--build", tree, directory]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)


def build_wheels(directory, python, checkout=CHECKOUT):
    """dsdvd and its dependencies, for a Python version such as "3.11"."""
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", directory, checkout], check=True)
    (wheel,) = directory.glob("dsdvd-*.whl")
    target = ["--only-binary=:all:", f"--python-version={python}"]
    subprocess.run(
        [*pip, "download", *target, "--dest", directory, f"{wheel}[metrics]"], check=True
    )


def later_wheel(wheels, name):
    """A sibling directory with dsdvd's wheel alone, changed by that code."""
    (wheel,) = wheels.glob("dsdvd-*.whl")
    directory = wheels.with_name(name)
    directory.mkdir()
    with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(directory / wheel.name, "w") as new:
        for item in old.infolist():
            extra = f"\n{LATER[name]}\n" if item.filename == "dsdvd/__init__.py" else ""
            new.writestr(item, old.read(item) + extra.encode())
