"""Build and cache the Debian images that the guest boots."""

import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple


class System(NamedTuple):
    suite: str
    architecture: str
    kernel: str
    qemu: str


X86, ARM = "qemu-system-x86_64", "qemu-system-arm -M virt,highmem=off -cpu cortex-a15"
SYSTEMS = {
    "bookworm": System("bookworm", "amd64", "linux-image-amd64", X86),
    "trixie": System("trixie", "amd64", "linux-image-amd64", X86),
    "arm": System("bookworm", "armhf", "linux-image-armmp", ARM),
}
# What a node needs of Raspberry Pi OS Lite, with no compiler and none of dsdvd's libraries.
PACKAGES = """
    initramfs-tools systemd-sysv libpam-systemd udev dbus kmod procps dosfstools python3
    network-manager wpasupplicant iw rfkill wireless-regdb iproute2 iputils-ping
    dnsmasq-base nftables sudo openssh-server openssh-client
""".split()  # noqa: SIM905
# For the steps that are too slow on ARM. Release 1.0.0's installer needs the venv.
X86_PACKAGES = ["man-db", "netplan.io", "python3-venv", "tmux"]

# A small initramfs and no periodic jobs, since every instruction is emulated.
PREPARE = """
mkdir -p "$1/etc/initramfs-tools/conf.d"
echo MODULES=list > "$1/etc/initramfs-tools/conf.d/small"
"""
CUSTOMIZE = """
printf '%s\\n' virtio_pci virtio_blk ext4 >> "$1/etc/initramfs-tools/modules"
chroot "$1" update-initramfs -u
chroot "$1" systemctl mask apt-daily.timer apt-daily-upgrade.timer man-db.timer fstrim.timer \
    e2scrub_all.timer e2scrub_reap.service dpkg-db-backup.timer serial-getty@.service getty.target
echo guest > "$1/etc/hostname"
printf '127.0.0.1 localhost guest\\n' > "$1/etc/hosts"
rm -f "$1/etc/resolv.conf"
printf '%s\\n' '/dev/vda / ext4 defaults 0 0' 'share /share 9p ro,trans=virtio,msize=512000 0 0' \
    '/var/card.img /boot/firmware vfat loop 0 0' > "$1/etc/fstab"
mkdir "$1/share" "$1/boot/firmware"
chroot "$1" mkfs.vfat -C /var/card.img 4096
printf '%s\\n' virtio_console mac80211_hwsim > "$1/etc/modules-load.d/guest.conf"
echo options mac80211_hwsim radios=4 > "$1/etc/modprobe.d/guest.conf"
printf '%s\\n' [keyfile] 'unmanaged-devices=interface-name:wlan1,wlan2,wlan3' \
    > "$1/etc/NetworkManager/conf.d/peers.conf"
printf '%s\\n' [Service] 'ExecStart=python3 /share/agent.py' Restart=always RestartSec=1 \
    [Install] WantedBy=multi-user.target > "$1/etc/systemd/system/agent.service"
chroot "$1" systemctl enable agent
ln -s /share/iw "$1/usr/local/sbin/iw"
"""
# A user namespace has a binfmt_misc of its own (Linux 6.7), so the machine's stays as it is.
EMULATE_ARM = """
mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
cat /usr/lib/binfmt.d/qemu-arm.conf > /proc/sys/fs/binfmt_misc/register
exec "$@" --mode=unshare --skip=check/qemu
"""


def cache_directory():
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dsdvd" / "guest"


def debian_mirror():
    """The Debian archive that this machine's apt uses, or None for mmdebstrap's default."""
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    mirrors = subprocess.run(query, capture_output=True, text=True).stdout.split()
    return mirrors[0] if mirrors else None


def apt_proxy_options():
    query = ["apt-config", "shell", "http", "Acquire::http::Proxy"]
    query += ["https", "Acquire::https::Proxy"]
    settings = shlex.split(subprocess.run(query, capture_output=True, text=True).stdout)
    pairs = (setting.split("=", 1) for setting in settings)
    return [f'--aptopt=Acquire::{scheme}::Proxy "{proxy}"' for scheme, proxy in pairs]


def run_emulating_arm(command):
    wait = 'echo; read -r _; exec sh -ec "$@"'
    command = ["unshare", "--user", "--mount", "sh", "-c", wait, "sh", EMULATE_ARM, "sh", *command]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as build:
        build.stdout.readline()
        for name in ("uid_map", "gid_map"):
            Path(f"/proc/{build.pid}/{name}").write_text("0 0 65536")
        build.communicate(b"\n")
    if build.returncode:
        raise subprocess.CalledProcessError(build.returncode, "mmdebstrap")


def base_image(system):
    """Return a directory that holds root.img, vmlinuz and initrd.img."""
    native = system.architecture == "amd64"
    packages = [system.kernel, *PACKAGES, *(X86_PACKAGES if native else [])]
    recipe = repr((system.suite, packages, PREPARE, CUSTOMIZE)).encode()
    image = cache_directory() / hashlib.sha256(recipe).hexdigest()[:12]
    if image.exists():
        return image
    print(f"Building the Debian {system.suite} image in {image} (once; minutes)", flush=True)
    image.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=image.parent) as scratch:
        root, built = Path(scratch, "root"), Path(scratch, "built")
        built.mkdir()
        command = ["mmdebstrap", "--variant=apt", f"--architectures={system.architecture}"]
        command += [f"--include={','.join(packages)}", *apt_proxy_options()]
        command += [f"--setup-hook={PREPARE}", f"--customize-hook=set -e{CUSTOMIZE}"]
        command += [system.suite, root, *filter(None, [debian_mirror()])]
        if native:  # Private mounts, so that an interrupted build leaves none behind.
            subprocess.run(["unshare", "--mount", *command], check=True)
        else:
            run_emulating_arm(command)
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(root / name, built / name)
        filesystem = ["-t", "ext4", "-d", root, built / "root.img", "3G"]
        subprocess.run(["mke2fs", "-q", *filesystem], check=True)
        built.rename(image)
    return image
