"""A prompt for looking around a running lab."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys

from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError
from dsdvd.lab.node import Node

_HELP = """\
  NODE COMMAND...        run in a node, such as `{a} dsdvctl show neighbours` or `{a} sh`
  nodes                  list the nodes
  path NODE NODE         follow the kernels' routes
  cut NODE NODE          silence a link
  link NODE NODE [LOSS]  make a link, with a loss from 0 to 1
  start|stop|kill NODE   control a node's daemon
  log NODE               show its log
  quit                   end the mesh (or Ctrl-D)"""


def explore(lab: Lab) -> None:
    if sys.stdin.isatty():
        with contextlib.suppress(ImportError):
            import readline  # noqa: F401  (gives input() editing and history)
    print("\nThe mesh is up.")
    _obey(lab, ["help"])
    while True:
        try:
            line = input("\nmesh> ")
        except EOFError:
            print()
            return
        if line.strip() in ("quit", "exit"):
            return
        try:
            _obey(lab, shlex.split(line))
        except (LabError, ValueError) as error:
            print(error)


def _obey(lab: Lab, words: list[str]) -> None:
    nodes = {_label(host): host for host in lab.nodes}

    def node(name: str) -> Node:
        if name not in nodes:
            raise LabError(f"there is no node or command {name!r}; try `nodes` or `help`")
        return nodes[name]

    match words:
        case []:
            pass
        case ["nodes"]:
            for name, host in nodes.items():
                print(
                    f"{host.address:<12}{'running' if host.daemon.running else 'stopped'}  {name}"
                )
        case ["path", a, b]:
            print(" → ".join(map(_label, lab.path(node(a), node(b)) or [])) or "no route")
        case ["cut", a, b]:
            lab.air.cut(node(a), node(b))
        case ["link", a, b]:
            lab.air.link(node(a), node(b))
        case ["link", a, b, loss]:
            lab.air.link(node(a), node(b), float(loss))
        case ["start", name]:
            if node(name).daemon.running:
                raise LabError(f"{name} is running already")
            node(name).start()
        case ["stop", name]:
            node(name).daemon.stop()
        case ["kill", name]:
            node(name).daemon.kill()
        case ["log", name]:
            print(node(name).daemon.log(), end="")
        case [name, program, *arguments] if name not in ("path", "cut", "link"):
            _run(node(name), [program, *arguments])
        case _:
            print(_HELP.format(a=shlex.quote(next(iter(nodes)))))


def _label(node: Node) -> str:
    """Names come from files, so keep control characters away from the terminal."""
    return node.name if node.name.isprintable() else ascii(node.name)[1:-1]


def _run(node: Node, command: list[str]) -> None:
    sys.stdout.flush()
    at_terminal = sys.stdin.isatty()
    # It shares our terminal and process group, so Ctrl-C ends the command and not the mesh.
    process = node.spawn(
        "env",
        f"DSDVD_SOCKET={node.daemon.socket_path}",
        *command,
        stdin=None if at_terminal else subprocess.DEVNULL,
        process_group=None,
        cwd=os.getcwd(),
    )
    while process.returncode is None:
        with contextlib.suppress(KeyboardInterrupt):
            process.wait()
    if at_terminal:
        # A shell in the lab cannot see our process group, so it cannot give the terminal back.
        handler = signal.signal(signal.SIGTTOU, signal.SIG_IGN)
        with contextlib.suppress(OSError):
            os.tcsetpgrp(sys.stdin.fileno(), os.getpgrp())
        signal.signal(signal.SIGTTOU, handler)
