"""Lab nodes with real dpkg, sudo and sshd, and small packages that link to the real code.

The whole package takes seconds to compile at each install. tests/install and the guest use that.
"""

import subprocess
import sysconfig
from pathlib import Path

from dsdvd.lab import Daemon, wait_for
from tests import debian, released
from tests.install.packages import CHECKOUT

CONFIG = 'interfaces = ["wlan0"]\nhello_interval = 0.5\nhold_time = 5\n'
RESTART = "[ ! -d /run/systemd/system ] || systemctl restart dsdvd.service || true"
_INSTALL = """
rm -rf /var/lib/dpkg /etc/dsdvd /usr/share/dsdvd /var/lib/dsdvd*
mkdir -p /var/lib/dpkg /run/dsdvd /run/code
for pair in "checkout $1" "released $2" "libraries $3"; do
    mkdir "/run/code/${pair%% *}"; mount --bind "${pair#* }" "/run/code/${pair%% *}"
done
id dsdvd || useradd --system dsdvd
dpkg --install "$4"
"""
_EQUIP = """
rm -rf /etc/ssh/ssh_config.d
mkdir -p /etc/dsdvd /run/sshd /run/systemd/system
cp "$1" /usr/bin/systemctl
id sshd || useradd --system sshd
useradd --create-home --home-dir /var/owner --password '*' owner
echo 'owner ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers
echo "127.0.0.1 localhost $(hostname)" >/etc/hosts
ssh-keygen -q -t ed25519 -N '' -f /run/host_key
install -d -o owner /var/owner/.ssh
install -o owner "$2.pub" /var/owner/.ssh/authorized_keys
install -o owner -m 600 "$2" /var/owner/key
echo StrictHostKeyChecking accept-new >/var/owner/.ssh/config
"""


def package(folder, version, code="checkout", daemon="", **scripts):
    """`daemon` is Python that runs before the daemon does."""
    tree, launcher = folder / f"tree-{version}", (CHECKOUT / "debian/launcher").read_text()
    control = (CHECKOUT / "debian/control").read_text().replace("Depends:", "Enhances:")
    files = {
        "DEBIAN/control": control.format(version=version, maintainer="Nobody", size=100),
        "DEBIAN/md5sums": f"{'0' * 32}  usr/bin/dsdvd\n",
        "usr/bin/dsdvctl": launcher.format(module="dsdvd.ctl.main"),
        "usr/bin/dsdvd": launcher.format(module="dsdvd.daemon.main").replace(
            "\nsys.exit(", f"\n{daemon}\nsys.exit("
        ),
        "usr/lib/systemd/system/dsdvd.service": (CHECKOUT / "systemd/dsdvd.service").read_text(),
    }
    for name, text in ({"postinst": RESTART} | scripts).items():
        files[f"DEBIAN/{name}"] = f"#!/bin/sh\n{text}\n"
    for name, text in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)
        (tree / name).chmod(0o755 if text.startswith("#!") else 0o644)
    (home := tree / "usr/share/dsdvd").mkdir(parents=True)
    (home / "dsdvd").symlink_to(f"/run/code/{code}/dsdvd")
    (home / "fallback").symlink_to("/run/code/libraries")
    build = ["dpkg-deb", "--root-owner-group", "--build", tree, folder / f"{version}.deb"]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    return folder / f"{version}.deb"


def install(node, deb, *trees):
    """By plain dpkg, on a node where systemd does not run."""
    debian.overlay(node, *trees)
    code = (CHECKOUT, released.executable("1.1.0").parents[1], sysconfig.get_path("purelib"))
    node.run("sh", "-ec", _INSTALL, "sh", *code, deb)


def equip(node, deb, key):
    """With a running daemon, and an owner who can log in and use sudo."""
    install(node, deb, debian.unpacked("openssh-client", "openssh-server", "sudo"))
    node.run("sh", "-ec", _EQUIP, "sh", Path(__file__).with_name("systemctl"), key)
    node.run("tee", "/etc/dsdvd/dsdvd.toml", input=CONFIG)
    node.run("sh", "-c", RESTART)
    options = ["-De", "-f/dev/null", "-h/run/host_key", "-oPidFile=none"]
    sshd = Daemon(node, node.directory, ["env", "/usr/sbin/sshd", *options])
    wait_for(lambda: "listening" in sshd.log(), "sshd")


def as_owner(*command):
    """Their key is only in their agent, whose address sudo does not pass on."""
    login = ["setpriv", "--reuid=owner", "--regid=owner", "--init-groups", "--reset-env"]
    return [*login, "ssh-agent", "sh", "-c", 'ssh-add -q ~/key && exec "$@"', "sh", *command]


def sh(node, script):
    return node.run("sh", "-c", script, check=False).stdout.strip()


def version(node):
    return sh(node, "dpkg-query --show --showformat '${db:Status-Abbrev}${Version}' dsdvd")


def power_cycle(node):
    """All that the upgrade had running or in /run is gone, and the units start again."""
    node.run(
        "bash",
        "-c",
        "for pid in $(cat /run/upgrade.pid /run/daemon.pid); do "
        "  kill -KILL $(ps -o pid= --sid $pid); "
        "done; "
        "rm -rf /run/dsdvd-upgrade /run/systemd/system.control /run/*.pid /run/hang*; "
        f"{RESTART}; systemctl start dsdvd-upgrade.service",
    )
