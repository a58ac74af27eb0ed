"""Carrying out a plan, in the order that keeps a way in: ask, write, check, and then switch."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dsdvd.client.control import CommandError, Json
from dsdvd.setup import channel, lockout, moving, ports, private, radio, service, settings, sharing
from dsdvd.setup.cell import load_cells, radios_in_cells, save_cells, unit_path
from dsdvd.setup.host import Host, forgets_at_boot, read, say, systemd_is_running, wait_until
from dsdvd.setup.layout import CELLS, CONFIG, RADIO_NAMES, SYS_NET
from dsdvd.setup.plan import Plan
from dsdvd.setup.undo import undone_on_failure

_TIME_TO_FOLLOW = 1800  # For the owner to move the neighbours to a new channel too.


@dataclass(frozen=True)
class Change:
    plan: Plan
    programs: service.Programs
    switches_radio: bool
    only_link: bool
    among_members: bool


def prepare(
    host: Host,
    plan: Plan,
    programs: service.Programs,
    *,
    agreed: bool,
    advice: str = "",
    upgrading: bool = False,
) -> Change:
    """Refuses what cannot work, and asks about what may lock the owner out.

    `advice` is for when the radio is the only link. An upgrade leaves a working cell as it is,
    even if an earlier release made it in another way.
    """
    name, cell, live = plan.interface, plan.cell, systemd_is_running()
    unit = read(unit_path(name))
    switches = cell is not None and (
        (unit is None or cell != load_cells().get(name))
        or (not upgrading and unit != cell.unit(name, programs.cell_script))
        or (live and not radio.is_joined(name, cell))
    )
    if switches and live:
        radio.check(name)
    if forgets_at_boot():
        say(
            "Warning: this node keeps /etc in memory, and will forget all this at the next boot. "
            "Turn the overlay file system off first, or join by a file on the boot partition."
        )
    only_link = live and (switches or plan.changes_key) and lockout.is_only_link(name)
    if only_link and advice:
        say(f"{name} seems to be the only way into this node. {advice}")

    def confirm(action: str, interfaces: list[str]) -> None:
        lockout.confirm(action, interfaces, agreed=agreed, dry_run=host.dry_run)

    if switches:
        confirm(f"switching {name} to the ad-hoc cell", [name] if live else [])
    elif plan.changes_key:
        confirm("requiring a key that the neighbours may lack", plan.interfaces)
    elif not service.is_enabled():
        confirm(f"routing on {', '.join(plan.interfaces)}", plan.interfaces)
    elif plan.reroutes or (plan.privacy.was is True and plan.privacy.retires):
        confirm("changing what is routed", plan.interfaces)
    if plan.shared:
        before = sharing.load() or sharing.Sharing()
        ports.confirm(before.choices, plan.shared.choices, agreed=agreed, dry_run=host.dry_run)
    among_members = moving.check(plan.privacy, plan.interfaces, agreed=agreed or host.dry_run)
    return Change(plan, programs, switches, only_link, among_members)


@contextlib.contextmanager
def applied(host: Host, change: Change, invite: Callable[[], None] | None = None) -> Iterator[None]:
    """All is undone if the block fails, but for a new key that `invite` has given out."""
    plan, programs = change.plan, change.programs
    new_unit, was_enabled = service.install(host, programs), service.is_enabled()
    paths = [CONFIG, CELLS, *([] if invite and not plan.key_path.exists() else [plan.key_path])]
    paths += sharing.FILES if plan.shared else []
    config, privacy = settings.read_config(), plan.privacy
    paths += [path for path in private.paths(privacy, config) if not invite or path.exists()]
    switched = plan.interface if change.switches_radio else None
    with undone_on_failure(host, paths, switched, programs.folder / "dsdvctl"):
        if plan.keys:
            settings.write_keys(host, plan.key_path, plan.keys)
        private.save(host, privacy, config)
        if plan.config:
            host.write(CONFIG, plan.config)
        had = load_cells().get(plan.interface)
        if plan.cell:
            save_cells(host, load_cells() | {plan.interface: plan.cell})
        used = next((cell.channel for cell in (plan.cell, *load_cells().values()) if cell), None)
        reshares = plan.shared and (sharing.save(host, plan.shared, used) or not was_enabled)
        service.check_config(host, programs.folder)
        if invite:
            invite()
        if plan.cell and change.switches_radio:  # First, or it would route on the owner's network.
            if privacy.mode is True:  # Lest the cell find it open for a moment.
                sharing.protect(host)
            radio.join(host, plan.interface, plan.cell, programs.cell_script)
            if had and had.channel != used and systemd_is_running() and not host.dry_run:
                channel.tune(plan.interface, plan.cell.channel, hold=_TIME_TO_FOLLOW)
        guards_first = plan.shared and (plan.shared.choices.share or privacy.mode is True)
        if guards_first:  # Or else last, once the uplink is not offered.
            sharing.protect(host)
        service.start(host, again=bool(new_unit or plan.config or plan.keys or privacy.files))
        if plan.shared and not guards_first:
            sharing.protect(host)
        if reshares:
            sharing.serve(host)
        yield
    radio.note_names(host)


def ask_daemon(command: str) -> list[Json]:
    return settings.client(settings.read_config()).ask(command).items


def await_neighbors(interface: str, seconds: float) -> list[str]:
    """Those that are up as soon as any is, or none."""
    met: list[str] = []

    def look() -> bool:
        with contextlib.suppress(CommandError):  # It may be restarting.
            links = [link for link in ask_daemon("neighbors") if link["interface"] == interface]
            met.extend(link["address"] for link in links if link["state"] == "up")
        return bool(met)

    wait_until(look, seconds)
    return met


def require_neighbor(host: Host, name: str, seconds: float) -> None:
    """Fails, and so has all undone, if the node gave up its only link and finds nobody."""
    if seconds and host.step(f"wait {seconds:g} s for a neighbour"):
        say(f"Waiting up to {seconds:g} s for a neighbour.")
        if not await_neighbors(name, seconds):
            raise CommandError(
                f"no neighbour was met in {seconds:g} s, so {name} went back to its network; "
                "bring it nearer to a node that is running"
            )


def leave(host: Host, *, agreed: bool) -> None:
    radios = radios_in_cells()
    try:
        routed = settings.interfaces_in(settings.read_config()) if service.is_enabled() else []
    except CommandError:
        # The daemon may still be running from an earlier, sound config, on any interface.
        routed = [path.name for path in SYS_NET.iterdir()]
    lockout.confirm("leaving the mesh", [*radios, *routed], agreed=agreed, dry_run=host.dry_run)
    with contextlib.suppress(CommandError):
        if radios:  # Release 1.0.0 kept them only in the units.
            save_cells(host, load_cells())
    service.stop(host)
    sharing.stop(host)
    host.remove(RADIO_NAMES)
    for interface in radios:
        radio.release(host, interface)
        if not host.dry_run:
            say(f"Gave {interface} back.")
