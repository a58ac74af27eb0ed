"""Claiming the control socket's path: replace a stale socket, never a live one."""

import contextlib
import errno
import fcntl
import os
import socket
import stat
import time
from collections.abc import Iterator
from pathlib import Path


class Listener:
    """A listening socket that only the daemon's user and group can connect to.

    Raises OSError, with EADDRINUSE if something already listens there.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            with _turn(path.parent):
                _remove_stale(path)
                self.socket.bind(str(path))
                # Nobody can connect before listen(), so the umask's mode is never exposed.
                path.chmod(0o660)
                self.socket.listen()
            self._identity = path.stat()
        except OSError:
            self.socket.close()
            raise

    def unlink(self) -> None:
        with contextlib.suppress(OSError):
            if os.path.samestat(self.path.stat(), self._identity):
                self.path.unlink()


@contextlib.contextmanager
def _turn(directory: Path) -> Iterator[None]:
    """Keep two starting daemons from both finding the same socket stale.

    Any user who can read the directory can hold this lock, so it is not waited on for long.
    """
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        for _ in range(20):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.025)
        yield
    finally:
        os.close(descriptor)


def _remove_stale(path: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise OSError(errno.EEXIST, "a file that is not a socket is in the way")
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as probe:
        probe.setblocking(False)
        outcome = probe.connect_ex(str(path))
    if outcome == errno.ECONNREFUSED:
        path.unlink()
    elif outcome in (0, errno.EAGAIN):  # A full backlog still means that somebody listens.
        raise OSError(errno.EADDRINUSE, "something already listens there")
    elif outcome != errno.ENOENT:
        raise OSError(outcome, os.strerror(outcome))
