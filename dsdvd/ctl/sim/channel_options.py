"""The options of `dsdvctl sim` that choose the medium, and place the nodes on it."""

import argparse
from dataclasses import replace

from dsdvd.ctl.sim.limits import check_crowding, check_terrain
from dsdvd.ctl.sim.parser import OptionError
from dsdvd.sim.world.scenario import Channel, Wifi
from dsdvd.sim.world.wifi.medium import link_range, placed
from dsdvd.sim.world.wifi.phy import RATES
from dsdvd.topology.model import Topology
from dsdvd.topology.terrain import Terrain

_ONLY_IDEAL = ("delay", "jitter", "duplicate", "reorder")
_ONLY_WIFI = ("village", "room", "spacing", "fading", "bitrate", "transfer", "airtime_from")
_TERRAIN = ("walls", "aerials", "fades", "fade_time")
_IN_METRES = ("village", "room", "mobile", "movement")
_LONGEST_RANGE = 100_000
_LEAST_FADING = 0.5  # Nakagami's distribution is defined from here up.
_SHORTEST_FADE = 0.001  # About one frame; anything quicker is what --fading models.


def build_channel(args: argparse.Namespace) -> Channel | Wifi:
    """An option that only 802.11 has selects it."""
    for_wifi, for_ideal = _given(args, _ONLY_WIFI + _TERRAIN), _given(args, _ONLY_IDEAL)
    if args.channel == "ideal" and for_wifi:
        raise OptionError(f"{for_wifi} needs --channel 802.11")
    if args.channel != "802.11" and not for_wifi:
        delay = Channel().delay if args.delay is None else args.delay
        return Channel(delay, args.jitter or 0.0, args.duplicate or 0.0, args.reorder or 0.0)
    if for_ideal:
        raise OptionError(f"{for_ideal} is for the ideal channel; 802.11 works that out itself")

    layout = _given(args, _IN_METRES)
    if layout and args.spacing:
        raise OptionError(f"--spacing: {layout} places its nodes in metres already")
    by_distance = bool(layout or args.spacing)
    # Fades can play on any link, but a link's given loss has all of these in it.
    for name in () if by_distance else ("walls", "aerials", "range"):
        if getattr(args, name):
            raise OptionError(
                f"--{name} needs nodes that are placed in metres; "
                "add --spacing METRES, or use --village, --room or --mobile"
            )
    wifi = Wifi(
        bitrate=args.bitrate, by_distance=by_distance, terrain=_terrain(args), seed=args.seed
    )
    if args.range is not None:
        if not 1 <= args.range <= _LONGEST_RANGE:
            raise OptionError(f"--range must be at least 1 m, and at most {_LONGEST_RANGE} m")
        wifi = replace(wifi, range=args.range, fading=0.0)  # A sharp edge, as in the papers.
    if wifi.by_distance and args.loss is not None:
        raise OptionError(f"--loss: with {layout or '--spacing'} on 802.11, distance sets the loss")
    if args.bitrate is not None and args.bitrate not in RATES:
        raise OptionError(f"--bitrate must be one of {', '.join(f'{rate:g}' for rate in RATES)}")
    if args.fading and args.fading < _LEAST_FADING:
        raise OptionError(f"--fading must be at least {_LEAST_FADING}, or 0 for none")
    return wifi if args.fading is None else replace(wifi, fading=args.fading)


def on_channel(topology: Topology, channel: Channel | Wifi, spacing: float | None) -> Topology:
    """The mesh with the links that this channel gives it."""
    if not isinstance(channel, Wifi):
        return topology
    if channel.terrain:
        check_terrain(topology.size)
    if not channel.by_distance:
        losses = (loss for link in topology.links for loss in (link.loss_ab, link.loss_ba))
        if not channel.fading and any(0 < loss < 1 for loss in losses):
            raise OptionError("--fading 0 makes a link perfect or dead, but some here are lossy")
        return topology
    if topology.positions is None:
        raise OptionError("--spacing needs an x and a y, or a location, for every node")
    scale = spacing or 1.0
    points = [(x * scale, y * scale) for x, y in topology.positions]
    check_crowding(points, link_range(channel))
    return replace(topology, links=placed(points, channel).links, positions=points)


def _terrain(args: argparse.Namespace) -> Terrain | None:
    terrain = Terrain(args.walls or 0.0, args.aerials or 0.0, args.fades or 0.0)
    if args.fade_time is not None:
        if not args.fades:
            raise OptionError("--fade-time needs --fades DB")
        if args.fade_time < _SHORTEST_FADE:
            raise OptionError(f"--fade-time must be at least {_SHORTEST_FADE} s")
        terrain = replace(terrain, fade_time=args.fade_time)
    return terrain if terrain.walls or terrain.aerials or terrain.fades else None


def _given(args: argparse.Namespace, names: tuple[str, ...]) -> str | None:
    """The first of these options that is on the command line."""
    name = next((name for name in names if getattr(args, name) is not None), None)
    return name and f"--{name.replace('_', '-')}"
