"""A dead man's switch. A qdisc outlives its process, so a shell stands by to remove ours.

It acts when its input ends, as the daemon has died, or falls silent, as the daemon is stuck.
"""

import os
import shutil
import socket
import struct
import subprocess

from dsdvd.daemon.shaping.root import MAJOR
from dsdvd.daemon.tasks import TaskError

_SILENCE = 5
_RECEIVE_TIMEOUT = 20  # The form of SO_RCVTIMEO that every kernel has.
# A service manager signals all of a dying service's processes.
_SCRIPT = 'trap "" HUP INT TERM USR2; while read -r _; do :; done; exec "$@"'


class Guard:
    def __init__(self, interface: str) -> None:
        tc = shutil.which("tc", path=f"/usr/sbin:/sbin:{os.environ.get('PATH', os.defpath)}")
        if tc is None:
            cause = "tc is missing, which would lift the limit after a crash"
            raise TaskError(cause, "install iproute2, or set shaping = false", "shaping_off")
        removal = (tc, "qdisc", "del", "dev", interface, "root", "handle", f"{MAJOR:x}:")
        self._line, theirs = socket.socketpair()
        with theirs:
            theirs.setsockopt(socket.SOL_SOCKET, _RECEIVE_TIMEOUT, struct.pack("ll", _SILENCE, 0))
            self._process = subprocess.Popen(
                ("/bin/sh", "-c", _SCRIPT, "guard", *removal),
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def reassure(self) -> bool:
        """Whether it is still there."""
        try:
            return bool(self._line.send(b"\n", socket.MSG_DONTWAIT))
        except OSError:
            return False

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._line.close()
