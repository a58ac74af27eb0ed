"""What the daemon needs to know of its own process, and its line to systemd."""

import os
import socket
from contextlib import suppress
from pathlib import Path

RELOAD_SOCKET = Path("/run/dsdvd-host/reload")
DEVICE_LEASES = RELOAD_SOCKET.with_name("leases")  # That service writes it, in dnsmasq's format.

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
_SO_NETNS_COOKIE = 71


def missing_capabilities() -> list[str]:
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return []  # The first privileged call will tell.
    effective = int(status.partition("CapEff:")[2].split()[0], 16)
    return [name for name, bit in _CAPABILITIES.items() if not effective >> bit & 1]


def boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


def network_identity() -> str:
    """Differs after a reboot or in another namespace: whenever the sysctls have started afresh."""
    namespace = ""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as sock:
        namespace = sock.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8).hex()
    return f"{boot_id()}/{namespace}"


def claim(name: str) -> socket.socket:
    """A lock on this name in this network namespace, which no crash can leave behind."""
    sock = socket.socket(socket.AF_UNIX)
    try:
        sock.bind(f"\0{name}")
    except OSError:
        sock.close()
        raise
    return sock


def notify(*assignments: str) -> None:
    """sd_notify(3); does nothing outside systemd."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with suppress(OSError), socket.socket(socket.AF_UNIX, kind) as sock:
            address = "\0" + path[1:] if path.startswith("@") else path
            sock.sendto("\n".join(assignments).encode(), address)


def announce_reload() -> None:
    """Has dsdvd-host, if it runs, read the config that has just come into force."""
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    with suppress(OSError), socket.socket(socket.AF_UNIX, kind) as sock:
        sock.sendto(b"reload", str(RELOAD_SOCKET))


def watchdog_timeout() -> float | None:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return (int(microseconds) / 1e6 or None) if ours and microseconds.isdecimal() else None


def is_journal(fd: int) -> bool:
    status = os.fstat(fd)
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
