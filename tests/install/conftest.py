import shlex
import subprocess

import pytest

from tests.install import packages

# The whole root is overlaid, so the upper layer lists every change, and none reaches the machine.
ENTER = """
set -e
mount -t tmpfs layers "$1"
cd "$1"
mkdir upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root
mount -t proc proc root/proc
mount -t sysfs -o ro sysfs root/sys
mount --rbind /dev root/dev
for folder in run tmp opt mnt; do mount -t tmpfs -o mode=755 tmpfs root/$folder; done
mkdir root/mnt/checkout root/mnt/wheels root/mnt/changes
mount --bind -o ro "$2" root/mnt/checkout
mount --bind -o ro "$3" root/mnt/wheels
mount --bind -o ro upper root/mnt/changes
cd root
pivot_root . media
exec sh -c 'umount -l /media; echo ready; exec cat'
"""
PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Sandbox:
    """A throw-away copy of this machine, with no network but wlan0 (a veth) and its far end."""

    def __init__(self, pid):
        self.enter = ["nsenter", "-t", str(pid), "--mount", "--net"]
        self.enter += [f"--pid=/proc/{pid}/ns/pid_for_children", "env", "-i", f"PATH={PATH}"]

    def attempt(self, command):
        return subprocess.run(
            [*self.enter, "bash", "-ec", command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, command):
        done = self.attempt(command)
        assert done.returncode == 0, done.stdout
        return done.stdout.strip()

    def until(self, command):
        self.run(f"timeout 90 bash -c {shlex.quote(f'until {command}; do sleep 0.1; done')}")

    def install(self, options="", wheels="first"):
        source = f"--wheels /mnt/wheels/{wheels}" if wheels else ""
        return self.attempt(f"/mnt/checkout/scripts/install {source} {options}")

    def refuse(self, command, reason):
        done = self.attempt(command)
        assert done.returncode and reason in done.stdout, done.stdout
        assert "Traceback" not in done.stdout
        return done.stdout

    def traces(self):
        """Files named after dsdvd, but for man's own cache of the pages that were read."""
        return self.run("find /mnt/changes /opt -name '*dsdv*' -not -type c -not -path '*/cat8/*'")

    def changes(self):
        return self.run("find /mnt/changes /opt -mindepth 1 -printf '%p %T@\\n'")


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    """The folder that a sandbox sees as /mnt/wheels. Dry runs need only a wheel's name."""
    folder = tmp_path_factory.mktemp("wheels")
    (folder / "unbuilt").mkdir()
    (folder / "unbuilt/dsdvd-1-py3-none-any.whl").touch()
    return folder


@pytest.fixture(scope="session")
def package(wheels):
    """Its path inside a sandbox."""
    return f"/mnt/wheels/package/{packages.build_package(wheels / 'package').name}"


@pytest.fixture
def sandbox(tmp_path, wheels):
    command = ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "sh", "-c", ENTER]
    command += ["sh", tmp_path, packages.CHECKOUT, wheels]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n", "these tests need root and overlayfs"
        box = Sandbox(holder.pid)
        # In case this machine is itself a mesh node.
        assert box.install("--uninstall --purge", wheels=None).returncode == 0
        box.run(
            "ip link set lo up; ip netns add far;"
            "ip link add wlan0 up type veth peer eth0 netns far;"
            "ip address add 10.42.0.1/24 dev wlan0; ip -n far address add 10.42.0.2/24 dev eth0;"
            "ip -n far link set eth0 up; ip -n far link set lo up"
        )
        yield box
