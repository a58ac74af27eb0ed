"""Real tunnels between lab hosts: WireGuard by wg-quick, OpenVPN and VXLAN."""

from dsdvd.lab import Daemon, wait_for
from tests import debian


def equip(*hosts):
    tools = debian.unpacked("wireguard-go", "wireguard-tools"), debian.unpacked("openvpn")
    for host in hosts:
        debian.overlay(host, *tools)


def wireguard(*ends, name="wg0"):
    """Each end is (host, its outer address, its inner addresses, more for [Interface])."""
    keys = [host.run("env", "wg", "genkey").stdout for host, *_ in ends]
    for (host, _, inner, more), (_, outer, _, _), own, other in zip(
        ends, ends[::-1], keys, keys[::-1], strict=True
    ):
        public = host.run("env", "wg", "pubkey", input=other).stdout
        endpoint = f"[{outer}]" if ":" in outer else outer
        (host.directory / f"{name}.conf").write_text(
            f"[Interface]\nPrivateKey = {own}ListenPort = 51820\nAddress = {inner}\n{more}\n"
            f"[Peer]\nPublicKey = {public}Endpoint = {endpoint}:51820\n"
            "AllowedIPs = 0.0.0.0/0, ::/0\n"
        )
        wg_quick(host, "up", name)


def wg_quick(host, verb, name="wg0"):
    # Not `run`, which would wait for wireguard-go to close its output.
    command = Daemon(
        host, host.directory, ["env", "wg-quick", verb, host.directory / f"{name}.conf"]
    )
    assert command.process.wait(60) == 0, command.log()


def openvpn(host, remote, own, other, *more):
    """With no encryption, which is beside the point."""
    options = ["--dev", "tun0", "--remote", remote, "--ifconfig", own, other, "--disable-dco"]
    plain = ["--cipher", "none", "--auth", "none"]
    program = Daemon(host, host.directory, ["env", "openvpn", *options, *plain, *more])
    wait_for(lambda: own in host.ip("address show"), "OpenVPN's device")
    return program


def vxlan(host, remote, *addresses):
    host.ip(
        f"link add vx0 up type vxlan id 7 dstport 4789 remote {remote}",
        *(f"address add {address} dev vx0" for address in addresses),
    )
