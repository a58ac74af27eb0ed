"""Lab nodes with the real package, and a stand-in for the systemd that would start its units."""

import re
import shlex
import socket
import subprocess
import sys

from dsdvd.lab import Daemon, wait_for
from tests import debian
from tests.gateway.networks import INTERNET
from tests.install import packages

SITE, CONTENT = "www.example.test", "hello from the Internet\n" * 5000
CONFIG = "/etc/dsdvd/dsdvd.toml"
_RESTARTING = """
trap 'kill $!; wait; exit' TERM
while :; do "$@" & echo $! >/run/dns.pid; wait $! || sleep 1; done
"""
_SYSTEMCTL = """#!/bin/sh
echo "$*" >>/run/systemctl.log
[ "$*" != "--no-block try-restart dsdvd-dns.service" ] || kill "$(cat /run/dns.pid)"
"""
_FETCH = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], timeout=5)
connection.request("GET", "/file")
sys.stdout.buffer.write(connection.getresponse().read())
"""


def unpack_package(folder):
    return packages.made_once(_unpacked, folder) / "tree"


def _unpacked(folder):
    tree = folder / "tree"
    subprocess.run(["dpkg-deb", "--extract", packages.build_package(folder), tree], check=True)
    subprocess.run(["/usr/bin/python3", "-m", "compileall", "-q", tree], check=True)
    for top in ("etc", "var"):
        (tree / top).mkdir()


def equip(host, *trees):
    """Its own /etc, in which no name server is set."""
    debian.overlay(host, *trees, debian.unpacked("dnsmasq-base", "isc-dhcp-client"))
    host.run("sh", "-c", "rm -rf /etc/dsdvd /etc/resolv.conf; : >/etc/resolv.conf")


def install(node, tree, *others):
    equip(node, tree, *others)
    node.run("systemd-sysusers", "dsdvd.conf")


def setup(node, *options, **more):
    return node.run("env", "/usr/bin/dsdvctl", "setup", "--no-cell", *options, **more)


def edit(node, script):
    """Changes the config with sed, and reloads."""
    node.run("sed", "-i", script, CONFIG)
    node.daemon.ctl("reload")


def commands(node, unit, key):
    text = node.run("cat", f"/usr/lib/systemd/system/{unit}.service").stdout
    return [["env", *shlex.split(line)] for line in re.findall(rf"^{key}=[-+]*(.*)", text, re.M)]


def boot(node):
    """Also serves as the restart that `setup` would have asked systemd for."""
    for program in getattr(node, "programs", ()):
        program.stop()
    node.run("rm", "-f", "/run/dns.pid")
    node.run("mkdir", "-p", "/run/dsdvd", "/run/dsdvd-host", "/var/lib/dsdvd-dns")
    keeper = start_firewall(node)
    daemon = node.start("--config", CONFIG, interfaces=[], executable=packaged(node, "dsdvd"))
    node.programs = [start_dns(node), daemon, *filter(None, [keeper])]


def packaged(node, command):
    """The node's own copy, which the lab could not find by name."""
    for name in ("dsdvd", "dsdvctl"):
        (node.directory / name).write_text(f'#!/bin/sh\nexec /usr/bin/{name} "$@"\n')
        (node.directory / name).chmod(0o755)
    return node.directory / command


def start_firewall(node):
    """Returns what stays running, which in release 1.1.0 is nothing."""
    (command,) = commands(node, "dsdvd-firewall", "ExecStart")
    if not node.run("ls", "/usr/bin/dsdvd-host", check=False).stdout:
        node.run(*command)
        return None
    (node.directory / "systemctl").write_text(_SYSTEMCTL)
    (node.directory / "systemctl").chmod(0o755)
    with node.call(lambda: socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as notices:
        notices.bind("\0notify")
        notices.settimeout(60)
        variables = [f"PATH={node.directory}:/usr/sbin:/usr/bin", "NOTIFY_SOCKET=@notify"]
        node.keeper = Daemon(node, node.directory, ["env", *variables, *command])
        try:
            assert notices.recv(99) == b"READY=1"
        except TimeoutError:
            raise AssertionError(node.keeper.log()) from None
    return node.keeper


def start_dns(node):
    (command,) = commands(node, "dsdvd-dns", "ExecStart")
    dns = Daemon(node, node.directory, ["sh", "-c", _RESTARTING, "sh", *command])
    for command in commands(node, "dsdvd-dns", "ExecStartPost"):
        node.run(*command)
    return dns


def add_internet(lab, gateways):
    """It has a name server and a web site, and no route to the mesh."""
    internet = lab.add_host("internet")
    equip(internet)
    for number, gateway in enumerate(gateways):
        net = f"198.18.{number}"
        lab.wire((gateway, "eth0", f"{net}.2/24"), (internet, f"eth{number}", f"{net}.1/24"))
        gateway.ip(f"route add default via {net}.1")
        gateway.run("sh", "-c", f"echo nameserver {net}.1 >/etc/resolv.conf")
    internet.ip(f"address add {INTERNET}/32 dev lo")
    (internet.directory / "file").write_text(CONTENT)
    names = ["--conf-file=/dev/null", "--no-resolv", "--pid-file=", f"--address=/{SITE}/{INTERNET}"]
    names.append(f"--local=/{SITE}/")  # Or it would refuse to say that there is no IPv6 address.
    Daemon(internet, internet.directory, ["env", "dnsmasq", "--keep-in-foreground", *names])
    server = [sys.executable, "-m", "http.server", "--directory", internet.directory, "80"]
    internet.web = Daemon(internet, internet.directory, server)
    return internet


def add_client(lab, node, interface):
    client = lab.add_host("laptop")
    equip(client)
    lab.wire((node, interface, ""), (client, "eth0", ""))
    return client


def fetches(host):
    return host.run(sys.executable, "-c", _FETCH, SITE, check=False).stdout == CONTENT


def wait_fetch(host):
    wait_for(lambda: fetches(host), f"{host} to resolve the site and fetch its file")


def resolves(host, name):
    return host.run("getent", "hosts", name, check=False).stdout.split()[:1]
