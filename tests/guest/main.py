"""scripts/guest: boot a Debian guest and take it through the life of a mesh node."""

import argparse
import contextlib
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time

from tests import debian, released
from tests.guest import faults, fleet, installing, joining, lifecycle, private, radios, sharing
from tests.guest.image import SYSTEMS, base_image, cache_directory
from tests.guest.machine import Guest
from tests.install import packages

TOOLS = {
    "qemu-system-x86_64": "qemu-system-x86",
    "mmdebstrap": "mmdebstrap",
    "mke2fs": "e2fsprogs",
}
ARM_TOOLS = {"qemu-system-arm": "qemu-system-arm", "qemu-arm-static": "qemu-user-static"}
START = [joining.home_wifi, installing.install_offline]
JOIN = [joining.first_node, joining.leave]
ROUTE = [joining.join, lifecycle.multi_hop, lifecycle.restart]
STEPS = {  # A run that is not named after a system boots bookworm.
    "radio": [*START, *JOIN, joining.join, lifecycle.multi_hop, *radios.STEPS],
    "fleet": fleet.STEPS,
    "private": [*START, *private.STEPS],
    "arm": [*START, *JOIN, *ROUTE, lifecycle.reboot],
    "sharing": [
        *START,
        *JOIN,
        joining.join,
        lifecycle.multi_hop,
        sharing.names,
        sharing.by_gateway,
        sharing.share,
        sharing.cable_clients,
        sharing.earlier_release,
        sharing.reboot_sharing,
        sharing.cable_devices,
        sharing.wifi_clients,
        sharing.unshare,
        installing.remove,
    ],
    "trixie": [
        *START,
        joining.held_radio,
        *JOIN,
        *ROUTE,
        lifecycle.netplan,
        lifecycle.reboot,
        installing.remove,
        joining.card,
        installing.wheel,
        joining.plain_iw,
    ],
    "bookworm": [
        *START,
        joining.held_radio,
        joining.lock_out_refused,
        joining.failed_cell_undone,
        *JOIN,
        joining.lonely_join,
        joining.interrupted_join,
        *ROUTE,
        lifecycle.sandbox,
        lifecycle.journal_and_reload,
        lifecycle.packet_queue,
        installing.upgrade,
        installing.broken_upgrades,
        lifecycle.watchdog,
        lifecycle.never_gives_up,
        faults.radio_leaves,
        lifecycle.netplan,
        lifecycle.reboot,
        faults.ipv6,
        faults.ns3_wire,
        faults.doctor,
        installing.remove,
        installing.first_release,
    ],
}


def fill_share(share, name):
    """The folder that the guest sees as /share."""
    for folder in share.glob("*/"):
        shutil.rmtree(folder)
    share.mkdir(exist_ok=True)
    for file in ("agent.py", "container", "iw"):
        shutil.copy(packages.CHECKOUT / "tests/guest" / file, share)
    package = packages.build_package(share / "package")
    if name in ("sharing", "fleet", "radio"):
        subprocess.run(["dpkg-deb", "--extract", package, share / "tree"], check=True)
        shutil.copy(packages.released_package(share / "tree"), share / "released.deb")
    if name == "fleet":
        fleet.add_packages(package, share)
    if name == "private":
        shutil.copy(debian.unpacked("wireguard-go") / "usr/bin/wireguard-go", share)
    if name == "trixie":
        packages.build_wheels(share / "wheels", "3.13")
    if name == "bookworm":
        ignore = shutil.ignore_patterns("__pycache__")
        for folder in ("dsdvd", "scripts", "systemd", "tools"):
            shutil.copytree(packages.CHECKOUT / folder, share / "checkout" / folder, ignore=ignore)
        for later, code in packages.LATER.items():
            packages.later_package(package, share / later, code)
        released.export(share / "first-release")
        packages.build_wheels(share / "first-wheels", "3.11", share / "first-release")


def run_steps(guest, steps):
    """Each step builds on the ones before, so the first failure ends the run."""
    for passed, step in enumerate(steps):
        started = time.monotonic()
        print(f"{step.__name__}: {step.__doc__}", flush=True)
        try:
            measured = step(guest)
            guest.run("! cat /var/log/radio-held 2>/dev/null")  # Written by tests/guest/iw.
        except (AssertionError, OSError) as error:
            print(f"  FAILED: {error!r}".replace("\\n", "\n"))
            with contextlib.suppress(OSError):
                guest.attempt("journalctl -b -n 300 -o short-monotonic; ip address; ip route")
            print(f"Commands, and then the journal: {guest.directory / 'commands.log'}")
            print(f"{passed} passed, 1 failed", flush=True)
            return 1
        note = f": {measured}" if measured else ""
        print(f"  ok in {time.monotonic() - started:.0f} s{note}", flush=True)
    print(f"{len(steps)} passed, 0 failed", flush=True)
    return 0


def main():
    steps = {step.__name__: step for each in STEPS.values() for step in each}
    parser = argparse.ArgumentParser(prog="scripts/guest", description=__doc__.partition(": ")[2])
    parser.add_argument("system", nargs="?", default="bookworm", choices=STEPS)
    parser.add_argument("--only", nargs="*", choices=steps, metavar="STEP", help="boot with these")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--keep", action="store_true", help="leave the guest up afterwards, until Ctrl-C")
    add("--run", metavar="COMMAND", help="run a shell command in the kept guest")
    add("--steps", nargs="+", choices=steps, metavar="STEP", help="run steps in the kept guest")
    add("--refresh", action="store_true", help="build the kept guest's /share again")
    options = parser.parse_args()
    system = SYSTEMS.get(options.system, SYSTEMS["bookworm"])
    guest = Guest(cache_directory() / f"{packages.CHECKOUT.name}-{options.system}")
    if options.refresh:
        return fill_share(guest.directory / "share", options.system)
    if options.run:
        status, output = guest.attempt(options.run)
        print(output)
        return status
    if options.steps:
        return run_steps(guest, [steps[name] for name in options.steps])

    if os.geteuid():
        sys.exit("guest: building the image needs root: run this with sudo")
    tools = TOOLS | (ARM_TOOLS if options.system == "arm" else {})
    if missing := [package for tool, package in tools.items() if not shutil.which(tool)]:
        sys.exit(f"guest: run `sudo apt install {' '.join(missing)}` first")
    guest.directory.mkdir(parents=True, exist_ok=True)
    with (guest.directory / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            sys.exit(f"guest: another guest is running in {guest.directory}")
        (guest.directory / "commands.log").unlink(missing_ok=True)
        image = base_image(system)
        fill_share(guest.directory / "share", options.system)
        print(f"Booting; logs are in {guest.directory}", flush=True)
        with guest.booted(system, image):
            only = [steps[name] for name in options.only or ()]
            status = run_steps(guest, STEPS[options.system] if options.only is None else only)
            if options.keep:
                print("The guest is kept for --run and --steps. Ctrl-C ends it.", flush=True)
                signal.pause()
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
    except (ConnectionRefusedError, FileNotFoundError) as error:
        sys.exit(f"guest: {error} (--run and --steps need a guest started with --keep)")
    except subprocess.CalledProcessError as error:
        sys.exit(f"guest: {error}")
