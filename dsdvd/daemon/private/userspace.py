"""wireguard-go, for a kernel with no WireGuard, by its socket's protocol (wireguard.com/xplatform).

It is no child of the daemon's, so that it goes on through a restart.
"""

import asyncio
import errno
import os
import shutil
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path

from dsdvd.daemon.config.model import TUNNEL, TUNNEL_PORT
from dsdvd.daemon.private.wireguard import Change, Contents
from dsdvd.daemon.tasks import TaskError, in_thread
from dsdvd.members import openssl
from dsdvd.members.layout import OUTSIDE_MARK
from dsdvd.protocol.addresses import Prefix, family_of, format_address, format_prefix, parse_prefix

# Where dsdvd-wireguard.service has it put its socket, and where it does by itself.
_SOCKETS = [Path("/run", folder, f"{TUNNEL}.sock") for folder in ("dsdvd-wireguard", "wireguard")]
_PATIENCE = 15.0
_NO_WIREGUARD = "this kernel has no WireGuard"


def launch() -> None:
    """Returns once there is a device. It blocks."""
    if (program := shutil.which("wireguard-go")) is None:
        raise TaskError(_NO_WIREGUARD, "sudo apt install wireguard-go", "tunnel_off")
    if not os.access("/run", os.W_OK) and not os.access("/run/wireguard", os.W_OK):
        cause = f"{_NO_WIREGUARD}, and wireguard-go is not running"
        raise TaskError(cause, "sudo systemctl start dsdvd-wireguard", "tunnel_off")
    done = subprocess.run(
        [program, TUNNEL],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env={},  # With LOG_LEVEL set, it would keep our pipes open.
        process_group=0,  # Out of reach of Ctrl-C.
        timeout=_PATIENCE,
    )
    if done.returncode:
        cause = f"wireguard-go failed: {(done.stdout.strip() or done.stderr.strip())[-200:]}"
        raise TaskError(cause, "allow /dev/net/tun (modprobe tun)", "tunnel_off")


class Userspace:
    name = "wireguard-go"

    def close(self) -> None:
        pass

    async def read(self) -> Contents:
        public_key, allowed, prefixes = b"", dict[bytes, set[Prefix]](), set[Prefix]()
        for name, value in await _ask("get=1"):
            if name == "private_key":  # It does not tell the public one.
                try:
                    derive = partial(openssl.x25519_public_key, bytes.fromhex(value))
                    public_key = await in_thread(derive)
                except openssl.OpensslError as error:
                    raise OSError(str(error)) from None
            elif name == "public_key":
                prefixes = allowed[bytes.fromhex(value)] = set()
            elif name == "allowed_ip":
                prefixes.add(parse_prefix(value))
        return Contents(public_key, allowed)

    async def set_up(self, private_key: bytes) -> None:
        settings = f"fwmark={OUTSIDE_MARK}", f"listen_port={TUNNEL_PORT}"
        await _ask("set=1", *settings, f"private_key={private_key.hex()}")

    async def change(self, change: Change) -> None:
        lines = ["set=1", f"public_key={change.key.hex()}"]
        lines += ["remove=true"] * change.remove
        if change.endpoint:
            host = format_address(change.endpoint)
            host = f"[{host}]" if family_of(change.endpoint) == 6 else host
            lines.append(f"endpoint={host}:{TUNNEL_PORT}")
        if change.keepalive is not None:
            lines.append(f"persistent_keepalive_interval={change.keepalive}")
        lines += ["replace_allowed_ips=true"] * change.replace_allowed
        await _ask(*lines, *(f"allowed_ip={format_prefix(one)}" for one in change.allowed))


async def _ask(*lines: str) -> list[tuple[str, str]]:
    async with asyncio.timeout(_PATIENCE):
        reader, writer = await _connect()
        try:
            writer.write("\n".join([*lines, "\n"]).encode())
            answer = []
            while line := (await reader.readline()).decode().strip():
                answer.append(line.partition("=")[::2])
        finally:
            writer.close()
    if code := abs(int(dict(answer).get("errno", errno.ECONNRESET))):
        raise OSError(code, os.strerror(code))
    return answer


async def _connect() -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    with suppress(OSError):
        return await asyncio.open_unix_connection(_SOCKETS[0])
    return await asyncio.open_unix_connection(_SOCKETS[1])
