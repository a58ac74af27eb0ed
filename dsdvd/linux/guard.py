"""A dead man's switch. Qdiscs and filters outlive a process, so a shell stands by to remove ours.

It acts when its input ends, as the daemon has died, or falls silent, as the daemon is stuck.
"""

import os
import shutil
import socket
import struct
import subprocess

_RECEIVE_TIMEOUT = 20  # The form of SO_RCVTIMEO that every kernel has.
# A service manager signals all of a dying service's processes.
_SCRIPT = 'trap "" HUP INT TERM USR2; while read -r _; do :; done; exec "$@"'


class Guard:
    def __init__(self, removal: str, silence: int) -> None:
        """`removal` has tc's arguments. Raises FileNotFoundError if there is no tc."""
        tc = shutil.which("tc", path=f"/usr/sbin:/sbin:{os.environ.get('PATH', os.defpath)}")
        if tc is None:
            raise FileNotFoundError("tc")
        self._line, theirs = socket.socketpair()
        with theirs:
            theirs.setsockopt(socket.SOL_SOCKET, _RECEIVE_TIMEOUT, struct.pack("ll", silence, 0))
            self._process = subprocess.Popen(
                ("/bin/sh", "-c", _SCRIPT, "guard", tc, *removal.split()),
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
