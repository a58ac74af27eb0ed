"""A member's certificate and key, and the TLS that checks them."""

import base64
import os
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from dsdvd.members.layout import CERTIFICATE, KEY, OWNER_CERTIFICATE
from dsdvd.protocol.addresses import Address, format_address, parse_address

IDENTITY = re.compile("[0-9a-f]{16}")
_NO_CHECK_TIME = 0x200000  # X509_V_FLAG_NO_CHECK_TIME, for which Python has no name.
_MAX_PEM = 16 * 1024


class Member(NamedTuple):
    """What the owner has signed. The identity is the certificate's serial number."""

    identity: str
    name: str | None
    addresses: tuple[Address, ...]

    def __str__(self) -> str:
        where = format_address(self.addresses[0]) if self.addresses else self.identity
        return f"{self.name} ({where})" if self.name else where


def member_in(certificate: dict[str, Any]) -> Member:
    """From a verified peer's. Raises ValueError."""
    identity = certificate["serialNumber"].lower()
    if not IDENTITY.fullmatch(identity):
        raise ValueError("the certificate is not a member's")
    names = certificate.get("subjectAltName", ())
    name = next((value for kind, value in names if kind == "DNS"), None)
    addresses = (parse_address(value.strip()) for kind, value in names if kind == "IP Address")
    return Member(identity, name, tuple(addresses))


def to_pem(der: bytes, label: str) -> str:
    body = "\n".join(re.findall(".{1,64}", base64.b64encode(der).decode()))
    return f"-----BEGIN {label}-----\n{body}\n-----END {label}-----\n"


def from_pem(data: bytes, label: str) -> bytes:
    """Raises ValueError."""
    pattern = rf"-----BEGIN {label}-----([A-Za-z0-9+/=\s]+)-----END {label}-----"
    if not (found := re.search(pattern.encode(), data[:_MAX_PEM])):
        raise ValueError(f"there is no {label.lower()} in it")
    return base64.b64decode(found[1])


def read_pem(path: Path, label: str) -> bytes:
    """Raises ValueError."""
    try:
        with path.open("rb") as file:
            return from_pem(file.read(_MAX_PEM), label)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@dataclass(frozen=True)
class Credentials:
    """All that makes a node a member, in DER."""

    owner: bytes
    certificate: bytes
    key: bytes = field(repr=False)

    @classmethod
    def read(cls, folder: Path) -> "Credentials":
        """Raises ValueError."""
        return cls(
            read_pem(folder / OWNER_CERTIFICATE, "CERTIFICATE"),
            read_pem(folder / CERTIFICATE, "CERTIFICATE"),
            read_pem(folder / KEY, "PRIVATE KEY"),
        )

    def files(self) -> dict[str, str]:
        return {
            OWNER_CERTIFICATE: to_pem(self.owner, "CERTIFICATE"),
            CERTIFICATE: to_pem(self.certificate, "CERTIFICATE"),
            KEY: to_pem(self.key, "PRIVATE KEY"),
        }

    @property
    def mesh(self) -> str:
        """The same on all nodes that have one owner, and safe to show."""
        return sha256(self.owner).hexdigest()[:8]

    def context(self, *, server: bool) -> ssl.SSLContext:
        """TLS 1.3 that trusts the owner alone, and asks both ends for a certificate."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags = ssl.VerifyFlags(_NO_CHECK_TIME)
        context.options &= ~ssl.OP_ENABLE_MIDDLEBOX_COMPAT
        if server:
            context.num_tickets = 0
        files = self.files()
        with open(os.memfd_create("identity"), "w") as file:  # ssl takes a key only from a file.
            print(files[CERTIFICATE], files[KEY], sep="", file=file, flush=True)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")
        context.load_verify_locations(cadata=self.owner)
        return context

    def check(self) -> Member:
        """Shakes hands with itself, as a peer would. Raises ValueError."""
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        try:
            client = self.context(server=False).wrap_bio(down, up)
            server = self.context(server=True).wrap_bio(up, down, server_side=True)
            for end in (client, server) * 2:
                with suppress(ssl.SSLWantReadError):
                    end.do_handshake()
        except ssl.SSLError as error:
            cause = (error.reason or "unreadable").lower().replace("_", " ")
            raise ValueError(f"its certificates and key do not fit together ({cause})") from None
        return member_in(server.getpeercert() or {})
