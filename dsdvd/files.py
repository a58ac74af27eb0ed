"""Replacing a file in one step, so that a reader or a power cut finds the old one or the new."""

import os
import shutil
from contextlib import suppress
from pathlib import Path


def wipe_file(path: Path, most: int) -> None:
    """A file system keeps the bytes of a file that is only deleted. Flash may even so."""
    with path.open("r+b") as file:
        file.write(bytes(min(path.stat().st_size, most)))
        file.flush()
        os.fsync(file.fileno())
    path.unlink()


def replace_file(
    path: Path,
    data: bytes,
    *,
    mode: int | None = None,
    owner: str | None = None,
    durable: bool = True,
) -> None:
    """Raises OSError, and then leaves no draft behind.

    Without `mode` the umask decides. Unless `durable`, it does not wait for the disk.
    """
    # Hidden, since dnsmasq and systemd read all else in their folders.
    draft = path.with_name(f".{path.name}.new")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    try:
        draft.unlink(missing_ok=True)
        with open(os.open(draft, flags, 0o666 if mode is None else mode), "wb") as file:
            if mode is not None:
                os.fchmod(file.fileno(), mode)
            if owner:
                shutil.chown(draft, owner)
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    if durable:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
