"""Options of `dsdvctl sim` that change nothing in the run that the others describe."""

import argparse
from collections.abc import Iterator

from dsdvd.ctl.sim.options import moves
from dsdvd.ctl.sim.parser import add_arguments


def unused_options(args: argparse.Namespace) -> Iterator[str]:
    """They have always been accepted, so they get a remark and no refusal."""
    algorithms = set(args.algorithm or ["dsdv"])
    flows = args.flow or args.flows
    placed = args.village or args.room or args.spacing
    needs = (
        ("area speed pause", "--mobile", args.mobile),
        ("range", "--mobile, or nodes placed on 802.11", moves(args) or placed),
        ("set announce", "--algorithm dsdv or classic", algorithms & {"dsdv", "classic"}),
        ("infinity split_horizon poison_reverse hold_down", "--algorithm rip", "rip" in algorithms),
        ("rate", "--flow or --flows", flows),
        ("packet_size", "--flow, --flows or --scatter", flows or args.scatter),
        ("flow_start", "traffic, such as --flows", flows or args.scatter or args.transfer),
        (
            "lose_state",
            "--reboot or the like",
            args.fail or args.reboot or args.restart or args.stop,
        ),
        ("jobs", "--sweep or --seeds", args.sweep or args.seeds),
        ("plot_to", "--plot", args.plot),
    )
    add_arguments(parser := argparse.ArgumentParser())
    for names, need, is_met in needs:
        for name in () if is_met else names.split():
            if (value := getattr(args, name)) != parser.get_default(name):
                flag = "--" + "no-" * (value is False) + name.replace("_", "-")
                yield f"{flag} has no effect without {need}"
