"""A login on another node by the owner's own SSH: their user, config, keys and agent."""

import contextlib
import getpass
import os
import pwd
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dsdvd.client.control import CommandError

_LOST = 255
_OPTIONS = ("ConnectTimeout=30", "ServerAliveInterval=10", "ServerAliveCountMax=6", "RequestTTY=no")


class LostError(CommandError):
    """The node cannot be reached just now."""


class RefusedError(CommandError):
    """Its sshd answered, and would not let us in."""


@dataclass(frozen=True)
class Login:
    address: str
    user: str | None
    owner: pwd.struct_passwd
    folder: Path

    def run(self, script: str, data: bytes = b"") -> str:
        """All share one connection, so that a password is asked for once."""
        shared = ("ControlMaster=auto", "ControlPersist=120", f"ControlPath={self.folder}/ssh")
        return self._ssh(shared, f"sh -c {shlex.quote(script)}", data)

    def run_as_root(self, script: str) -> str:
        who = self.run(
            "[ $(id -u) = 0 ] && echo root || { sudo -n true && echo sudo; } || echo ask"
        )
        if who.endswith("root"):
            return self.run(script)
        if who.endswith("sudo"):
            return self.run(f"sudo -n {script}")
        if not sys.stdin or not sys.stdin.isatty():
            raise CommandError("sudo wants a password there: run this in a terminal")
        password = getpass.getpass(f"Password for sudo on {self.address}: ")
        return self.run(f"sudo -S -p '' {script}", f"{password}\n".encode())

    def knock(self) -> None:
        """Raises unless a new connection reaches its sshd. An open one would prove less."""
        with contextlib.suppress(RefusedError):
            self._ssh(("ControlPath=none", "BatchMode=yes"), "true")

    def close(self) -> None:
        with contextlib.suppress(CommandError):
            self._ssh((f"ControlPath={self.folder}/ssh",), None)

    def _ssh(self, options: tuple[str, ...], command: str | None, data: bytes = b"") -> str:
        words = ["ssh", *(f"-o{option}" for option in (*options, *_OPTIONS))]
        words += ["-l", self.user] if self.user else []
        words += ["--", self.address, command] if command else ["-Oexit", self.address]
        owner = self.owner
        names = {"HOME": owner.pw_dir, "USER": owner.pw_name, "LOGNAME": owner.pw_name}
        done = subprocess.run(
            words,
            input=data,
            capture_output=True,
            cwd="/",
            env=os.environ | names | _agent(),
            user=owner.pw_uid,
            group=owner.pw_gid,
            extra_groups=os.getgrouplist(owner.pw_name, owner.pw_gid),
        )
        if not done.returncode:
            return done.stdout.decode(errors="replace").strip()
        said = done.stderr.decode(errors="replace").strip()
        cause = said.splitlines()[-1] if said else f"ssh gave status {done.returncode}"
        if done.returncode != _LOST:
            raise CommandError(cause)
        if "Permission denied" in said or "Host key verification failed" in said:
            target = f"{self.user}@{self.address}" if self.user else self.address
            raise RefusedError(f"{cause.rstrip('.')}; `ssh {target}` must work for {owner.pw_name}")
        raise LostError(cause)


@contextlib.contextmanager
def login(address: str, user: str | None) -> Iterator[Login]:
    owner = pwd.getpwuid(int(os.environ.get("SUDO_UID", os.getuid())))
    with tempfile.TemporaryDirectory(prefix="dsdvd-") as folder:
        os.chown(folder, owner.pw_uid, owner.pw_gid)
        with contextlib.closing(Login(address, user, owner, Path(folder))) as made:
            yield made


def _agent() -> dict[str, str]:
    """sudo drops the variable, but has it itself. ssh runs as the user whose agent that is."""
    pid, name = os.getppid(), "SSH_AUTH_SOCK"
    with contextlib.suppress(OSError):
        while name not in os.environ and Path(f"/proc/{pid}/comm").read_text() == "sudo\n":
            for entry in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
                if entry.startswith(f"{name}=".encode()):
                    return {name: os.fsdecode(entry.partition(b"=")[2])}
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    return {}
