"""The emulated machine. It has no network card: commands go in by a virtual serial port."""

import contextlib
import json
import socket
import subprocess
import time
import uuid

# Software emulation on a busy host is tens of times slower than a Pi.
PATIENCE = 300


class Guest:
    def __init__(self, directory):
        self.directory = directory

    @contextlib.contextmanager
    def booted(self, system, image):
        """The disk's changes outlast a reboot of the guest, but not this block."""
        console = "ttyS0" if system.architecture == "amd64" else "ttyAMA0"
        kernel = f"root=/dev/vda rw console={console} net.ifnames=0 mitigations=off quiet"
        options = {
            "-accel": "tcg",
            "-smp": "1",
            "-m": "1024",
            "-nic": "none",
            "-display": "none",
            "-serial": "file:console.log",
            "-kernel": image / "vmlinuz",
            "-initrd": image / "initrd.img",
            "-append": kernel,
            "-drive": f"file={image / 'root.img'},format=raw,if=virtio,snapshot=on",
            "-virtfs": "local,path=share,mount_tag=share,security_model=none,readonly=on",
            "-chardev": "socket,id=agent,path=agent.sock,server=on,wait=off",
        }
        # pdeathsig: the guest ends with us, however we end.
        command = ["setpriv", "--pdeathsig=KILL", "nice", *system.qemu.split(), "-nodefaults"]
        command += [word for option in options.items() for word in option]
        for device in (
            "virtio-rng-pci",
            "virtio-serial-pci",
            "virtserialport,chardev=agent,name=agent",
        ):
            command += ["-device", device]
        with subprocess.Popen(command, cwd=self.directory, stdin=subprocess.DEVNULL) as qemu:
            try:
                self._wait_for_boot(other_than=None, qemu=qemu)
                yield
            finally:
                qemu.kill()

    def _wait_for_boot(self, other_than, qemu=None):
        deadline = time.monotonic() + 3 * PATIENCE
        while time.monotonic() < deadline:
            assert not qemu or qemu.poll() is None, "QEMU exited"
            with contextlib.suppress(OSError):
                if self.attempt("cat /proc/sys/kernel/random/boot_id", 5)[1] != other_than:
                    self.attempt("systemctl is-system-running --wait")
                    return
            time.sleep(1)
        raise AssertionError(f"the guest did not boot: see {self.directory / 'console.log'}")

    def reboot(self, how="systemctl reboot"):
        before = self.run("cat /proc/sys/kernel/random/boot_id")
        self.run(f"systemd-run --on-active=1 --timer-property=AccuracySec=1ms {how}")
        self._wait_for_boot(other_than=before)

    def attempt(self, command, timeout=PATIENCE):
        """Run a shell command as root, and return its status and output."""
        request = {"id": uuid.uuid4().hex, "command": command, "timeout": timeout}
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(timeout + 10)
            link.connect(str(self.directory / "agent.sock"))
            link.sendall(b"\n" + json.dumps(request).encode() + b"\n")
            with link.makefile() as lines:
                # Replies to requests that were given up on may come first.
                reply = next((json.loads(line) for line in lines if request["id"] in line), None)
        if reply is None:
            raise ConnectionError("the guest has gone")
        with (self.directory / "commands.log").open("a") as log:
            log.write(f"[{time.strftime('%X')}] $ {command}\n{reply['output']}={reply['status']}\n")
        return reply["status"], reply["output"].strip()

    def run(self, command, timeout=PATIENCE):
        status, output = self.attempt(command, timeout)
        assert status == 0, f"`{command}` gave status {status}:\n{output}"
        return output

    def refuse(self, command, reason, timeout=PATIENCE):
        status, output = self.attempt(command, timeout)
        assert status != 0 and reason in output, f"`{command}` gave status {status}:\n{output}"
        return output

    def until(self, command, timeout=PATIENCE):
        return self.run(f"until {command}; do sleep 0.5; done", timeout)
