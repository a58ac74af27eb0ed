"""dsdvctl's entry point. Commands are imported on demand, since a small Pi imports slowly."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from dsdvd.client.control import Client, CommandError
from dsdvd.client.names import Names
from dsdvd.ctl.forgiving import forgive, remark_on_unused
from dsdvd.ctl.parser import build_parser
from dsdvd.ctl.text import clean, print_json, say


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        try:
            return _run(argv)
        finally:
            sys.stdout.flush()
    except CommandError as error:
        print(f"dsdvctl: {clean(str(error))}", file=sys.stderr)
        return error.status
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        print(f"dsdvctl: {clean(str(error))}", file=sys.stderr)
        return 1


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    args = parser.parse_args(forgive(parser, sys.argv[1:] if argv is None else argv))
    remark_on_unused(parser, args)
    client = Client(args.socket)
    match args.command:
        case "setup" | "invite" | "join" | "leave":
            from dsdvd.setup import command as setup

            return setup.run(args)
        case "upgrade":
            from dsdvd.ctl import upgrade

            return upgrade.run(client, _names(args), args)
        case "channel":
            from dsdvd.ctl import channel

            return channel.run(client, _names(args), args)
        case "backup" | "restore":
            from dsdvd.setup import restoring

            return restoring.save(args) if args.command == "backup" else restoring.restore(args)
        case "expel":
            from dsdvd.ctl import members

            return members.expel(client, _names(args), args)
        case "owner":
            from dsdvd.ctl import members

            return members.owner(client, args)
        case "show" if args.subject == "members":
            from dsdvd.ctl import members

            return members.show(client, _names(args), args)
        case "show":
            from dsdvd.ctl import show

            return show.run(client, _names(args), args)
        case "trace":
            from dsdvd.ctl import trace

            return trace.run(client, _names(args), args)
        case "aim":
            from dsdvd.ctl import aim

            return aim.run(client, _names(args), args)
        case "map":
            from dsdvd.ctl.map import command as mapping

            return mapping.run(client, _names(args), args)
        case "history" | "forget":
            from dsdvd.ctl import history

            act = history.run if args.command == "history" else history.forget
            return act(client, _names(args), args)
        case "monitor":
            from dsdvd.ctl import monitor

            return monitor.run(client, _names(args), as_json=args.json)
        case "top":
            from dsdvd.ctl import top

            if args.json:
                parser.error("top prints no JSON; use monitor --json or show --json")
            return top.run(client, _names(args), args.interval)
        case "doctor":
            from dsdvd.ctl import doctor

            return doctor.run(client, args)
        case "reload":
            return _reload(client, as_json=args.json)
        case "keygen":
            return _keygen(args.output)
        case "sim":
            from dsdvd.ctl.sim import command

            return command.run(args)
    parser.print_help(sys.stderr)
    return 2


def _names(args: argparse.Namespace) -> Names:
    return Names.load(args.hosts, shown=not args.numeric)


def _reload(client: Client, *, as_json: bool) -> int:
    result = client.ask("reload").result
    failing = result.get("failing", ())
    if as_json:
        print_json(result)
    else:
        done = f"Reloaded {result['config'] or '(no config file)'}"
        say(f"{done}, but not all of it took effect" if failing else done)
    for failure in failing:
        line = f"{failure['part']}: {failure['cause']}; {failure['cure']}"
        print(f"dsdvctl: {clean(line)}", file=sys.stderr)
    for warning in result.get("warnings", ()):
        print(f"dsdvctl: warning: {clean(warning)}", file=sys.stderr)
    return 0


def _keygen(path: Path | None) -> int:
    from dsdvd.wire.keys import generate_key

    if path is None:
        print(generate_key())
        return 0
    try:
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            print(generate_key(), file=file, flush=True)
            os.fsync(file.fileno())
    except FileExistsError:
        raise CommandError(
            f"{path} exists, and a key is never overwritten; to add one, use: keygen >> FILE"
        ) from None
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None
    return 0
