"""The package, and set-up from it, where no systemd runs: as in the chroot of an image."""

import json
import shlex
import subprocess

from dsdvd.setup.invitation import parse
from tests.install import packages

CARD = "/boot/firmware"
STORED = "cat /etc/dsdvd/dsdvd.toml /etc/dsdvd/mesh.key"
UNIT = "/etc/systemd/system/dsdvd-cell-wlan0.service"


def test_lintian_finds_no_errors(wheels, package):
    (built,) = wheels.glob("package/*.deb")
    done = subprocess.run(["lintian", "--allow-root", built], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def check_installing_starts_nothing(sandbox, package):
    sandbox.run(f"dpkg --install {package}")
    assert sandbox.attempt("systemctl is-enabled dsdvd").stdout == "disabled\n"
    sandbox.run("systemctl preset dsdvd; ! systemctl is-enabled dsdvd")  # As at a first boot.
    assert sandbox.run("systemctl is-enabled dsdvd-setup") == "enabled"
    for name in ("msgpack", "pyroute2", "rich", "structlog", "prometheus-client"):
        assert sandbox.run(f"dpkg-deb -c {package} | grep -c doc/dsdvd/licences/{name}/.") != "0"
    assert sandbox.run("find /usr/share/dsdvd -name '*.so' -o -name deb.py -o -name bench") == ""
    assert "100.0%" in sandbox.run("dsdvctl sim --line 3 --duration 5")


def check_only_a_supplicant_on_that_radio_holds_it(sandbox):
    holders = "/usr/libexec/dsdvd/cell holders {} 2>/dev/null"
    assert sandbox.run(holders.format("wlan0")) == ""
    sandbox.run(
        "cp /bin/sh /run/wpa_supplicant; mkfifo /run/never; "
        "/run/wpa_supplicant -c 'read x < /run/never' -i wlan1 >/dev/null 2>&1 &"
    )
    sandbox.until(f"{holders.format('wlan1')} | grep -qx supplicant")
    assert sandbox.run(holders.format("wlan0")) == ""


def check_setup_changes_only_what_is_named(sandbox):
    sandbox.refuse("dsdvctl setup", "--country GB")
    sandbox.refuse("dsdvctl invite", "is in no cell")
    sandbox.refuse("setpriv --reuid nobody dsdvctl setup --country GB", "sudo")
    assert "10.77.0.1 in the cell dsdvd-" in sandbox.run("dsdvctl setup --country gb")
    assert sandbox.run("stat -c '%U %a' /etc/dsdvd/mesh.key") == "dsdvd 600"
    sandbox.run("echo '# mine' >> /etc/dsdvd/dsdvd.toml")
    stored, unit = sandbox.run(STORED), sandbox.run(f"cat {UNIT}")
    sandbox.run("dsdvctl setup --channel 6")
    assert sandbox.run(f"cat {UNIT}") == unit.replace(" 2412 ", " 2437 ") != unit
    before = sandbox.run(f"{STORED} {UNIT} /etc/dsdvd/cells.toml")
    sandbox.run("dsdvctl setup")
    sandbox.run("ip link add eth0 type veth; ip address add 10.9.0.1/24 dev eth0")
    sandbox.refuse("dsdvctl setup --address 10.9.9.9/16", "overlaps 10.9.0.0/24 on eth0")
    sandbox.refuse("dsdvctl setup --mesh-prefix 10.8.0.0/16", "outside the mesh_prefix")
    sandbox.refuse("dsdvctl setup --interface wlan1 --channel 11", "give --address")
    assert sandbox.run(f"{STORED} {UNIT} /etc/dsdvd/cells.toml") == before
    assert sandbox.run(STORED) == stored
    assert sandbox.run(f"systemd-analyze verify {UNIT}") == ""


def check_a_refused_config_undoes_the_change(sandbox):
    sandbox.run("cp /etc/dsdvd/dsdvd.toml /run/good; echo 'misspelt = 1' >> /etc/dsdvd/dsdvd.toml")
    everything = f"cat /etc/dsdvd/* {UNIT}"
    before = sandbox.run(everything)
    sandbox.refuse("dsdvctl setup --channel 11 --mesh-prefix 10.77.0.0/16", "misspelt")
    assert sandbox.run(everything) == before
    sandbox.run("cp /run/good /etc/dsdvd/dsdvd.toml")


def check_invitations_do_not_clash(sandbox):
    sandbox.run(
        "for n in 1 2 3 4; do dsdvctl invite > /run/invitation$n 2> /run/said$n & done; wait"
    )
    assert "It is a secret" in sandbox.run("cat /run/said1")
    invitations = [parse(sandbox.run(f"cat /run/invitation{n}").encode()) for n in (1, 2, 3, 4)]
    assert {str(one.cell.address) for one in invitations} == {
        f"10.77.0.{n}/16" for n in range(2, 6)
    }
    made = json.loads(sandbox.run("dsdvctl invite --json --address 10.77.9.9/16 2>/dev/null"))
    assert str(parse(made["invitation"].encode()).cell.address) == "10.77.9.9/16"
    sandbox.refuse("dsdvctl invite --address 10.77.0.1/16", "in use")


def check_joining(sandbox):
    key = sandbox.run("cat /etc/dsdvd/mesh.key")
    forget = "dsdvctl leave; rm -r /etc/dsdvd"
    line = sandbox.run("cat /run/invitation1")
    assert line[20:60] not in sandbox.refuse(f"dsdvctl join {line}", "secret")
    prompt = "(until grep -q Paste /run/screen; do sleep 0.1; done; cat /run/invitation1)"
    for way in (
        "dsdvctl join /run/invitation1",
        "dsdvctl join < /run/invitation1",
        f"touch /run/screen; {prompt} | script -qefc 'dsdvctl join' /run/screen",
    ):
        sandbox.run(forget)
        output = sandbox.run(way)
        assert "on channel 6" in output and line[20:60] not in output
        assert sandbox.run("cat /etc/dsdvd/mesh.key") == key
        assert str(parse(line.encode()).cell.address) in sandbox.run(f"cat {UNIT}")

    sandbox.run(f"{forget}; dsdvctl setup --country DE")
    own = sandbox.run("cat /etc/dsdvd/mesh.key")
    sandbox.run("dsdvctl join /run/invitation1")
    assert sandbox.run("cat /etc/dsdvd/mesh.key /etc/dsdvd/mesh.key.old") == f"{key}\n{own}"
    sandbox.run(forget)


def check_nodes_with_no_cell(sandbox):
    forget = "dsdvctl leave; rm -r /etc/dsdvd"
    assert sandbox.run("dsdvctl leave") == "This node was in no mesh."
    assert "nothing was changed" in sandbox.run("dsdvctl setup --recover --country GB")
    first = "dsdvctl setup --no-cell --new-key --mesh-prefix 10.42.0.0/16"
    assert "No new key" not in sandbox.run(first)
    stored = sandbox.run(STORED)
    assert "No new key was made" in sandbox.run(first)
    assert sandbox.run(STORED) == stored
    assert "join --no-cell" in sandbox.run("dsdvctl invite > /run/plain")
    sandbox.refuse("dsdvctl invite --interface eth9", "this node routes on wlan0")
    sandbox.refuse("dsdvctl invite --address 10.42.0.9/16", "its address yourself")
    key = sandbox.run("cat /etc/dsdvd/mesh.key")

    sandbox.run(forget)
    sandbox.refuse("dsdvctl join /run/plain", "--no-cell")
    assert "would be routing on wlan0" in sandbox.run("dsdvctl join --no-cell --dry-run /run/plain")
    sandbox.run(f"dsdvctl join --no-cell /run/plain; test ! -e {UNIT}")
    assert sandbox.run("cat /etc/dsdvd/mesh.key") == key
    sandbox.run("grep -qx 'mesh_prefix = \"10.42.0.0/16\"' /etc/dsdvd/dsdvd.toml")
    sandbox.run(f"dsdvctl join --no-cell /run/invitation1; test ! -e {UNIT}")
    assert sandbox.run("cat /etc/dsdvd/mesh.key") != key
    sandbox.run(forget)


def check_options_act_on_a_config_written_by_hand(sandbox):
    config = "/etc/dsdvd/dsdvd.toml"
    lines = ['interfaces = ["wlan0"]', "announce_default = true", 'clients = "eth0"']
    sandbox.run(f"mkdir /etc/dsdvd; printf '%s\\n' {shlex.join(lines)} > {config}")
    sandbox.refuse("dsdvctl setup --clients-ssid guests", "needs a radio")
    idle_check = "dsdvctl setup --no-share --check-uplink 192.0.2.1 --dry-run 2>&1"
    assert "has no effect" in sandbox.run(idle_check)
    sandbox.run("dsdvctl setup --no-share --no-clients")
    assert sandbox.run(f"cat {config}") == lines[0]

    sandbox.run("dsdvd wlan0 >/run/log 2>&1 & echo $! >/run/pid")
    sandbox.until("dsdvctl show status")
    assert "is still routing" in sandbox.run("dsdvctl leave")
    sandbox.run("kill $(cat /run/pid)")
    sandbox.until("! grep -qs '^State:.[^Z]' /proc/$(cat /run/pid)/status")
    sandbox.run("rm -r /etc/dsdvd")


def check_joining_by_the_card(sandbox):
    sandbox.run(f"mkdir -p {CARD}; head -c 100 /run/invitation2 > {CARD}/dsdvd-invite.txt")
    sandbox.refuse("dsdvctl join --boot", "cut short")
    assert sandbox.run(f"ls -A {CARD}") == "dsdvd-outcome.txt"
    assert "has not joined" in sandbox.run(f"cat {CARD}/dsdvd-outcome.txt")
    assert sandbox.run("stat -c '%a %s' /etc/dsdvd/invitation") == "600 100"

    sandbox.run(f"iconv -t UTF-16 /run/invitation2 > {CARD}/Dsdvd-Invite.txt.txt")
    sandbox.run("dsdvctl join --boot; test ! -e /etc/dsdvd/invitation")
    assert sandbox.run(f"ls -A {CARD}") == "dsdvd-outcome.txt"
    assert "in the cell dsdvd-" in sandbox.run(f"cat {CARD}/dsdvd-outcome.txt")


def check_removal(sandbox, package):
    sandbox.run(f"dpkg --remove dsdvd; test ! -e {UNIT}; test ! -e /usr/share/dsdvd; {STORED}")
    sandbox.run(f"dpkg --install {package}; test ! -e {UNIT}; ! systemctl is-enabled dsdvd")
    assert "on channel 6" in sandbox.run("dsdvctl setup")
    sandbox.run(f"dpkg --purge dsdvd; rm {CARD}/*")
    assert sandbox.traces() == ""


def test_the_life_of_a_node(sandbox, package):
    check_installing_starts_nothing(sandbox, package)
    check_only_a_supplicant_on_that_radio_holds_it(sandbox)
    check_setup_changes_only_what_is_named(sandbox)
    check_a_refused_config_undoes_the_change(sandbox)
    check_invitations_do_not_clash(sandbox)
    check_joining(sandbox)
    check_nodes_with_no_cell(sandbox)
    check_options_act_on_a_config_written_by_hand(sandbox)
    check_joining_by_the_card(sandbox)
    check_removal(sandbox, package)


def test_setup_works_from_a_wheel(sandbox, wheels, package):
    packages.build_wheels(wheels / "plain", "3.11")
    sandbox.run(
        "/usr/bin/python3 -m venv /opt/venv; /opt/venv/bin/pip install --no-index --no-compile "
        "--find-links /mnt/wheels/plain /mnt/wheels/plain/dsdvd-*.whl"
    )
    sandbox.run("/opt/venv/bin/dsdvctl setup --country GB")
    sandbox.run("ln -sf /bin/true /usr/sbin/dnsmasq")  # It is only recommended.
    assert sandbox.run("systemd-analyze verify --man=no /etc/systemd/system/dsdvd*.service") == ""
    assert "=/opt/venv/bin/dsdvd " in sandbox.run("cat /etc/systemd/system/dsdvd.service")
    assert sandbox.run("systemctl is-enabled dsdvd dsdvd-setup") == "enabled\nenabled"
    watch = "/usr/local/libexec/dsdvd/watch"
    sandbox.run(f"grep -q ={watch} /etc/systemd/system/dsdvd-radio@.service; test -x {watch}")

    # The cell's unit stays as it is, and comes to run the package's scripts.
    sandbox.run(f"dpkg --install {package}; test ! -e /etc/systemd/system/dsdvd-radio@.service")
    script = f"$(sed -n 's/^ExecStart=\\([^ ]*\\).*/\\1/p' {UNIT})"
    assert sandbox.run(f"realpath {script}") == "/usr/libexec/dsdvd/cell"
