"""The names of devices: what a lease file gives, and what other daemons make of it."""

from dsdvd.daemon.survey.leases import name_devices
from dsdvd.lab import wait_for
from dsdvd.linux.process import DEVICE_LEASES as LEASES
from dsdvd.protocol.addresses import format_address, parse_prefix
from dsdvd.text import is_label
from dsdvd.wire.survey import MAX_DEVICES
from tests import released
from tests.faults.tools import ask, assert_no_bug, counter
from tests.gateway.networks import reload, start_each
from tests.survey.test_commands import chain, text
from tests.survey.test_questions import KEY, keyed
from tests.survey.test_renaming import SERVING

NETWORK = [parse_prefix("10.128.0.0/16")]


def leases(names, net="10.128.1"):
    """As dnsmasq writes them, the newest first."""
    return "".join(
        f"1900000000 02:00:00:00:{number // 256:02x}:{number % 256:02x} {address} {name} *\n"
        for number, name in reversed(names.items())
        for address in [f"{net}.{number}" if number < 256 else f"10.128.9.{number - 256}"]
    )


def named(text, asked):
    devices = name_devices(text, NETWORK, asked)
    return {int(format_address(address).split(".")[3]): name for address, name in devices}


def test_the_first_to_ask_for_a_name_keeps_it_until_its_lease_ends():
    asked = {}
    assert named(leases({10: "camera"}), asked) == {10: "camera"}
    # dnsmasq hands the name to whichever has renewed last.
    for turn in ({10: "*", 11: "Camera"}, {10: "camera", 11: "*"}):
        assert named(leases(turn), asked) == {10: "camera", 11: "camera-11"}
    names = named(leases({10: "camera", 11: "*", 12: "camera-11"}), asked)
    assert names[10] == "camera" and len(set(names.values())) == 3
    assert named(leases({11: "*"}), asked) == {11: "camera"}
    assert len(asked) == 1


def test_any_host_name_becomes_one_label_and_only_offered_leases_count():
    given = ["*", "My_Printer", "bank.example.com", "\x1b[2J", "---", "é", "x" * 300]
    text = leases(dict(enumerate(given, 10))) + leases({99: "phone"}, "192.168.77")
    text += "duid 00:01\n0 02:00:00:00:00:63 10.128.1.999 bad *\n0 02:00:00:00:00:64 10.128.1.50 cu"
    assert named(text, {}) == {
        10: "device-00000a",
        11: "my-printer",
        12: "bank",
        13: "2j",
        14: "device-00000e",
        15: "device-00000f",
        16: "x" * 63,
    }
    asked = {}
    crowd = name_devices(leases(dict.fromkeys(range(400), "x" * 63)), NETWORK, asked)
    assert len({name for _, name in crowd if is_label(name)}) == len(asked) == MAX_DEVICES


def give_leases(node, text):
    script = f"mkdir -p {LEASES.parent}; cat >{LEASES}.new; mv {LEASES}.new {LEASES}"
    node.run("sh", "-c", script, input=text)


def served(node):
    path = node.directory / "dns/hosts/mesh"
    rows = (line.split() for line in path.read_text().splitlines()) if path.exists() else ()
    return {name.removesuffix(".mesh"): address for address, name in rows}


def test_a_full_list_crosses_an_earlier_release_and_no_device_takes_a_nodes_name(make_lab):
    lab = make_lab(chain("house", "old", "barn"))
    house, old, barn = lab.nodes
    config = keyed(lab, KEY) + SERVING

    def offering(net):
        return f'{config}clients = "eth1"\nannounce = "{net}.0/24"\n'

    crowd = {number: f"{number}".ljust(63, "x") for number in range(14, 251)}
    give_leases(house, leases({10: "camera"}, "10.128.1"))
    give_leases(barn, leases({10: "camera", 11: "house", 12: "pump"} | crowd, "10.128.3"))
    start_each({house: offering("10.128.1"), barn: offering("10.128.3")})
    old.start(config=config, executable=released.executable("1.1.0"))
    nodes = {node.name: node.address for node in lab.nodes}
    expected = nodes | {"camera.house": "10.128.1.10", "camera.barn": "10.128.3.10"}
    expected |= {"house.barn": "10.128.3.11"}
    for number, name in {12: "pump", **crowd}.items():
        expected |= dict.fromkeys([name, f"{name}.barn"], f"10.128.3.{number}")
    for node, names in ((house, expected), (barn, expected), (old, nodes)):
        wait_for(lambda: served(node) == names, f"the names on {node}")  # noqa: B023
    assert "10.128.3.0/24" in text(house, "show", "route", "pump")
    assert counter(house, "questions_asked") < 40

    give_leases(barn, leases({12: "pump"}, "10.128.3"))
    wait_for(lambda: served(house).get("camera") == "10.128.1.10", "the twin to go")
    assert len(ask(house, "devices").items) == 2

    # Two nodes with one range: a name must not lead to the other's device.
    reload(house, offering("10.128.3"))
    wait_for(lambda: served(house) == nodes, "the names to be withheld")
    for node in (house, barn):
        wait_for(lambda: node.daemon.events("range_clash"), "a warning")  # noqa: B023
    said = " ".join(text(house, "show", "devices").split())
    assert "10.0.0.3 (barn) offers 10.128.3.0/24, and this node uses the same range" in said
    wait_for(lambda: len(ask(house, "devices").items) == 1, "its former range's lease to go")
    (device,) = house.daemon.show("devices")["devices"]
    assert (device["host_name"], device["name"], device["state"]) == ("pump", None, "misrouted")
    assert_no_bug(lab)
