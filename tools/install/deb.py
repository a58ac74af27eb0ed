"""Lays out the Debian package and has dpkg-deb pack it, which any Debian host can do."""

import argparse
import email.utils
import gzip
import hashlib
import os
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePath

from dsdvd.client.control import CommandError
from dsdvd.setup.host import execute, require, say
from dsdvd.setup.layout import RADIO_SCRIPTS
from tools.install import libraries

HOME, DOCS = "usr/share/dsdvd", "usr/share/doc/dsdvd"
# Debian requires an address, and the project has none; this domain is reserved for that.
_MAINTAINER = "The dsdvd project <dsdvd@example.org>"
_COMMANDS = {
    "dsdvd": "dsdvd.daemon.main",
    "dsdvctl": "dsdvd.ctl.main",
    "dsdvd-host": "dsdvd.host.main",
}
_COPIED = {
    "systemd/*.service": "usr/lib/systemd/system",
    "systemd/*.socket": "usr/lib/systemd/system",
    "completions/bash/*": "usr/share/bash-completion/completions",
    "completions/zsh/*": "usr/share/zsh/vendor-completions",
    "completions/fish/*": "usr/share/fish/vendor_completions.d",
    "README.md": DOCS,
    "docs/*.*": f"{DOCS}/docs",
    "docs/images/*": f"{DOCS}/docs/images",
    "configs/*": f"{DOCS}/examples",
    "wireshark/*": f"{DOCS}/examples",
    "debian/p*": "DEBIAN",
}
_RENAMED = {
    **{f"dsdvd-{name}": f"usr/libexec/dsdvd/{name}" for name in RADIO_SCRIPTS},
    "dsdvd.sysusers": "usr/lib/sysusers.d/dsdvd.conf",
    "dsdvd.preset": "usr/lib/systemd/system-preset/80-dsdvd.preset",
    "dsdvd.rules": "usr/lib/udev/rules.d/90-dsdvd.rules",
}
_CYTOSCAPE = "dsdvd/ctl/map/cytoscape"
_SOURCES = {
    "dsdvd/**/*.py": ".",
    "dsdvd/ctl/map/web/*": ".",
    f"{_CYTOSCAPE}/*": ".",
    "systemd/*": "dsdvd",
}
_EVERYTHING = "dsdvd.daemon.service, dsdvd.ctl.top, dsdvd.ctl.sim.command, dsdvd.setup.command"


def build(
    checkout: Path,
    places: Sequence[Path],
    output: Path,
    optional: Collection[str] = (),
    *,
    small: bool = True,
) -> Path:
    """`places` are wheels and folders with the libraries. A wheel of dsdvd there gives its code.

    A package that is installed where it is built need not be `small`, which is slow on a Pi.
    """
    require(**{"dpkg-deb": "dpkg"})
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch, "dsdvd")
        code = dict(_code(checkout, places))
        for name, data in [*code.items(), *_libraries(checkout, places, code, optional)]:
            _put(tree / name, data)
        version = _import(tree, "import dsdvd; print(dsdvd.__version__)")
        _import(tree, f"import {_EVERYTHING}")
        for name, data in _files(checkout, version):
            _put(tree / name, data)
        _describe(tree, checkout, version)
        output.mkdir(parents=True, exist_ok=True)
        package = output.resolve() / f"dsdvd_{version}_all.deb"
        packing = ("-Zxz",) if small else ("-Zgzip", "-z1")
        execute("dpkg-deb", "--root-owner-group", *packing, "--build", tree, package)
    return package


def _put(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    path.chmod(0o755 if data.startswith(b"#!/") and not path.suffix else 0o644)


def _import(tree: Path, code: str) -> str:
    """With nothing but the standard library beside the package's own files."""
    path = [str(tree / HOME), str(tree / HOME / "fallback")]
    return execute(sys.executable, "-ISB", "-c", f"import sys; sys.path += {path}; {code}").strip()


def _code(checkout: Path, places: Sequence[Path]) -> Iterator[tuple[str, bytes]]:
    files: list[tuple[PurePath, bytes]] = []
    if wheels := [place for place in places if place.match("dsdvd-*.whl")]:
        if (own := libraries.find("dsdvd", wheels)) is None:
            raise CommandError(f"{wheels[0]} is an invalid wheel")
        files += libraries.contents(own)
    else:
        for pattern, within in _SOURCES.items():
            for path in checkout.glob(pattern):
                files.append((within / path.relative_to(checkout), path.read_bytes()))
    for file, data in files:
        if file.parts[0] == "dsdvd" and file.parts[1] != "lab":  # That needs a checkout.
            yield f"{HOME}/{file}", data


def _libraries(
    checkout: Path, places: Sequence[Path], code: Mapping[str, bytes], optional: Collection[str]
) -> Iterator[tuple[str, bytes]]:
    notice = (checkout / "LICENSE").read_text()
    notice += f"\nThese libraries are in /{HOME}, with their licences in /{DOCS}/licences:\n\n"
    for name, requirement in libraries.requirements(checkout).items():
        if (library := libraries.find(name, places)) is None:
            if name in optional:
                continue
            raise CommandError(f"there is no wheel of {requirement}")
        home = f"{HOME}/fallback" if name == "msgpack" else HOME
        files = list(libraries.contents(library))
        licences = [(file, data) for file, data in files if libraries.is_licence(file)]
        if not licences:
            raise CommandError(
                f"{name} {library.version} comes with no licence, so cannot be carried"
            )
        yield from ((f"{home}/{file}", data) for file, data in files)
        yield from ((f"{DOCS}/licences/{name}/{file.name}", data) for file, data in licences)
        notice += f"  {name} {library.version}\n"
    if origin := code.get(f"{HOME}/{_CYTOSCAPE}/ORIGIN"):  # A wheel of 1.0.0 has no map.
        yield f"{DOCS}/licences/cytoscape/LICENSE", code[f"{HOME}/{_CYTOSCAPE}/LICENSE"]
        notice += f"  {origin.decode().splitlines()[0]}\n"
    yield f"{DOCS}/copyright", notice.encode()


def _files(checkout: Path, version: str) -> Iterator[tuple[str, bytes]]:
    for pattern, folder in _COPIED.items():
        yield from ((f"{folder}/{path.name}", path.read_bytes()) for path in checkout.glob(pattern))
    yield from ((to, (checkout / "systemd" / name).read_bytes()) for name, to in _RENAMED.items())
    for command, module in _COMMANDS.items():
        launcher = (checkout / "debian/launcher").read_text().format(module=module)
        yield f"usr/bin/{command}", launcher.encode()
    for page in checkout.glob("man/*"):
        yield f"usr/share/man/man{page.suffix[1:]}/{page.name}.gz", _gzip(page.read_bytes())
    entry = f"dsdvd ({version}) unstable; urgency=medium\n\n  * Release {version}.\n\n"
    signature = f" -- {_MAINTAINER}  {email.utils.formatdate(localtime=True)}\n"
    yield f"{DOCS}/changelog.gz", _gzip((entry + signature).encode())


def _gzip(data: bytes) -> bytes:
    return gzip.compress(data, 9, mtime=0)


def _describe(tree: Path, checkout: Path, version: str) -> None:
    files = sorted(path for path in tree.glob("usr/**/*") if path.is_file())
    size = sum(path.stat().st_size // 1024 + 1 for path in files)
    control = (checkout / "debian/control").read_text()
    control = control.format(version=version, size=size, maintainer=_MAINTAINER)
    _put(tree / "DEBIAN/control", control.encode())
    sums = (f"{hashlib.md5(f.read_bytes()).hexdigest()}  {f.relative_to(tree)}\n" for f in files)
    _put(tree / "DEBIAN/md5sums", "".join(sums).encode())


def directory(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a directory")
    return Path(text).resolve()


def main(checkout: Path) -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/build-deb",
        description="Build dsdvd_VERSION_all.deb, for any Pi or Debian host.",
    )
    add = parser.add_argument
    add("--wheels", type=directory, metavar="DIR", help="take the libraries from here, offline")
    add("--output", type=Path, default=checkout / "dist", metavar="DIR", help="default: dist")
    options = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            if options.wheels:
                wheels = sorted(options.wheels.glob("*.whl"))
            else:
                wheels = libraries.download(checkout, Path(scratch))
            say(os.path.relpath(build(checkout, wheels, options.output)))
    except (CommandError, OSError) as error:
        say(f"build-deb: {error}", error=True)
        return 1
    return 0
