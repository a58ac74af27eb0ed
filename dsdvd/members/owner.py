"""What only a holder of the owner's key can do. All of it may raise ValueError or OpensslError."""

import fcntl
import os
import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from dsdvd.files import replace_file, wipe_file
from dsdvd.members import layout, openssl, signed
from dsdvd.members.identity import Credentials, Member, from_pem, read_pem, to_pem
from dsdvd.members.settings import Settings, canonical, owner_field
from dsdvd.members.signed import Signed
from dsdvd.protocol.addresses import Address, format_address
from dsdvd.text import decode

# With these the settings fit their line, and the expulsions fit an invitation.
MAX_MEMBERS, MAX_EXPELLED = 1000, 400
MAX_BACKUP = 16 * 1024


def found_mesh(addresses: Sequence[Address], name: str | None) -> dict[str, str]:
    """The files of the first node's `identity_dir`."""
    key = openssl.new_key()
    member, credentials = _issue(key, openssl.certify_owner(key), addresses, name)
    fields = {owner_field(member.identity): (1, canonical(True))}
    line = signed.sign(key, Settings(1, {member.identity: member}, fields=fields))
    return credentials.files() | {
        layout.SETTINGS: line.decode() + "\n",
        layout.OWNER_KEY: to_pem(key, "PRIVATE KEY"),
    }


def known_settings(folder: Path, state_dir: Path) -> Settings:
    """All that this node has signed or heard."""
    known = Signed(read_pem(folder / layout.OWNER_CERTIFICATE, "CERTIFICATE"))
    for place in (folder, state_dir):
        with suppress(ValueError):  # What is damaged here comes back from the neighbours.
            known = known.adding(signed.read_file(place / layout.SETTINGS))
    return known.settings


def restore(folder: Path, state_dir: Path, backup: bytes) -> None:
    key = from_pem(decode(backup, "replace").encode(), "PRIVATE KEY")
    if not openssl.is_key_of(Credentials.read(folder).owner, key):
        raise ValueError("that is not the key of this mesh's owner")
    replace_file(folder / layout.OWNER_KEY, to_pem(key, "PRIVATE KEY").encode(), mode=0o600)
    Owner(folder, state_dir).note_holding(True)


def _issue(
    owner_key: bytes, owner: bytes, addresses: Sequence[Address], name: str | None
) -> tuple[Member, Credentials]:
    identity = f"{secrets.randbits(62) | 1 << 62:x}"  # Always 16 digits, and positive in DER.
    names = [f"IP:{format_address(one)}" for one in addresses] + [f"DNS:{name}"] * bool(name)
    key = openssl.new_key()
    certificate = openssl.certify_member(owner_key, owner, key, identity, names)
    return Member(identity, name, tuple(addresses)), Credentials(owner, certificate, key)


class Owner:
    """Each change is stored in `folder`, where the daemon finds it when it is asked for members."""

    def __init__(self, folder: Path, state_dir: Path) -> None:
        self._folder, self._state_dir = folder, state_dir
        if not (folder / layout.OWNER_KEY).exists():
            raise ValueError(
                "this node does not hold the owner's key: run this on one that does, "
                "or bring the key here with `sudo dsdvctl owner restore`"
            )
        self._key = read_pem(folder / layout.OWNER_KEY, "PRIVATE KEY")
        self._certificate = read_pem(folder / layout.OWNER_CERTIFICATE, "CERTIFICATE")

    def settings(self) -> Settings:
        return known_settings(self._folder, self._state_dir)

    def issue(self, addresses: Sequence[Address], name: str | None = None) -> Credentials:
        """`name` must be one DNS label."""
        member, credentials = _issue(self._key, self._certificate, addresses, name)
        self._publish(Settings(members={member.identity: member}))
        return credentials

    def expel(self, identities: Iterable[str]) -> Settings:
        return self._publish(Settings(expelled={one: secrets.token_hex(16) for one in identities}))

    def set(self, name: str, value: object) -> Settings:
        return self._publish(Settings(fields={name: (0, canonical(value))}))

    def expulsions(self) -> bytes:
        """For an invitation, so that a new node never trusts those who have gone."""
        return signed.sign(self._key, Settings(expelled=self.settings().expelled))

    def backup(self) -> str:
        mesh = Credentials.read(self._folder).mesh
        return f"The owner's key of the dsdvd mesh {mesh}\n{to_pem(self._key, 'PRIVATE KEY')}"

    def give_up(self) -> None:
        self.note_holding(False)
        wipe_file(self._folder / layout.OWNER_KEY, MAX_BACKUP)

    def note_holding(self, holds: bool) -> None:
        """So that expelling this node draws a warning."""
        self.set(owner_field(Credentials.read(self._folder).check().identity), holds)

    def _publish(self, change: Settings) -> Settings:
        path, lock = self._folder / layout.SETTINGS, os.open(self._folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            old = self.settings()
            number = old.number + 1
            new = Settings(
                number,
                {**old.members, **change.members},
                {**change.expelled, **old.expelled},
                {**old.fields, **{name: (number, v) for name, (_, v) in change.fields.items()}},
            )
            if change.members and len(new.members) > MAX_MEMBERS:
                raise ValueError(f"a private mesh can give out at most {MAX_MEMBERS} invitations")
            if change.expelled and len(new.expelled) > MAX_EXPELLED:
                raise ValueError(f"a private mesh can expel at most {MAX_EXPELLED} identities")
            user = (self._folder / layout.KEY).owner()
            replace_file(path, signed.sign(self._key, new) + b"\n", mode=0o600, owner=user)
        finally:
            os.close(lock)
        return new
