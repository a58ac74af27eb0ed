"""A prompt for looking around a running lab."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Mapping

from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError
from dsdvd.lab.node import Node
from dsdvd.topology.model import Topology
from dsdvd.topology.names import nodes_called, shown_names

_HELP = """\
  NODE COMMAND...        run in a node, such as `{a} dsdvctl show neighbours` or `{a} sh`
  nodes                  list the nodes
  path NODE NODE         follow the kernels' routes
  cut NODE NODE          silence a link
  link NODE NODE [LOSS]  make a link, with a loss from 0 to 1
  start|stop|kill NODE   control a node's daemon
  log NODE               show its log
  quit                   end the mesh (or Ctrl-D)"""


def explore(lab: Lab, topology: Topology, configs: Mapping[Node, str]) -> None:
    if sys.stdin.isatty():
        with contextlib.suppress(ImportError):
            import readline  # noqa: F401  (gives input() editing and history)
    print("\nThe mesh is up.")
    _obey(lab, topology, configs, ["help"])
    while True:
        try:
            line = input("\nmesh> ")
        except EOFError:
            print()
            return
        if line.strip() in ("quit", "exit"):
            return
        try:
            _obey(lab, topology, configs, shlex.split(line))
        except (LabError, ValueError) as error:
            print(error)


def _obey(lab: Lab, topology: Topology, configs: Mapping[Node, str], words: list[str]) -> None:
    names = dict(zip(lab.nodes, shown_names(topology), strict=True))

    def node(name: str) -> Node:
        found = [lab.nodes[index] for index in nodes_called(topology, name)]
        if not found:
            raise LabError(f"there is no node or command {name!r}; try `nodes` or `help`")
        if len(found) > 1:
            raise LabError(f"{name!r} could be {' or '.join(names[one] for one in found)}")
        return found[0]

    match words:
        case []:
            pass
        case ["nodes"]:
            for host, name in names.items():
                state = "running" if host.daemon.running else "stopped"
                role = "  (gateway)" if host.index in topology.gateways else ""
                print(f"{host.address:<12}{state}  {name}{role}")
        case ["path", a, b]:
            print(" → ".join(names[one] for one in lab.path(node(a), node(b)) or []) or "no route")
        case ["cut", a, b]:
            lab.air.cut(node(a), node(b))
        case ["link", a, b]:
            lab.air.link(node(a), node(b))
        case ["link", a, b, loss]:
            lab.air.link(node(a), node(b), float(loss))
        case ["start", name]:
            if node(name).daemon.running:
                raise LabError(f"{name} is running already")
            node(name).start(config=configs[node(name)])
        case ["stop", name]:
            node(name).daemon.stop()
        case ["kill", name]:
            node(name).daemon.kill()
        case ["log", name]:
            print(node(name).daemon.log(), end="")
        case [name, program, *arguments] if name not in ("path", "cut", "link"):
            _run(node(name), [program, *arguments])
        case _:
            print(_HELP.format(a=shlex.quote(names[lab.nodes[0]])))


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
