"""Runs inside the guest: takes shell commands from a virtual serial port, a JSON line each."""

import contextlib
import json
import subprocess
import tempfile
import time


def answer(request):
    # A file, since a pipe would stay open as long as anything left in the background.
    with tempfile.TemporaryFile() as output:
        command = ["timeout", "-k5", str(request["timeout"]), "bash", "-ec", request["command"]]
        status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        output.seek(0)
        text = output.read().decode(errors="replace")
    return {"id": request["id"], "status": status, "output": text}


with open("/dev/virtio-ports/agent", "r+b", buffering=0) as port:
    pending = b""
    while True:
        data = port.read(1 << 16)
        if not data:  # The host is not connected.
            time.sleep(0.1)
        *lines, pending = (pending + data).split(b"\n")
        for line in lines:
            with contextlib.suppress(ValueError):
                reply = b"\n" + json.dumps(answer(json.loads(line))).encode() + b"\n"
                while reply:
                    reply = reply[port.write(reply) :]
