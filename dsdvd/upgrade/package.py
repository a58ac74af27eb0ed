"""What dpkg knows of dsdvd: telling packages apart, packing the installed one, and installing."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.setup.host import Word, execute, query

_PARTS = ("md5sums", "preinst", "postinst", "prerm", "postrm")
_WHOLE = "ii "
# Builds can share a version, so their contents count too. This is shell, to be run on any node.
FINGERPRINT = (
    "{ dpkg-query --show --showformat='${db:Status-Abbrev}${Version}' dsdvd; "
    f"for part in {' '.join(_PARTS)}; do dpkg-query --control-show dsdvd $part; done; "
    "} 2>/dev/null | sha256sum | cut -c-64"
)
_STEP_TIME = 900  # A Pi Zero takes minutes to compile the package.


def bounded(*command: Word, user: str | None = None) -> None:
    """For a package's own code, which may never end."""
    execute("timeout", "--verbose", "--kill-after=10", str(_STEP_TIME), *command, user=user)


def version(package: Path) -> str:
    """Refuses a file that is not a package of dsdvd."""
    try:
        with package.open("rb"):
            pass
    except OSError as error:
        raise CommandError(f"cannot read {package}: {error.strerror}") from None
    if _field(package, "Package") != "dsdvd":
        raise CommandError(f"{package} is not a package of dsdvd")
    return _field(package, "Version")


def size(package: Path) -> int:
    """In bytes, once installed."""
    return 1024 * int(kib) if (kib := _field(package, "Installed-Size")).isdecimal() else 0


def _field(package: Path, name: str) -> str:
    return query("dpkg-deb", "--field", package.resolve(), name)


def fingerprint(package: Path) -> str:
    """What FINGERPRINT prints once it is installed."""
    digest = hashlib.sha256(f"{_WHOLE}{version(package)}".encode())
    with tempfile.TemporaryDirectory() as folder:
        execute("dpkg-deb", "--control", package.resolve(), folder)
        for part in (Path(folder, name) for name in _PARTS):
            digest.update(part.read_bytes() if part.exists() else b"")
    return digest.hexdigest()


def installed_fingerprint() -> str:
    return execute("sh", "-c", FINGERPRINT).strip()


def installed_version() -> str | None:
    shown = query("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}", "dsdvd")
    state, _, number = shown.partition(" ")
    return None if state in ("", "not-installed", "config-files") else number


def repack(package: Path) -> None:
    """From the installed files, since neither dpkg nor apt keeps the package."""
    with tempfile.TemporaryDirectory(dir=package.parent) as scratch:
        tree = Path(scratch, "tree")
        (tree / "DEBIAN").mkdir(parents=True)
        names = execute("dpkg-query", "--listfiles", "dsdvd").splitlines()
        for path in map(Path, set(names) - set(map(os.path.dirname, names))):
            # Some images leave the manuals out.
            if path.is_absolute() and (path.is_symlink() or path.is_file()):
                (copy := tree / path.relative_to("/")).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, copy, follow_symlinks=False)
        for name in execute("dpkg-query", "--control-path", "dsdvd").splitlines():
            shutil.copy2(name, tree / "DEBIAN" / name.rpartition(".")[2])
        status = execute("dpkg-query", "--status", "dsdvd").splitlines(keepends=True)
        fields = (line for line in status if not line.startswith(("Status:", "Config-Version:")))
        (tree / "DEBIAN/control").write_text("".join(fields))
        draft = Path(scratch, "draft.deb")
        execute("dpkg-deb", "--root-owner-group", "-Zgzip", "-z1", "--build", tree, draft)
        draft.replace(package)


def install(package: Path) -> None:
    bounded("dpkg", "--force-confold", "--install", package)


def install_over_broken(package: Path) -> None:
    """dpkg first runs the scripts of what is installed, so those must not stand in the way."""
    try:
        install(package)
    except CommandError as error:
        if " lock" in str(error):  # apt is at work.
            raise
        for script in ("prerm", "postrm", "postinst"):
            if path := query("dpkg-query", "--control-path", "dsdvd", script):
                os.unlink(path)
        install(package)
