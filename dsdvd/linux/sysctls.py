"""Sets what a mesh node needs, changes nothing else's behaviour, and can put it all back."""

import socket
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from dsdvd.linux.packets import NETWORK_CONTROL

_ROOT = Path("/proc/sys/net")


class Sysctls:
    """Keys are paths below /proc/sys/net. `originals` holds the old value of each one changed, and
    `indexes` tells which interfaces their names meant. One that has appeared since the last
    `follow` is left alone until the next.
    """

    def __init__(self, originals: Mapping[str, int], indexes: Mapping[str, int]) -> None:
        self.originals, self.indexes = dict(originals), dict(indexes)

    def follow(self, indexes: Mapping[str, int]) -> None:
        """Settings stay with an interface that is renamed, and end with one that is deleted."""
        names = {index: name for name, index in indexes.items()}
        originals = {}
        for key, value in self.originals.items():
            family, group, name, setting = key.split("/")
            if now := names.get(self.indexes[name]) if name in self.indexes else name:
                originals[f"{family}/{group}/{now}/{setting}"] = value
        known = set(self.indexes.values())
        new = [name for name, index in indexes.items() if known and index not in known]
        self.originals, self.indexes = originals, dict(indexes)
        defaults = {key: value for key, value in originals.items() if "/default/" in key}
        for name in new:  # It has inherited what we put in default.
            inherited = {
                own: value
                for key, value in defaults.items()
                if self._read(own := key.replace("/default/", f"/{name}/")) == self._read(key)
            }
            if self._is_followed(name):
                self.originals |= inherited
            else:
                del self.indexes[name]  # Renamed meanwhile, so it is still new next time.

    def forwards(self, family: int, name: str) -> bool:
        return self._read(f"ipv{family}/conf/{name if family == 4 else 'all'}/forwarding") != 0

    def plan(self, family: int, mesh: Collection[str], attached: Iterable[str]) -> dict[str, int]:
        """`attached` interfaces lead to offered networks."""
        wanted = self._plan_ipv4(mesh, attached) if family == 4 else self._plan_ipv6()
        for name in mesh:
            wanted[f"ipv{family}/conf/{name}/accept_redirects"] = 0
            if family == 6:  # Answers to neighbours' probes then pass the bulk traffic.
                wanted[f"ipv6/conf/{name}/ndisc_tclass"] = NETWORK_CONTROL
        return wanted

    def _plan_ipv4(self, mesh: Collection[str], attached: Iterable[str]) -> dict[str, int]:
        # IPv4 forwards by the setting of the interface that a packet came in on.
        wanted = {f"ipv4/conf/{name}/forwarding": 1 for name in (*mesh, *attached)}
        # For these two the larger of `all` and the interface's own value counts. So `all` must be
        # 0, and every other interface takes over its old value. Even a loose reverse-path filter
        # would drop the first hello from a /32.
        for setting in ("rp_filter", "send_redirects"):
            if everywhere := self._original(f"ipv4/conf/all/{setting}"):
                for name in self._names("ipv4"):
                    key = f"ipv4/conf/{name}/{setting}"
                    wanted[key] = max(everywhere, self._original(key) or 0)
            wanted |= {f"ipv4/conf/{name}/{setting}": 0 for name in ("all", *mesh)}
        return wanted

    def _plan_ipv6(self) -> dict[str, int]:
        # IPv6 forwards everywhere or nowhere, and a forwarding interface drops what it has learnt
        # from router advertisements unless accept_ra is 2.
        if self._original("ipv6/conf/all/forwarding"):
            return {}
        wanted = {}
        for name in self._names("ipv6"):
            forwarding, accept_ra = f"ipv6/conf/{name}/forwarding", f"ipv6/conf/{name}/accept_ra"
            wanted[forwarding] = 1
            if not self._original(forwarding) and self._original(accept_ra) == 1:
                wanted[accept_ra] = 2
        return wanted

    def apply(self, wanted: Mapping[str, int], remember: Callable[[], None]) -> dict[str, OSError]:
        """Also restores what is no longer wanted. Returns the keys that could not be written.

        `remember` is called when `originals` has changed, before any new value is written.
        """
        before = dict(self.originals)
        released = {key: value for key, value in before.items() if key not in wanted}
        for key, value in wanted.items():
            if (current := self._read(key)) is not None and current != value:
                self.originals.setdefault(key, current)
        if self.originals != before:
            remember()
        errors = self._write(released, ("all", "default", ""), accept_ra_first=False)
        errors |= self._write(wanted, ("default", "", "all"), accept_ra_first=True)
        for key in released:  # Any other is tried again, under whatever name it has by then.
            if self._read(key) is not None and key not in errors:
                del self.originals[key]
        if released:
            remember()
        return errors

    def _write(
        self, values: Mapping[str, int], order: tuple[str, ...], *, accept_ra_first: bool
    ) -> dict[str, OSError]:
        """Order matters, since writing `all` or `default` can overwrite an interface's value."""

        def rank(key: str) -> tuple[bool, int]:
            _, _, name, setting = key.split("/")
            position = order.index(name if name in order else "")
            return (setting == "accept_ra") != accept_ra_first, position

        errors = {}
        for key in sorted(values, key=rank):
            try:
                if self._read(key) not in (None, values[key]):
                    with self._open(key, "wb") as file:
                        file.write(b"%d" % values[key])
            except FileNotFoundError:
                pass  # The interface has just gone.
            except OSError as error:
                errors[key] = error
        return errors

    def _names(self, family: str) -> list[str]:
        try:
            return [path.name for path in (_ROOT / family / "conf").iterdir()]
        except OSError:
            return []

    def _original(self, key: str) -> int | None:
        return self.originals[key] if key in self.originals else self._read(key)

    def _read(self, key: str) -> int | None:
        try:
            with self._open(key, "rb") as file:
                return int(file.read())
        except (OSError, ValueError):
            return None

    @contextmanager
    def _open(self, key: str, mode: str) -> Iterator[IO[bytes]]:
        """An open file stays with its interface, so checking after the open leaves no gap."""
        name = key.split("/")[2]
        with (_ROOT / key).open(mode, buffering=0) as file:
            if name not in ("all", "default") and not self._is_followed(name):
                raise FileNotFoundError(key)
            yield file

    def _is_followed(self, name: str) -> bool:
        try:
            return socket.if_nametoindex(name) == self.indexes.get(name)
        except OSError:
            return False
