"""Nodes from before the package: those that release 1.0.0's installer made, or a wheel's set-up.

Their config, key, state, drop-ins and cells are where the package expects them, and stay untouched.
"""

from pathlib import Path

from dsdvd.host.layout import DNS_SERVICE, FIREWALL_SERVICE
from dsdvd.setup.cell import HEADER, profile_path, radios_in_cells
from dsdvd.setup.host import Host, read, say, systemd_is_running
from dsdvd.setup.layout import (
    BOOT_SERVICE,
    RADIO_SCRIPTS,
    SERVICE,
    UDEV_RULES,
    UNITS,
    WHEEL_SCRIPTS,
)

_HOME, _BIN = Path("/opt/dsdvd"), Path("/usr/local/bin")
_SHARING_SCRIPT = WHEEL_SCRIPTS / "sharing"
_RADIO_UNITS = (
    "dsdvd-radio@.service",
    "dsdvd-names@.service",
    "dsdvd-channel@.service",
    "dsdvd-channel.socket",
)
_HEADERS = ("# scripts/install replaces this file on upgrade", HEADER)
_SHARED = (
    *("man/man5/dsdvd.toml.5", "man/man8/dsdvd.8", "man/man8/dsdvctl.8"),
    *("bash-completion/completions/dsdvd", "bash-completion/completions/dsdvctl"),
    *("zsh/site-functions/_dsdvd", "zsh/site-functions/_dsdvctl"),
    *("fish/vendor_completions.d/dsdvd.fish", "fish/vendor_completions.d/dsdvctl.fish"),
)


def _units() -> list[Path]:
    names = (SERVICE, BOOT_SERVICE, FIREWALL_SERVICE, DNS_SERVICE, *_RADIO_UNITS)
    units = (UNITS / name for name in names)
    return [unit for unit in units if (read(unit) or "").startswith(_HEADERS)]


def _commands() -> list[Path]:
    links = (link for name in ("dsdvd", "dsdvctl") if (link := _BIN / name).is_symlink())
    return [link for link in links if link.readlink().is_relative_to(_HOME)]


def _wanted_link(unit: Path) -> Path:
    return UNITS / "multi-user.target.wants" / unit.name


def _repoint(link: Path, target: Path) -> None:
    draft = link.with_name(f".{link.name}.new")
    draft.unlink(missing_ok=True)
    draft.symlink_to(target)
    draft.replace(link)


def move_over() -> None:
    """For the package's postinst. At each step, the node would still start after a power cut."""
    for link in _commands():  # Drop-ins and owners' scripts may name these.
        _repoint(link, Path("/usr/bin", link.name))
    if (WHEEL_SCRIPTS / "cell").exists():  # The cells' units name it, and it finds the others.
        for name in reversed(RADIO_SCRIPTS):
            _repoint(WHEEL_SCRIPTS / name, Path("/usr/libexec/dsdvd", name))
    for unit in _units():
        if _wanted_link(unit).is_symlink():
            _repoint(_wanted_link(unit), Path("/usr/lib/systemd/system", unit.name))
        unit.unlink()
    remove(Host(dry_run=False))
    if any(profile_path(name).exists() for name in radios_in_cells()):
        say("The cell is kept as it is. `sudo dsdvctl setup` takes it over from NetworkManager.")


def remove_sharing_script(host: Host) -> None:
    """What the set-up of release 1.1.0's wheel installed, and dsdvd-host replaces."""
    watcher = UNITS / "dsdvd-resolvconf.path"
    if watcher.exists() and systemd_is_running():
        host.run("systemctl", "stop", watcher.name)
    for path in (watcher, watcher.with_suffix(".service"), _SHARING_SCRIPT):
        host.remove(path)


def remove(host: Host) -> None:
    remove_sharing_script(host)
    for path in (*_commands(), *map(_wanted_link, _units()), *_units(), UDEV_RULES):
        host.remove(path)
    if (_HOME / "releases").is_dir():
        for name in _SHARED:
            host.remove(Path("/usr/local/share", name))
        host.remove(_HOME)
