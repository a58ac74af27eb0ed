"""Namespaces that have no name on the host and end with the process that made them.

They are held only by file descriptors. Every program runs in one PID namespace whose first
process waits on a pipe from us, so the kernel ends them all however we die. A namespace is only
ever entered by a throwaway thread, so the caller's own thread cannot be left inside one.
"""

import contextlib
import ctypes
import getpass
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_FS, _MOUNT, _USER, _PID, _NET = 0x200, 0x20000, 0x10000000, 0x20000000, 0x40000000
_UTS = 0x4000000
_CAP_SYS_ADMIN = 21
_SEARCH_PATH = os.pathsep.join(
    [str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"]
)
# Mounting /proc can be refused inside a container; the host's serves almost as well.
_INIT = 'mount -t proc proc /proc 2>/dev/null; echo up; cat; rm -rf -- "$0"'

_libc = ctypes.CDLL(None, use_errno=True)


class LabError(RuntimeError):
    """The lab could not do what was asked. The message says why."""


def find_program(name: str | Path) -> str:
    """Look beside this Python, on PATH and in the sbin directories."""
    if found := shutil.which(name, path=_SEARCH_PATH):
        return os.path.abspath(found)
    raise LabError(f"{name} is not installed; scripts/setup installs what the lab needs")


def become_root() -> None:
    """Enter a user namespace, unless already privileged. Call it before starting any thread."""
    status = Path("/proc/self/status").read_text()
    if int(status.partition("CapEff:")[2].split()[0], 16) >> _CAP_SYS_ADMIN & 1:
        return
    uid, gid = os.geteuid(), os.getegid()
    with contextlib.suppress(KeyError, OSError):  # or tools would take root's files for ours
        os.environ.setdefault("LOGNAME", getpass.getuser())
    try:
        _check(_libc.unshare(_USER))
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {uid} 1")
        Path("/proc/self/gid_map").write_text(f"0 {gid} 1")
    except OSError as error:
        raise LabError(
            f"cannot make a user namespace ({error.strerror}); run this with sudo"
        ) from None


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def _in_thread(function: Callable[[], T]) -> T:
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future.result()


class Sandbox:
    """The PID namespace and scratch directory that one lab's network namespaces share."""

    def __init__(self) -> None:
        become_root()
        command = [find_program("unshare"), "--mount", "--net", "sh", "-c", _INIT]
        self.directory = Path(tempfile.mkdtemp(prefix="dsdvd-lab-"))
        self.processes: list[subprocess.Popen[Any]] = []
        self.closed = False
        self._descriptors: list[int] = []

        def start() -> subprocess.Popen[bytes]:
            _check(_libc.unshare(_PID))
            pipe = subprocess.PIPE
            return subprocess.Popen(
                [*command, self.directory], stdin=pipe, stdout=pipe, process_group=0
            )

        try:
            self._init = _in_thread(start)
            assert self._init.stdout
            if not self._init.stdout.readline():
                raise OSError(0, "unshare failed")
        except OSError as error:
            shutil.rmtree(self.directory)
            raise LabError(
                f"cannot make namespaces ({error.strerror}); run this with sudo, "
                "and outside any unprivileged container"
            ) from None
        self.pids = self.hold(f"/proc/{self._init.pid}/ns/pid")
        self.mounts = self.hold(f"/proc/{self._init.pid}/ns/mnt")

    def hold(self, path: str, directory: int | None = None) -> int:
        descriptor = os.open(path, os.O_RDONLY, dir_fd=directory)
        self._descriptors.append(descriptor)
        return descriptor

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        self._init.kill()
        # The first process cannot finish dying until the others have been reaped.
        for process in self.processes:
            process.wait()
        self._init.communicate()
        while self._descriptors:
            os.close(self._descriptors.pop())
        shutil.rmtree(self.directory, ignore_errors=True)


class Namespace:
    """A network namespace. Programs in it also see their own host name, /sys and /run."""

    def __init__(self, sandbox: Sandbox, host_name: str = "lab") -> None:
        self._sandbox = sandbox
        name = host_name.encode()[:64]

        def create() -> tuple[int, ...]:
            own = os.open("/proc/thread-self/ns", os.O_RDONLY)
            try:
                _check(_libc.unshare(_FS))
                _check(_libc.setns(sandbox.mounts, _MOUNT))
                _check(_libc.unshare(_MOUNT | _NET | _UTS))
                _check(_libc.sethostname(name, len(name)))
                _check(_libc.mount(b"tmpfs", b"/run", b"tmpfs", 0, b"mode=755"))
                _libc.mount(b"sysfs", b"/sys", b"sysfs", 0, None)  # may be refused, like /proc
                return tuple(sandbox.hold(kind, own) for kind in ("net", "mnt", "uts"))
            finally:
                os.close(own)

        self.descriptor, self._mounts, self._names = _in_thread(create)

    def call(self, function: Callable[[], T]) -> T:
        """Run `function` in this network namespace. Sockets that it opens stay there."""
        if self._sandbox.closed:
            raise LabError("this lab has been closed")

        def enter() -> T:
            _check(_libc.setns(self.descriptor, _NET))
            return function()

        return _in_thread(enter)

    def spawn(self, *command: object, **options: Any) -> subprocess.Popen[Any]:
        """Start a program that ends with the lab. `options` are those of Popen."""
        words = [find_program(str(command[0])), *map(str, command[1:])]
        defaults: dict[str, Any] = {
            "stdin": subprocess.DEVNULL,
            "process_group": 0,  # Ctrl-C is for us, not for the daemons
            "cwd": self._sandbox.directory,
            "env": {**os.environ, "PATH": _SEARCH_PATH},
        }

        def start() -> subprocess.Popen[Any]:
            _check(_libc.unshare(_FS))
            _check(_libc.setns(self._mounts, _MOUNT))
            _check(_libc.setns(self._names, _UTS))
            _check(_libc.setns(self._sandbox.pids, _PID))
            process: subprocess.Popen[Any] = subprocess.Popen(words, **defaults | options)
            self._sandbox.processes.append(process)
            return process

        return self.call(start)

    def run(
        self,
        *command: object,
        input: str = "",
        check: bool = True,
        timeout: float = 60.0,
        **options: Any,
    ) -> subprocess.CompletedProcess[str]:
        """Run a program to its end, and capture what it prints."""
        pipe = subprocess.PIPE
        with self.spawn(
            *command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, **options
        ) as process:
            try:
                out, err = process.communicate(input, timeout)
            finally:
                process.kill()
        self._sandbox.processes.remove(process)
        if check and process.returncode:
            words = " ".join(map(str, command))
            raise LabError(f"{words} exited with {process.returncode}: {(err or out).strip()}")
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)

    def ip(self, *lines: str, **options: Any) -> str:
        """Run `ip` commands, one per argument, such as "link set wlan0 down"."""
        return self.run("ip", "-batch", "-", input="\n".join(lines) + "\n", **options).stdout

    def sysctl(self, name: str) -> str:
        """Read a setting such as "net.ipv4.ip_forward"."""
        return self.call(_sysctl_path(name).read_text).strip()

    def set_sysctls(self, values: dict[str, int]) -> None:
        self.call(lambda: [_sysctl_path(k).write_text(str(v)) for k, v in values.items()])


def _sysctl_path(name: str) -> Path:
    if not name.startswith("net."):
        raise LabError(f"{name} belongs to the whole machine, not to a network namespace")
    return Path("/proc/sys", *name.split("."))
