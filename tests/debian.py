"""Debian's own packages, seen by one lab node and never installed on the machine.

Installing a firewall or Docker would start it there.
"""

import fcntl
import shutil
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(__file__).parents[1] / "build" / "debian"
_OVERLAID = ("usr", "etc", "var")
_POLKIT = "usr/share/polkit-1/actions/org.fedoraproject.FirewallD1"
# What the packages' own scripts would copy into place: (pattern, place).
_FIRST_CONFIGS = [
    ("usr/share/ufw/iptables/*.rules", "etc/ufw"),
    ("usr/share/ufw/ufw.conf", "etc/ufw"),
    (f"{_POLKIT}.server.policy.choice", f"{_POLKIT}.policy"),
]


def unpacked(*packages: str) -> Path:
    """A tree with these packages, and those of their dependencies that the machine lacks."""
    tree = CACHE / "+".join(sorted(packages))
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(f"{tree}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Other test workers may want the same.
        if not tree.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                _download(packages, scratch)
                _unpack(Path(scratch), Path(scratch, "draft")).rename(tree)
    return tree


def overlay(node, *trees: Path) -> None:
    """Add the trees to this node's /usr, /etc and /var. What it writes there ends with it.

    Call it once for a node. `node.run` looks for programs on the machine, so give it such a
    program as `node.run("env", "ufw", "status")`.
    """
    for top in _OVERLAID:
        lower = ":".join([*(str(tree / top) for tree in trees), f"/{top}"])
        upper, work = f"/run/overlay/{top}/upper", f"/run/overlay/{top}/work"
        node.run("mkdir", "-p", upper, work)
        options = f"lowerdir={lower},upperdir={upper},workdir={work}"
        node.run("mount", "-t", "overlay", "-o", options, "overlay", f"/{top}")


def _run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, f"{command} failed (try apt-get update): {result.stderr}"
    return result.stdout


def _download(packages, directory):
    plan = _run("apt-get", "--simulate", "--no-install-recommends", "install", *packages)
    missing = {line.split()[1] for line in plan.splitlines() if line.startswith("Inst ")}
    _run("apt-get", "download", *sorted({*packages, *missing}), cwd=directory)


def _unpack(downloads, tree):
    for top in _OVERLAID:
        (tree / top).mkdir(parents=True)
    for archive in downloads.glob("*.deb"):
        _run("dpkg-deb", "--extract", archive, tree)
    for name in ("bin", "sbin", "lib"):  # On the machine these are links into /usr.
        if (tree / name).is_dir():
            _run("cp", "--archive", tree / name, tree / "usr")
            shutil.rmtree(tree / name)
    for pattern, place in _FIRST_CONFIGS:
        for file in tree.glob(pattern):
            shutil.copy(file, tree / place)
    return tree
