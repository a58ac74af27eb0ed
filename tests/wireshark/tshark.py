"""Runs tshark with our dissector."""

import json
import shutil
import struct
import subprocess
from pathlib import Path

DISSECTOR = Path(__file__).parents[2] / "wireshark" / "dsdvd.lua"


def dissect(frames, directory):
    """For each Ethernet frame, every value of each of our fields, in order."""
    assert shutil.which("tshark"), "install Debian's tshark"
    capture = directory / "capture.pcap"
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    packets = (struct.pack("<4I", 0, 0, len(frame), len(frame)) + frame for frame in frames)
    capture.write_bytes(header + b"".join(packets))
    command = ["tshark", "-n", "-X", f"lua_script:{DISSECTOR}", "-r", capture, "-T", "json"]
    # A private home, so that an installed copy of the dissector stays out of it.
    environment = {"HOME": str(directory), "PATH": str(Path(shutil.which("tshark")).parent)}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert "Lua" not in result.stderr, result.stderr
    assert "_ws.lua.error" not in result.stdout
    assert "dsdvd.lua" not in result.stdout, "a Lua error was passed off as a malformed datagram"
    return [_fields(packet, {}) for packet in json.loads(result.stdout, object_pairs_hook=tuple)]


def _fields(pairs, found):
    for name, value in pairs:
        if isinstance(value, tuple):
            _fields(value, found)
        else:
            found.setdefault(name, []).append(value)
    return found
