"""Keys, certificates and signatures, all by the `openssl` command. Keys are Ed25519.

Everything here is DER. Secrets reach openssl as files in memory, never on disk or as arguments.
"""

import os
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack

# Dates are never checked. These keep other tools from calling a certificate expired.
_DAYS = "36500"
_TIME_LIMIT = 60


class OpensslError(Exception):
    """It is missing, or has refused."""


class _RefusedError(OpensslError):
    pass


def _run(*words: str | bytes) -> bytes:
    """Bytes stand for a file that holds them."""
    with ExitStack() as stack:
        command, files = ["openssl"], []
        for word in words:
            if isinstance(word, bytes):
                files.append(os.memfd_create("openssl"))
                stack.callback(os.close, files[-1])
                os.write(files[-1], word)
                word = f"/proc/self/fd/{files[-1]}"
            command.append(word)
        try:
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                pass_fds=files,
                timeout=_TIME_LIMIT,
                env=os.environ | {"OPENSSL_CONF": os.devnull},  # The host's would add extensions.
            )
        except FileNotFoundError:
            raise OpensslError("cannot find openssl: run `sudo apt install openssl`") from None
        except (OSError, subprocess.TimeoutExpired) as error:
            raise OpensslError(f"cannot run openssl: {error}") from None
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().partition("\n")[0]
        kind = _RefusedError if done.returncode == 1 else OpensslError
        raise kind(f"openssl {words[0]!s} failed: {cause or done.returncode}")
    return done.stdout


def new_key() -> bytes:
    return _run("genpkey", "-algorithm", "ed25519", "-outform", "DER")


def x25519_public_key(private: bytes) -> bytes:
    """Both are raw, as WireGuard has them."""
    pkcs8 = bytes.fromhex("302e020100300506032b656e04220420") + private  # RFC 8410.
    return _run("pkey", "-inform", "DER", "-in", pkcs8, "-pubout", "-outform", "DER")[-32:]


def certify_owner(key: bytes) -> bytes:
    return _certify(key, "/CN=owner", "1", ["basicConstraints=critical,CA:TRUE,pathlen:0"])


def certify_member(
    owner_key: bytes, owner: bytes, key: bytes, serial: str, names: Sequence[str]
) -> bytes:
    """`names` are such as IP:10.77.0.2 and DNS:barn."""
    extensions = ["basicConstraints=critical,CA:FALSE", f"subjectAltName={','.join(names)}"]
    return _certify(key, "/CN=member", serial, extensions, "-CA", owner, "-CAkey", owner_key)


def _certify(
    key: bytes, subject: str, serial: str, extensions: list[str], *signer: str | bytes
) -> bytes:
    extensions = [*extensions, "subjectKeyIdentifier=none", "authorityKeyIdentifier=none"]
    return _run(
        *("req", "-x509", "-key", key, "-subj", subject, "-set_serial", f"0x{serial}"),
        *("-days", _DAYS, "-outform", "DER", *signer),
        *(word for extension in extensions for word in ("-addext", extension)),
    )


def sign(key: bytes, message: bytes) -> bytes:
    return _run("pkeyutl", "-sign", "-rawin", "-inkey", key, "-in", message)


def is_key_of(certificate: bytes, key: bytes) -> bool:
    try:
        public = _run("pkey", "-in", key, "-pubout", "-passin", "pass:")
    except _RefusedError:
        return False
    return public == _run("x509", "-in", certificate, "-pubkey", "-noout")


def is_signed(certificate: bytes, message: bytes, signature: bytes) -> bool:
    try:
        _run(
            *("pkeyutl", "-verify", "-rawin", "-certin", "-inkey", certificate),
            *("-in", message, "-sigfile", signature),
        )
    except _RefusedError:
        return False
    return True
