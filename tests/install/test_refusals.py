"""What the installer will not do, and that it has changed nothing when it says so."""

import shlex

import pytest

from tools.install.options import parse_options

CELL = "--interface wlan0 --address 10.42.0.1/24 --country gb"
SERVER = """
import socket, time
server = socket.create_server(("::", 2222), family=socket.AF_INET6, dualstack_ipv6=True)
session = server.accept()
open("/run/accepted", "w")
time.sleep(300)
"""


def refused(sandbox, options, reason, wheels="unbuilt"):
    before = sandbox.changes()
    done = sandbox.install(options, wheels)
    assert done.returncode == 1 and reason in done.stdout, done.stdout
    assert "Traceback" not in done.stdout
    assert sandbox.changes() == before
    return done.stdout


def log_in(sandbox, address):
    sandbox.run(f"python3 -Bc {shlex.quote(SERVER)} >/dev/null 2>&1 &")
    client = f"until exec 3<>/dev/tcp/{address}/2222; do sleep 0.1; done; sleep 300"
    sandbox.run(f"ip netns exec far timeout 300 bash -c '{client}' >/dev/null 2>&1 &")
    sandbox.until("test -e /run/accepted")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--address 10.42.0.1", "prefix length"),
        ("--address 10.42.0.256/24", "not an IPv4 address"),
        ("--address 10.42.0.0/24", "network or broadcast"),
        ("--address 127.0.0.1/8", "cannot be a node's address"),
        ("--address 10.42.0.1/2", "/8 or longer"),
        ("--country UK", "such as GB"),
        ("--country Germany", "ISO 3166"),
        ("--interface 'wlan0;reboot'", "not an interface name"),
        ("--interface ../x", "not an interface name"),
        ("--ssid 'two\nlines'", "printable"),
        (f"--ssid {'é' * 17}", "32 bytes"),
        ("--channel 52", "use 1 to 13"),
        ("--bssid ff:ff:ff:ff:ff:ff", "unicast"),
        ("--mesh-prefix 10.42.0.1/16", "write 10.42.0.0/16"),
        ("--mesh-prefix 10.43.0.0/16", "outside the mesh prefix"),
        ("--wheels /nonexistent", "not a directory"),
        ("--new-key --key-file k", "not allowed with"),
        ("--purge", "needs --uninstall"),
        ("--uninstall", "does not take --address"),
    ],
)
def test_bad_options_are_named(options, reason, capsys):
    with pytest.raises(SystemExit):
        parse_options(shlex.split(f"{CELL} {options}"))
    assert reason in capsys.readouterr().err


def test_half_a_cell_is_refused(capsys):
    with pytest.raises(SystemExit):
        parse_options(["--interface", "wlan0", "--channel", "6"])
    assert "needs --address and --country" in capsys.readouterr().err


def test_a_dry_run_shows_the_plan_and_changes_nothing(sandbox):
    before = sandbox.changes()
    done = sandbox.install("--dry-run --new-key", wheels=None)
    assert done.returncode == 0, done.stdout
    assert "would write /etc/dsdvd/mesh.key" in done.stdout
    assert "would install the package" in done.stdout
    assert sandbox.changes() == before


def test_what_cannot_work_is_refused_before_any_change(sandbox):
    refused(sandbox, CELL, "wlan0 is not a Wi-Fi interface")
    refused(sandbox, CELL.replace("wlan0", "wlan9").replace(".42.", ".43."), "does not exist")
    refused(sandbox, CELL.replace("wlan0", "wlan9"), "overlaps 10.42.0.0/24 on wlan0")
    refused(sandbox, "", "exactly one dsdvd wheel", wheels=".")
    refused(sandbox, "--key-file /run/absent", "cannot read /run/absent")
    sandbox.run("echo hunter2 > /run/key")
    assert "hunter2" not in refused(sandbox, "--key-file /run/key", "line 1")
    sandbox.run("mkdir /etc/dsdvd; echo 'interfaces = [' > /etc/dsdvd/dsdvd.toml")
    refused(sandbox, "", "/etc/dsdvd/dsdvd.toml: ")


def test_it_needs_root_and_runs_alone(sandbox):
    install = "/mnt/checkout/scripts/install"
    assert "sudo" in sandbox.attempt(f"setpriv --reuid nobody {install}").stdout
    assert "another installer" in sandbox.attempt(f"flock /run/dsdvd-install.lock {install}").stdout


@pytest.mark.parametrize("address", ["10.42.0.1", "fe80::1%eth0", "10.50.0.1"])
def test_a_login_through_the_interface_is_found_with_no_help_from_the_environment(sandbox, address):
    sandbox.run(
        "ip address add fe80::1/64 dev wlan0 nodad;"
        "ip -n far address add fe80::2/64 dev eth0 nodad;"
        "ip address add 10.50.0.1/32 dev lo; ip -n far route add 10.50.0.1 via 10.42.0.1"
    )
    assert "lock you out" not in sandbox.install("--dry-run", "unbuilt").stdout
    log_in(sandbox, address)
    refused(sandbox, "", "is connected to port 2222 through wlan0")
    assert "lock you out" not in sandbox.install("--dry-run --interface wlan1", "unbuilt").stdout


def test_the_uplink_is_guarded_unless_there_is_a_better_one(sandbox):
    sandbox.run("ip route add default via 10.42.0.2 metric 600")
    refused(sandbox, "", "wlan0 carries the default route")
    sandbox.run("ip link add eth0 up type veth peer eth1; ip route add default dev eth0 metric 100")
    assert "lock you out" not in sandbox.install("--dry-run", "unbuilt").stdout
