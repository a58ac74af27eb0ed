"""Commands as a newcomer types them, on the terminal that they have."""

import pytest

from dsdvd.ctl.main import main
from dsdvd.lab import wait_for
from dsdvd.topology.model import Link, Topology
from tests.ctl.served import DSDVCTL
from tests.ctl.terminal import Terminal
from tests.faults.tools import running


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("queue", "show queue"),
        ("SHOW Queue", "show queue"),
        ("--json queue", "show queue --json"),
        ("show interface", "show interfaces"),
        ("neighbours", "show neighbors"),
        ("routes 10.0.0.7", "show route 10.0.0.7"),
    ],
)
async def test_a_command_is_taken_as_it_was_meant(ctl, typed, meant):
    assert await ctl(*typed.split()) == await ctl(*meant.split())


async def test_status_leads_to_show_status_and_route_alone_to_routes(ctl):
    assert (await ctl("status")).startswith("Daemon")
    assert (await ctl("show", "route")).startswith("DESTINATION")


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("show", "  neighbors   nodes in range"),
        ("show rutes", "did you mean `dsdvctl show routes`?"),
        ("show map", "did you mean `dsdvctl map`?"),
        ("stauts", "did you mean `dsdvctl show status`?"),
        ("restart", "sudo systemctl restart dsdvd"),
        ("\x1b[2J", "choose from: setup"),
        ("help show nodes", "usage: dsdvctl show nodes"),
    ],
)
def test_otherwise_it_says_what_can_be_typed(capsys, typed, said):
    with pytest.raises(SystemExit):
        main(typed.split())
    printed = "".join(capsys.readouterr())
    assert said in printed and "\x1b" not in printed


def test_tables_fit_80_columns_and_a_pipe_gets_everything(make_lab):
    lab = make_lab(Topology(["house", "barn"], [Link(0, 1)]))
    a, b = lab.nodes
    running(lab, config="")

    def on_terminal(*words):
        with Terminal(lab.directory, 80, 60) as terminal:
            terminal.run("clear")
            terminal.run(DSDVCTL, "--socket", a.daemon.socket_path, *words)
            terminal.press("echo end $((1 + 1))", "Enter")
            terminal.wait("end 2")
            lines = terminal.tmux("capture-pane", "-pJ").splitlines()
        lines = [
            line.rstrip() for line in lines if "prompt>" not in line and "dsdvd.sock" not in line
        ]
        assert max(map(len, lines)) <= 80, lines
        return "\n".join(lines)

    kept = ("DESTINATION", "NEXT-HOP", "HOPS", "SEQ", "INSTALLED", "SETTLING")
    assert all(word in on_terminal("show", "routes") for word in (*kept[:1], "barn"))
    assert "Budget" in on_terminal("show", "interfaces")
    assert "barn" in on_terminal("show", "neighbors")

    long = "fd12:3456:789a:bcde:f012:3456:789a:bcd"
    for number, node in enumerate(lab.nodes):
        node.ip(f"address add {long}{number}/64 dev wlan0")
    wait_for(lambda: a.route(f"{long}1"), "an IPv6 route")
    a.ip(f"route add blackhole {b.address}")
    wait_for(lambda: "ERROR" in a.daemon.ctl("show", "routes").stdout, "the refusal")
    shown = on_terminal("show", "routes")
    assert all(word in shown for word in (*kept, f"{long}1", b.link_locals[0], "takes precedence"))
    headings = a.daemon.ctl("show", "routes").stdout.split("\n")[0].split()
    assert {*kept, "IFACE", "COST", "STATE", "KERNEL"} <= set(headings)


def test_a_reload_warns_of_a_network_with_no_length_and_so_does_the_log(make_lab):
    node = make_lab(Topology(["house"], [])).nodes[0]
    node.start(config="")
    node.daemon.config_path.write_text('mesh_prefix = "10.0.0.0"')
    assert "has no length" in node.daemon.ctl("reload").stderr
    assert "has no length" in node.daemon.events("config_doubtful")[0]["cause"]
