"""Upgrading another node: send it the package and the kit, start that, and watch."""

import contextlib
import io
import shlex
import tarfile
import time
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.setup.host import say
from dsdvd.upgrade import job, package, progress
from dsdvd.upgrade.progress import Progress
from dsdvd.upgrade.ssh import Login, LostError

INDENT = "  "
_PAUSE = 2.0
_TRIES = 4


def parcel(deb: Path) -> bytes:
    """To be made before this node's own upgrade replaces the code in it."""
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for path, content in ((job.KIT, job.kit()), (job.NEW, deb.read_bytes())):
            member = tarfile.TarInfo(path.name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def has(login: Login, fingerprint: str) -> bool:
    """An upgrade that an earlier run left under way is first seen to its end."""
    for _ in range(_TRIES - 1):  # Routes may still be settling after the last node.
        with contextlib.suppress(LostError):
            login.run("true")
            break
        time.sleep(_PAUSE)
    if (earlier := _progress(login)) and not earlier.ended:
        say(f"{INDENT}An earlier upgrade is under way.")
        _follow(login)
    return login.run(package.FINGERPRINT).endswith(fingerprint)


def upgrade(login: Login, data: bytes, patience: float) -> None:
    say(f"{INDENT}Sending {len(data) / 1e6:.1f} MB.")
    made = login.run('folder=$(mktemp -d) && tar -xmf - -C "$folder" && echo "$folder"', data)
    folder = Path(made.rpartition("\n")[2])
    kit, deb, confirm = (folder / name for name in (job.KIT.name, job.NEW.name, "confirmed"))
    try:
        words = (*job.PYTHON, kit, "start", deb, patience, confirm)
        login.run_as_root(shlex.join(map(str, words)))
        _follow(login)
    except CommandError:
        _tidy(login, kit, deb, confirm)
        raise
    _tidy(login, kit, deb, confirm)


def _tidy(login: Login, *files: Path) -> None:
    with contextlib.suppress(CommandError):
        folder = shlex.quote(str(files[0].parent))
        login.run(f"rm -f -- {shlex.join(map(str, files))}; rmdir -- {folder}")


def _progress(login: Login) -> Progress | None:
    return Progress.parse(login.run(f"cat {progress.FILE} 2>/dev/null || true"))


def _follow(login: Login) -> None:
    lost = False

    def look() -> Progress | None:
        nonlocal lost
        try:
            found = _progress(login)
            if found and found.confirm:
                login.knock()
                login.run(f"touch -- {shlex.quote(found.confirm)}")
        except LostError as error:
            if not lost:
                say(f"{INDENT}No answer ({error}). It goes back by itself if that lasts.")
            lost = True
            return None
        lost = False
        return found

    if failure := progress.follow(look, _PAUSE, INDENT):
        raise CommandError(failure)
