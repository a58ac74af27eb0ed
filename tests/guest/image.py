"""Build and cache the Debian image that the guest boots."""

import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

SUITE, PYTHON = "bookworm", "3.11"
PACKAGES = """
    linux-image-amd64 initramfs-tools systemd-sysv libpam-systemd udev dbus kmod procps
    network-manager wpasupplicant iw rfkill wireless-regdb iproute2 iputils-ping nftables
    python3-venv sudo openssh-server openssh-client tmux man-db
""".split()  # noqa: SIM905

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
: > "$1/etc/resolv.conf"
printf '%s\\n' '/dev/vda / ext4 defaults 0 0' 'share /share 9p ro,trans=virtio,msize=512000 0 0' \
    > "$1/etc/fstab"
mkdir "$1/share"
printf '%s\\n' virtio_console mac80211_hwsim > "$1/etc/modules-load.d/guest.conf"
echo options mac80211_hwsim radios=4 support_p2p_device=0 > "$1/etc/modprobe.d/guest.conf"
printf '%s\\n' [keyfile] 'unmanaged-devices=interface-name:wlan*,except:interface-name:wlan0' \
    > "$1/etc/NetworkManager/conf.d/peers.conf"
printf '%s\\n' [Service] 'ExecStart=python3 /share/agent.py' Restart=always RestartSec=1 \
    [Install] WantedBy=multi-user.target > "$1/etc/systemd/system/agent.service"
chroot "$1" systemctl enable agent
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


def base_image():
    """Return a directory that holds root.img, vmlinuz and initrd.img."""
    recipe = repr((SUITE, PACKAGES, PREPARE, CUSTOMIZE)).encode()
    image = cache_directory() / hashlib.sha256(recipe).hexdigest()[:12]
    if image.exists():
        return image
    print(f"Building the Debian {SUITE} image in {image} (once; several minutes)", flush=True)
    image.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=image.parent) as scratch:
        root, built = Path(scratch, "root"), Path(scratch, "built")
        built.mkdir()
        # Private mounts, so that an interrupted build leaves none behind.
        command = ["unshare", "--mount", "mmdebstrap", "--variant=apt", "--architectures=amd64"]
        command += [f"--include={','.join(PACKAGES)}", *apt_proxy_options()]
        command += [f"--setup-hook={PREPARE}", f"--customize-hook=set -e{CUSTOMIZE}"]
        subprocess.run([*command, SUITE, root, *filter(None, [debian_mirror()])], check=True)
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(root / name, built / name)
        filesystem = ["-t", "ext4", "-d", root, built / "root.img", "3G"]
        subprocess.run(["mke2fs", "-q", *filesystem], check=True)
        built.rename(image)
    return image
