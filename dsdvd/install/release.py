"""Each run builds a venv of its own, so the running daemon's files never change under it."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

from dsdvd.install.host import Host, InstallError
from dsdvd.install.layout import CURRENT, RELEASES

SITE_PACKAGES = Path(f"lib/python3.{sys.version_info.minor}/site-packages")


def find_source(checkout: Path, wheels: Path | None) -> Path:
    """What pip is to install. Always a path: the name on an index could be anyone's."""
    if not importlib.util.find_spec("ensurepip"):
        raise InstallError("Python cannot make a venv: run `sudo apt install python3-venv`")
    if wheels is None:
        return checkout
    found = sorted(wheels.glob("dsdvd-*.whl"))
    if len(found) != 1:
        raise InstallError(
            f"{wheels} must hold exactly one dsdvd wheel, and has {len(found)}: "
            "fill an empty directory with `pip wheel --wheel-dir DIR .`"
        )
    return found[0]


def build_release(host: Host, source: Path, wheels: Path | None, *, metrics: bool) -> Path:
    numbers = [int(path.name) for path in RELEASES.glob("*") if path.name.isdecimal()]
    release = RELEASES / str(max(numbers, default=0) + 1)
    host.on_failure(lambda: host.remove(release))
    if (CURRENT / SITE_PACKAGES / "pip").is_dir():
        # Compiling the dependencies again takes minutes on a small Pi.
        host.run(sys.executable, "-m", "venv", "--without-pip", release)
        if host.step("copy the installed dependencies"):
            _copy_dependencies(CURRENT / SITE_PACKAGES, release / SITE_PACKAGES)
    else:
        host.run(sys.executable, "-m", "venv", release)
    metrics = metrics or any(CURRENT.glob("lib/*/site-packages/prometheus_client"))
    pip = ["-m", "pip", "install", "--no-cache-dir", "--disable-pip-version-check"]
    pip += ["--upgrade", "--upgrade-strategy=eager", "--prefer-binary"]
    if wheels:
        pip += ["--no-index", f"--find-links={wheels}"]
    host.run(release / "bin/python", *pip, f"{source}[metrics]" if metrics else source)
    if not host.dry_run:
        os.sync()  # Before anything points at it: these nodes lose power.
    return release


def _copy_dependencies(old: Path, new: Path) -> None:
    def ours(directory: str, names: list[str]) -> list[str]:
        return [name for name in names if name.startswith("dsdvd") and directory == str(old)]

    shutil.copytree(old, new, symlinks=True, ignore=ours, dirs_exist_ok=True)


def remove_other_releases(host: Host, keep: Path) -> None:
    for release in sorted(RELEASES.glob("*")):
        if release != keep:
            host.remove(release)
