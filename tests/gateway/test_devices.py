"""`dsdvctl setup --devices`, from the package, with real dnsmasq and DHCP clients."""

import json
import socket

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from tests.doctor.diagnosis import apply_cure, connects, wait_connects
from tests.gateway import installed
from tests.gateway.installed import CONFIG, boot, install, resolves, setup, wait_fetch
from tests.gateway.networks import add_uplink, wait_gone
from tests.survey.test_commands import chain


def plug_in(lab, node, interface, *names):
    hosts = [lab.add_host(name) for name in names]
    for host in hosts:
        installed.equip(host)
    lab.wire((node, interface, ""), *((host, "eth0", "") for host in hosts))
    return hosts


def lease(host, name=None):
    """It leaves no client running, so nothing is renewed."""
    config = f'send host-name "{name or host.name}";\ninitial-interval 1;\n'
    host.run("sh", "-c", "cat >/run/dhclient.conf; ip -4 address flush dev eth0", input=config)
    files = ("-cf", "/run/dhclient.conf", "-lf", "/dev/null", "-pf", "/run/dhclient.pid")
    host.run("env", "dhclient", "-1", *files, "eth0")
    host.run("sh", "-c", "until [ -s $0 ]; do sleep 0.1; done; kill $(cat $0); rm $0", files[-1])
    host.addresses = host.run("hostname", "-I").stdout.split()[:1]


def wait_name(host, name, device):
    wanted = [device.address] if device else []
    wait_for(lambda: resolves(host, f"{name}.mesh") == wanted, f"{name}.mesh on {host}")


def findings(node):
    said = node.daemon.ctl("doctor", "--json", "--listen", "0", check=False).stdout
    found = [one for one in json.loads(said)["findings"] if one["check"] != "missing"]
    return [one for one in found if one["level"] in ("warning", "problem")]


def test_devices_three_hops_apart_are_reached_by_name_from_everywhere(make_lab, tree):
    lab = make_lab(chain("house", "gate", "mast", "barn"))
    house, gate, mast, barn = lab.nodes
    for node in lab.nodes:
        install(node, tree)
    internet = installed.add_internet(lab, [gate])
    (laptop,), (printer,) = (
        plug_in(lab, house, "eth1", "laptop"),
        plug_in(lab, house, "eth2", "printer"),
    )
    camera, twin, impostor = plug_in(lab, barn, "eth1", "camera", "twin", "impostor")
    setup(house, "--no-key", "--clients", "eth1", "--devices", "eth2")
    setup(gate, "--no-key", "--share", "eth0")
    setup(mast, "--no-key")
    assert "10.128.4.0/24" in setup(barn, "--no-key", "--devices", "eth1").stdout
    for node in lab.nodes:
        boot(node)
    for host in (laptop, printer, camera):
        lease(host)
    wait_name(barn, "camera", camera)
    lease(twin, "camera")
    lease(impostor, "House.mesh")

    for host in (laptop, printer, camera, *lab.nodes):
        for device in (camera, printer):
            wait_name(host, device.name, device)
            wait_connects(host, device)
    assert lab.path(house, barn) == [house, gate, mast, barn]
    wait_name(laptop, "house.barn", impostor)
    wait_name(laptop, f"camera-{twin.address.rpartition('.')[2]}", twin)
    for host in (laptop, camera, barn):
        for name, owner in (("house", house), ("camera", camera), ("laptop", None)):
            wait_name(host, name, owner)
    with camera.socket() as sink, printer.socket() as source:
        sink.bind(("", 9999))
        sink.settimeout(10)
        source.sendto(b"", (camera.address, 9999))
        assert sink.recvfrom(1)[1][0] == printer.address  # No NAT.
    wait_fetch(camera)
    assert connects(camera, mast, timeout=5)
    internet.ip("route add default via 198.18.0.2")
    assert not connects(internet, camera) and not connects(printer, laptop)
    assert findings(house) == []

    listed = {one["address"]: one for one in house.daemon.show("devices")["devices"]}
    assert listed.keys() == {host.address for host in (printer, camera, twin, impostor)}
    assert listed[camera.address]["names"] == ["camera.mesh", "camera.barn.mesh"]
    assert listed[printer.address]["mac"] in printer.run("ip", "link").stdout
    rows = [row.split()[:3] for row in house.daemon.ctl("show", "devices").stdout.splitlines()]
    assert [camera.address, "camera.mesh", "barn"] in rows

    # dnsmasq has given the name to the twin, so only what the daemon saved can tell them apart.
    for program in barn.programs:
        program.stop()
    barn.run("rm", "-r", "/run/dsdvd", "/run/dsdvd-host")
    wait_name(laptop, "camera", None)
    boot(barn)
    for host in (barn, laptop):
        wait_name(host, "camera", camera)
    wait_connects(laptop, camera)

    setup(barn, "--no-devices")
    boot(barn)
    wait_gone([house], "10.128.4.0/24")
    wait_for(lambda: len(house.daemon.show("devices")["devices"]) == 1, "the devices to go")
    assert "10.128." not in barn.run("sh", "-c", f"ip address; cat {CONFIG}").stdout


def test_the_doctor_names_clashing_ranges_and_offered_clients_and_its_cures_last(make_lab, tree):
    lab = make_lab(line(2))
    a, b = lab.nodes
    for node in lab.nodes:
        install(node, tree)
    (laptop,), (camera,) = plug_in(lab, a, "eth1", "laptop"), plug_in(lab, b, "eth1", "camera")
    plug_in(lab, a, "eth2", "printer")
    # The range that b would choose, which b cannot know while they are apart.
    setup(
        a, "--no-key", "--clients", "eth1", "--devices", "eth2", "--devices-range", "10.128.2.0/24"
    )
    setup(b, "--no-key", "--clients", "eth1")
    b.run("sh", "-c", f"echo 'announce = \"192.168.77.0/24\"' >>{CONFIG}")
    boot(b)

    def cure(node, words):
        def alone():
            found = [one for one in findings(node) if one["check"] != "neighbors"]
            return len(found) == 1 and words in found[0]["message"] and found[0]

        finding = wait_for(alone, f"the doctor on {node} to say: {words}")
        apply_cure(node, {"cure": finding["cure"].replace("dsdvctl", "/usr/bin/dsdvctl")})
        boot(node)

    cure(b, "clients on eth1 cannot be reached")
    boot(a)
    lease(laptop)
    cure(b, "10.0.0.1 (0) offers 10.128.2.0/24, and this node uses the same range")
    lease(camera)
    wait_name(laptop, "camera", camera)
    wait_connects(laptop, camera)
    assert findings(a) == findings(b) == []


def test_set_up_refuses_a_network_that_would_cut_the_owner_off_or_not_work(make_lab, tree):
    lab = make_lab(line(2))
    node, other = lab.nodes
    install(node, tree)
    owner = add_uplink(lab, node)
    plug_in(lab, node, "eth1", "camera")
    for options, reason in [
        ("--devices eth0", "giving out addresses on eth0 may lock you out"),
        ("--devices wlan0", "faces the mesh"),
        ("--devices eth1 --clients eth1", "cannot serve both"),
        ("--devices eth1 --share eth1", "add --no-share or --no-devices"),
        ("--devices-range new", "needs a port"),
        ("--devices eth1 --devices-range 10.0.0.0/24", "overlaps the network on wlan0"),
        ("--devices eth1 --devices-range 192.168.77.0/24", "give their clients"),
        ("--devices eth1 --devices-range 8.8.8.0/24", "neither a private /24"),
        ("--devices eth1 --devices-ssid x", "needs a radio"),
    ]:
        result = setup(node, *options.split(), check=False)
        assert result.returncode and reason in result.stderr, result.stderr
    node.run("test", "!", "-e", "/etc/dsdvd")

    # The owner is logged in by the default route, from the very range that the node would choose.
    owner.ip("address add 10.128.1.9/32 dev lo")
    with node.socket(socket.SOCK_STREAM) as server, owner.socket(socket.SOCK_STREAM) as login:
        server.bind(("", 22))
        server.listen()
        login.bind(("10.128.1.9", 0))
        login.connect(("198.18.0.2", 22))
        said = setup(node, "--no-key", "--devices", "eth1", "--yes").stdout
    assert "The whole mesh can reach them" in said and "10.128.1.0/24" not in said

    # Then from a device's place, which moving or closing the network would cut.
    lab.wire((node, "eth2", "10.9.9.1/24"), (other, "eth2", "10.9.9.2/24"))
    setup(node, "--devices", "eth2")
    with node.socket(socket.SOCK_STREAM) as server, other.socket(socket.SOCK_STREAM) as login:
        server.bind(("10.9.9.1", 2222))
        server.listen()
        login.connect(("10.9.9.1", 2222))
        for options in ("--no-devices", "--devices-range new"):
            assert "may lock you out" in setup(node, *options.split(), check=False).stderr
