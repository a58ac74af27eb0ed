"""Files for dnsmasq: the mesh's names, and where to ask about all others."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from dsdvd.daemon.config.model import LISTENER
from dsdvd.daemon.survey.rosters import Named
from dsdvd.daemon.tasks import TaskError, in_thread
from dsdvd.daemon.views import DaemonView
from dsdvd.files import replace_file
from dsdvd.protocol.addresses import DEFAULT, Address, format_address

SUFFIX = ".mesh"
# The first has the servers behind systemd-resolved, which would otherwise ask dnsmasq in turn.
_SYSTEM = (Path("/run/systemd/resolve/resolv.conf"), Path("/etc/resolv.conf"))


def render(
    daemon: DaemonView, folder: Path, names: Mapping[Address, str], devices: Iterable[Named]
) -> dict[Path, str]:
    lines = (f"{format_address(at)} {name}{SUFFIX}\n" for at, name in sorted(names.items()))
    more = (
        f"{format_address(one.device.address)} {name}{SUFFIX}\n"
        for one in devices
        for name in one.names
    )
    texts = {folder / "hosts" / "mesh": "".join((*lines, *more))}
    if (servers := _servers(daemon)) is not None:
        texts[folder / "resolv.conf"] = "".join(f"nameserver {one}\n" for one in servers)
    return texts


class ResolverFiles:
    def __init__(self) -> None:
        self._written: dict[Path, str] = {}

    async def write(self, texts: Mapping[Path, str]) -> None:
        for path, text in texts.items():
            if self._written.get(path) != text:
                try:
                    await in_thread(partial(_write, path, text))
                except OSError as error:
                    cure = "free some space, or make it writable"
                    event = "resolver_files_not_written"
                    raise TaskError(f"{path}: {error.strerror}", cure, event) from None
                self._written[path] = text


def _write(path: Path, text: str) -> None:
    for folder in (path.parent.parent, path.parent):
        with suppress(FileExistsError):
            folder.mkdir()
            folder.chmod(0o755)
    replace_file(path, text.encode(), mode=0o644, durable=False)


def _servers(daemon: DaemonView) -> list[str] | None:
    """The gateway, unless this node has its own way out. None until a restart finds it again."""
    uplinks = [plan.uplink for plan in daemon.plans.values()]
    if any(u.state == "failed" for u in uplinks) or not any(u.own for u in uplinks):
        for family, router in daemon.routers.items():
            if router.gateway:
                return [format_address(router.gateway)]
            if router.is_adopted(DEFAULT[family]):
                return None
    for path in _SYSTEM:
        with suppress(OSError):
            text = path.read_text(errors="replace")
            found = re.findall(r"^nameserver[ \t]+([\w.:%-]+)", text, re.MULTILINE | re.ASCII)
            return [server for server in found if server != LISTENER]  # It must not ask itself.
    return []
