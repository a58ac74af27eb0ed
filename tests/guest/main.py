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

from tests.guest import faults, lifecycle, setup
from tests.guest.image import PYTHON, base_image, cache_directory
from tests.guest.machine import Guest
from tests.install import wheels

TOOLS = {"qemu-system-x86_64": "qemu-system-x86", "mmdebstrap": "mmdebstrap", "mke2fs": "e2fsprogs"}
STEPS = [
    setup.home_wifi,
    setup.lock_out_refused,
    setup.install_without_cell,
    setup.failed_cell_undone,
    setup.install_over_ssh,
    lifecycle.multi_hop,
    lifecycle.sandbox,
    lifecycle.journal_and_reload,
    lifecycle.packet_queue,
    lifecycle.restart,
    lifecycle.upgrade,
    lifecycle.broken_upgrades,
    lifecycle.watchdog,
    lifecycle.never_gives_up,
    faults.radio_leaves,
    lifecycle.reboot,
    faults.ipv6,
    faults.ns3_wire,
    setup.plain_iw,
    faults.doctor,
    setup.uninstall,
]


def fill_share(share):
    """The folder that the guest sees as /share."""
    for name in ("wheels", "dsdvd"):
        shutil.rmtree(share / name, ignore_errors=True)
    (share / "dsdvd").mkdir(parents=True)
    shutil.copy(wheels.CHECKOUT / "tests/guest/agent.py", share)
    for name in ("dsdvd", "scripts", "systemd", "man", "completions"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(wheels.CHECKOUT / name, share / "dsdvd" / name, ignore=ignore)
    platforms = ("manylinux2014_x86_64", "manylinux_2_28_x86_64")
    wheels.build_wheels(share / "wheels", PYTHON, platforms)
    wheels.later_release(share / "wheels", "newer", wheels.NEWER)
    wheels.later_release(share / "wheels", "fails-check", wheels.FAILS_CHECK)
    wheels.later_release(share / "wheels", "fails-start", wheels.FAILS_START)


def run_steps(guest, steps):
    """Each step builds on the ones before, so the first failure ends the run."""
    for passed, step in enumerate(steps):
        started = time.monotonic()
        print(f"{step.__name__}: {step.__doc__}", flush=True)
        try:
            measured = step(guest)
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
    steps = {step.__name__: step for step in STEPS}
    parser = argparse.ArgumentParser(prog="scripts/guest", description=__doc__.partition(": ")[2])
    add = parser.add_mutually_exclusive_group().add_argument
    add("--keep", action="store_true", help="leave the guest up afterwards, until Ctrl-C")
    add("--run", metavar="COMMAND", help="run a shell command in the kept guest")
    add("--steps", nargs="+", choices=steps, metavar="STEP", help="run steps in the kept guest")
    options = parser.parse_args()
    guest = Guest(cache_directory() / "run")
    if options.run:
        status, output = guest.attempt(options.run)
        print(output)
        return status
    if options.steps:
        return run_steps(guest, [steps[name] for name in options.steps])

    if os.geteuid():
        sys.exit("guest: building the image needs root: run this with sudo")
    if missing := [package for tool, package in TOOLS.items() if not shutil.which(tool)]:
        sys.exit(f"guest: run `sudo apt install {' '.join(missing)}` first")
    guest.directory.mkdir(parents=True, exist_ok=True)
    with (guest.directory / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            sys.exit("guest: another guest is running")
        (guest.directory / "commands.log").unlink(missing_ok=True)
        image = base_image()
        fill_share(guest.directory / "share")
        print(f"Booting; logs are in {guest.directory}", flush=True)
        with guest.booted(image):
            status = run_steps(guest, STEPS)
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
