"""A node on which set-up finds systemd running, and its restarts take effect."""

from tests.gateway.installed import install

_SYSTEMCTL = """#!/bin/sh
run() {  # Ends the unit's program as a restart would, and waits until the next one is ready.
    unit=$1 ready=$2; shift 2
    pid=$(cat "/run/$unit.pid" 2>/dev/null) && kill -USR2 "$pid" &&
        flock "/run/$unit.lock" true
    : >"/run/$unit.log"
    (flock 9; exec "$@") 9>"/run/$unit.lock" >>"/run/$unit.log" 2>&1 </dev/null &
    echo $! >"/run/$unit.pid"
    until eval "$ready" >/dev/null 2>&1; do kill -0 $! || exit 1; sleep 0.1; done
}
case $* in
is-enabled*) echo enabled ;;
is-active*) echo active ;;
"restart dsdvd.service")
    run dsdvd "grep ready /run/dsdvd.log" /usr/bin/dsdvd --config /etc/dsdvd/dsdvd.toml ;;
"restart dsdvd-firewall.service") /usr/bin/dsdvd-host seal ;;
esac
"""


def install_live(node, tree, config):
    """Starts the daemon from this config."""
    install(node, tree)
    node.run("mkdir", "-p", "/run/systemd/system", "/run/dsdvd", "/etc/dsdvd")
    node.run("sh", "-ec", "cat >/usr/bin/systemctl; chmod +x /usr/bin/systemctl", input=_SYSTEMCTL)
    node.run("sh", "-c", "cat >/etc/dsdvd/dsdvd.toml", input=config)
    node.run("/usr/bin/systemctl", "restart", "dsdvd.service")


def ctl(node, *words, **options):
    return node.run("env", "PATH=/usr/sbin:/usr/bin", "dsdvctl", *words, timeout=280, **options)
