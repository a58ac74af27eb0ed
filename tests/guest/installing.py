"""Steps that install, upgrade and remove: by the package, by scripts/install and from a wheel."""

from tests.guest import joining, mesh
from tests.guest.mesh import ADDRESS, INSTALL, INSTALL_TIMEOUT, flowing, main_pid

SCRIPT = "/share/checkout/scripts/install"
FILES = "sha256sum /etc/dsdvd/*"


def install_offline(guest):
    """the package installs with no network or compiler, and leaves the radio alone"""
    guest.run("! command -v cc; ! python3 -c 'import pyroute2'")
    guest.run(INSTALL.format("package"), INSTALL_TIMEOUT)
    guest.run(
        "mkdir -p /opt/peer/bin /opt/peer/share; echo none > /opt/peer/ssid; "
        "cp /usr/bin/dsdvd /opt/peer/bin; cp -a /usr/share/dsdvd /opt/peer/share"
    )
    joining.assert_at_home(guest)


def upgrade(guest):
    """a newer package keeps the config, the key, the cell and the traffic"""
    guest.run("echo '# mine' >> /etc/dsdvd/dsdvd.toml")
    files = guest.run(FILES)
    with flowing(guest) as flow:
        guest.run(f"{SCRIPT} --deb /share/newer/dsdvd_*.deb", INSTALL_TIMEOUT)
    assert guest.run(FILES) == files
    assert "99.0" in guest.run("dsdvctl show status --json")
    assert "/usr/bin/dsdvd" in guest.run(f"cat /proc/{main_pid(guest)}/cmdline")
    return flow.assert_lossless()


def broken_upgrades(guest):
    """a release that fails its check, or fails to start, leaves the old one running"""
    before = main_pid(guest)
    with flowing(guest) as flow:
        guest.refuse(f"{SCRIPT} --deb /share/fails-check/*.deb", "refuses the", INSTALL_TIMEOUT)
        assert main_pid(guest) == before
        guest.refuse(f"{SCRIPT} --deb /share/fails-start/*.deb", "release crashes", INSTALL_TIMEOUT)
    assert "99.0" in guest.run("dsdvctl show status --json")
    guest.run("dpkg --verify dsdvd; test ! -e /var/lib/dsdvd-upgrade/tree")
    return flow.assert_lossless()


def remove(guest):
    """removing restores the host and its home Wi-Fi, and keeps the key until a purge"""
    guest.run("systemctl stop 'peer-*'; apt-get remove -y dsdvd", INSTALL_TIMEOUT)
    guest.run("! grep 127.0.0.153 /etc/resolv.conf")
    running = "systemctl list-units --no-legend --state=active 'dsdvd*'"
    assert guest.run(f"ip route show table all proto 169; {running}") == ""
    assert guest.run("sysctl -n net.ipv4.conf.wlan0.forwarding") == "0"
    guest.run("test ! -e /usr/share/dsdvd; test ! -e /sys/class/net/dsdv0")
    guest.run("test -s /etc/dsdvd/mesh.key")
    joining.start_access_point(guest)
    joining.assert_at_home(guest)
    guest.run("dpkg --purge dsdvd")
    left = guest.run("find /etc /usr/local /usr/share /usr/libexec /var/lib -name '*dsdv*'")
    assert left == "", left


def first_release(guest):
    """a node that 1.0.0's installer made moves to the package with all that it has"""
    cell = f"--interface wlan0 --address {ADDRESS['node']}/16 --country GB --ssid old"
    options = f"--wheels /share/first-wheels {cell} --key-file /opt/peer/key --yes"
    guest.run(f"/share/first-release/scripts/install {options}", INSTALL_TIMEOUT)
    guest.run("echo old > /opt/peer/ssid")
    mesh.start_peers(guest)
    kept = f"{FILES}; iw dev wlan0 link | grep Joined"
    before, number = guest.run(kept), _sequence(guest)
    with flowing(guest) as flow:
        guest.run(INSTALL.format("package"), INSTALL_TIMEOUT)
    assert guest.run(kept) == before and _sequence(guest) > number
    assert '"release": "1.0.0"' not in guest.run("/usr/local/bin/dsdvctl show status --json")
    guest.run("test ! -e /opt/dsdvd; systemctl is-enabled dsdvd; dsdvctl invite")
    lossless = flow.assert_lossless()

    guest.run("dsdvctl setup")
    assert "dsdvd" not in guest.run("ls /etc/NetworkManager/system-connections")
    mesh.wait_for_two_hops(guest)
    mesh.reboot(guest)
    assert before.splitlines()[-1] == guest.run("iw dev wlan0 link | grep Joined")
    return lossless


def _sequence(guest):
    return int(guest.run("dsdvctl show status | awk '/^IPv4 sequence/ {print $3}'"))


def wheel(guest):
    """join also works from a wheel, with no package"""
    guest.run("dpkg --purge dsdvd; python3 -m venv /opt/venv", INSTALL_TIMEOUT)
    pip = "/opt/venv/bin/pip install --no-index --no-compile --find-links /share/wheels"
    guest.run(f"{pip} /share/wheels/dsdvd-*.whl", INSTALL_TIMEOUT)
    guest.run(f"/opt/venv/bin/dsdvctl join {joining.INVITATION}")
    mesh.assert_in_cell(guest)
    mesh.wait_for_two_hops(guest)
