"""scripts/install, from first install to purge. What needs systemd is in scripts/guest."""

import pytest

from tests import released
from tests.install import packages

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
    sandbox.run("ln -sf /bin/true /usr/sbin/dnsmasq")  # It is only recommended.
    assert sandbox.run("systemd-analyze verify /usr/lib/systemd/system/dsdvd*") == ""
    sandbox.run("test -s /usr/share/bash-completion/completions/dsdvctl")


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
    state = f"cat {CONFIG} {KEY}; ls -d /var/lib/dsdvd*; dsdvd --version"
    before = sandbox.run(state)
    for wheels, options, reason in [
        ("fails-check", "", "refuses the config"),
        ("unbuilt", "", "invalid"),
        ("newer", "--key-file /run/other.key", "holds other keys"),
    ]:
        done = sandbox.install(options, wheels)
        assert done.returncode == 1 and reason in done.stdout, done.stdout
        assert sandbox.run(state) == before

    kept = sandbox.run(f"cat {CONFIG} {KEY}")
    succeeds(sandbox.install("--new-key", "newer"))
    assert "99.0" in sandbox.run("dsdvd --version")
    assert sandbox.run(f"cat {CONFIG} {KEY}") == kept
    assert sandbox.run("dpkg-query -Wf '${Version}' dsdvd") == "99.0"
    sandbox.run("test -s /usr/share/dsdvd/prometheus_client/__init__.py")


def check_keys_are_changed_with_the_packages_own_tomlkit(sandbox):
    sandbox.run(f"sed -i '/^interfaces/s/$/ # roof/' {CONFIG}")
    succeeds(sandbox.install("--interface wlan1 --yes", "newer"))
    sandbox.run("dsdvctl setup --no-cell --interface wlan2 --yes")
    assert 'interfaces = ["wlan0", "wlan1", "wlan2"] # roof' in sandbox.run(f"cat {CONFIG}")

    sandbox.run("rm -r /usr/share/dsdvd/tomlkit*")  # As on a node of 1.1.0.
    assert "there is no tomlkit" in succeeds(sandbox.install("", "newer"))


def check_removal(sandbox):
    before = sandbox.changes()
    assert "would run dpkg --remove dsdvd" in succeeds(sandbox.install("--uninstall -n", None))
    assert sandbox.changes() == before
    succeeds(sandbox.install("--uninstall", None))
    sandbox.run(f"test -s {KEY}; test ! -e /usr/share/dsdvd")
    succeeds(sandbox.install("--uninstall --purge", None))
    assert sandbox.traces() == ""
    assert "dsdvd" not in sandbox.run("cat /etc/passwd /etc/group")


def python_in(sandbox):
    return sandbox.run("/usr/bin/python3 -c 'import sys; print(*sys.version_info[:2], sep=\".\")'")


@pytest.mark.timeout(600)
def test_install_route_upgrade_and_remove_with_no_network(sandbox, wheels):
    packages.build_wheels(wheels / "first", python_in(sandbox))
    for name in ("newer", "fails-check"):
        packages.later_wheel(wheels / "first", name)
    check_first_install(sandbox)
    check_it_routes_as_the_service_user(sandbox)
    check_upgrades(sandbox)
    check_keys_are_changed_with_the_packages_own_tomlkit(sandbox)
    check_removal(sandbox)


@pytest.mark.timeout(600)
def test_a_node_of_the_first_release_moves_over(sandbox, wheels, package):
    released.export(wheels / "old")
    packages.build_wheels(wheels / "old-wheels", python_in(sandbox), wheels / "old")
    sandbox.run("/mnt/wheels/old/scripts/install --wheels /mnt/wheels/old-wheels --new-key")
    check_it_routes_as_the_service_user(sandbox)
    stored = f"sha256sum {CONFIG} {KEY} /var/lib/dsdvd/state.json"
    before = sandbox.run(stored)

    sandbox.run(f"dpkg --install {package}")
    assert sandbox.run(stored) == before
    assert sandbox.run("systemctl is-enabled dsdvd") == "enabled"
    assert "1.0.0" not in sandbox.run("/usr/local/bin/dsdvd --version")
    left = sandbox.run(
        "find /opt /usr/local /etc/systemd -name '*dsdv*' -not -xtype f -o -type f -name '*dsdv*'"
    )
    assert left == ""
    check_it_routes_as_the_service_user(sandbox)
    check_removal(sandbox)
