"""The real installer, from first install to purge. What needs systemd is in scripts/guest."""

import pytest

from tests.install import wheels as wheel_tools

CONFIG, KEY = "/etc/dsdvd/dsdvd.toml", "/etc/dsdvd/mesh.key"


def succeeds(done):
    assert done.returncode == 0, done.stdout
    return done.stdout


def check_first_install(sandbox):
    # From the checkout, with a folder as pip's index. A strict umask must do no harm.
    output = sandbox.run(
        "umask 077; export PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/wheels/first; "
        "/mnt/checkout/scripts/install --new-key --metrics"
    )
    assert sandbox.run(f"cat {KEY}") not in output
    assert sandbox.run(f"stat -c '%U %a' {KEY}") == "dsdvd 600"
    assert sandbox.run("systemctl is-enabled dsdvd") == "enabled"
    assert sandbox.run("systemd-analyze verify /etc/systemd/system/dsdvd.service") == ""
    sandbox.run("test -s /usr/local/share/bash-completion/completions/dsdvctl")


def check_it_routes_as_the_service_user(sandbox):
    capabilities = "+net_admin,+net_raw"
    sandbox.run(
        "install -d -o dsdvd /run/dsdvd /var/lib/dsdvd; "
        f"setpriv --reuid dsdvd --regid dsdvd --clear-groups --inh-caps {capabilities} "
        f"--ambient-caps {capabilities} dsdvd --config {CONFIG} >/run/near.log 2>&1 & "
        "echo $! > /run/pids; "
        f"ip netns exec far dsdvd --socket /run/far.sock --state-dir /run/far --key-file {KEY} "
        "--announce 10.99.0.0/24 eth0 >/run/far.log 2>&1 & echo $! >> /run/pids"
    )
    sandbox.until("ip route show 10.99.0.0/24 | grep -q 'via 10.42.0.2'")
    assert "10.42.0.2" in sandbox.run("dsdvctl show neighbors")
    sandbox.run("kill $(cat /run/pids)")
    # userdel refuses while the user has a process.
    sandbox.until("! grep -qs '^State:.[^Z]' /proc/$(head -1 /run/pids)/status")


def check_upgrades(sandbox):
    sandbox.run(f"echo '# mine' >> {CONFIG}; dsdvctl keygen > /run/other.key")
    state = f"cat {CONFIG} {KEY}; ls /opt/dsdvd/releases; dsdvd --version"
    before = sandbox.run(state)
    for wheels, options, reason in [
        ("fails-check", "", "refuses the config"),
        ("unbuilt", "", "invalid"),
        ("newer", "--key-file /run/other.key", "holds other keys"),
        ("newer", "--interface wlan1", "add wlan1"),
    ]:
        done = sandbox.install(options, wheels)
        assert done.returncode == 1 and reason in done.stdout, done.stdout
        assert sandbox.run(state) == before

    kept = sandbox.run(f"cat {CONFIG} {KEY}")
    succeeds(sandbox.install("--new-key", "newer"))
    assert "99.0" in sandbox.run("dsdvd --version")
    assert sandbox.run(f"cat {CONFIG} {KEY}") == kept
    assert sandbox.run("ls /opt/dsdvd/releases") == "2"
    sandbox.run("/opt/dsdvd/current/bin/python -c 'import prometheus_client'")


def check_removal(sandbox):
    before = sandbox.changes()
    assert "would remove /opt/dsdvd" in succeeds(sandbox.install("--uninstall -n", None))
    assert sandbox.changes() == before
    succeeds(sandbox.install("--uninstall", None))
    sandbox.run(f"test -s {KEY}; test ! -e /opt/dsdvd")
    succeeds(sandbox.install("--uninstall --purge", None))
    assert sandbox.run("find /mnt/changes /opt -name '*dsdv*' -not -type c") == ""
    assert "dsdvd" not in sandbox.run("cat /etc/passwd /etc/group")


@pytest.mark.timeout(600)
def test_install_route_upgrade_and_remove_with_no_network(sandbox, wheels):
    python = sandbox.run(
        "/usr/bin/python3 -c 'import sys; print(*sys.version_info[:2], sep=\".\")'"
    )
    wheel_tools.build_wheels(wheels / "first", python)
    wheel_tools.later_release(wheels / "first", "newer", wheel_tools.NEWER)
    wheel_tools.later_release(wheels / "first", "fails-check", wheel_tools.FAILS_CHECK)
    check_first_install(sandbox)
    check_it_routes_as_the_service_user(sandbox)
    check_upgrades(sandbox)
    check_removal(sandbox)
