"""Steps for names, the Internet and clients, under real systemd and NetworkManager."""

import re

from tests.guest import faults, mesh
from tests.guest.mesh import ADDRESS, RADIOS

SITE, SERVER, ROUTER = "www.example.test", "203.0.113.9", "198.18.0.1"
DNSMASQ = f"dnsmasq -k --conf-file=/dev/null --no-resolv --pid-file= --address=/{SITE}/{SERVER}"
DHCP_CLIENT = "/usr/lib/klibc/bin/ipconfig -t 120"


def _serve(guest, unit, namespace, command):
    place = f"-p NetworkNamespacePath=/run/netns/{namespace}"
    guest.run(f"systemd-run --collect --unit {unit} {place} {command}")


def _restart_peer(guest, name, config):
    guest.run(f"systemctl stop peer-{name}")
    mesh.start_peer(guest, name, config=config)


def _reaches(guest, namespace, name, server):
    guest.run(f"mkdir -p /etc/netns/{namespace}")
    guest.run(f"echo nameserver {server} > /etc/netns/{namespace}/resolv.conf")
    guest.until(mesh.on(namespace, f"ping -4 -n -c1 -W5 {name}"))


def _cable(guest, port, namespace):
    guest.run(
        f"ip netns add {namespace}; ip link add {port} type veth peer far netns {namespace}; "
        f"ip -n {namespace} link set far up; ip -n {namespace} link set lo up"
    )


def _plug_in_uplink(guest):
    """A home router, from which NetworkManager takes a lease and rewrites resolv.conf."""
    _cable(guest, "eth0", "internet")
    for address in ("198.18.0.1/24", f"{SERVER}/32"):
        guest.run(f"ip -n internet address add {address} dev far")
    lease = "--dhcp-range=198.18.0.9,198.18.0.9 --dhcp-leasefile=/run/router.leases --no-ping"
    _serve(guest, "router", "internet", f"{DNSMASQ} {lease} --dhcp-authoritative")
    guest.until("grep -x 'nameserver 198.18.0.1' /etc/resolv.conf")
    guest.until("grep -m1 nameserver /etc/resolv.conf | grep 127.0.0.153")


def _takes_a_lease(guest, namespace, interface):
    guest.run(mesh.on(namespace, f"{DHCP_CLIENT} {interface}"))
    server = guest.run(f". /run/net-{interface}.conf; echo $IPV4DNS0")
    for name in (SITE, "a.mesh"):
        _reaches(guest, namespace, name, server)


def names(guest):
    """after join alone, ssh a.mesh works"""
    _serve(guest, "sshd-a", "a", "/usr/sbin/sshd -D -o PidFile=none")
    login = "ssh -o StrictHostKeyChecking=no -o BatchMode=yes pi@a.mesh 'echo $SSH_CONNECTION'"
    assert f"{ADDRESS['a']} 22" in guest.until(login)
    guest.run("systemctl stop sshd-a")
    assert "Uid:\t0" not in guest.run("cat /proc/$(pidof dnsmasq)/status")


def by_gateway(guest):
    """and so does the Internet, DNS included, once some node offers it"""
    guest.run(f"ip -n c address add {SERVER}/32 dev lo")
    _serve(guest, "gateway-dns", "c", DNSMASQ)
    _restart_peer(guest, "c", "announce_default = true")
    guest.until(f"ping -4 -n -c1 -W5 {SITE}")
    guest.run(f"systemctl stop gateway-dns; ip -n c address del {SERVER}/32 dev lo")
    _restart_peer(guest, "c", "")


def share(guest):
    """setup --share makes a gateway, which the doctor is content with"""
    _plug_in_uplink(guest)
    said = guest.run(f"dsdvctl setup --share eth0 --check-uplink {SITE}")
    assert "anyone in radio range" in said, said
    _restart_peer(guest, "a", "accept_default = true")
    _reaches(guest, "a", SITE, ADDRESS["node"])
    assert (found := faults.complaints(guest)) == set(), found
    for verb in ("start", "reload", "stop"):
        guest.run(f"systemctl {verb} nftables")
        _reaches(guest, "a", SITE, ADDRESS["node"])

    guest.run(mesh.on("a", f"ping -n -c1 -W5 {ROUTER}"))
    guest.run("dsdvctl setup --no-lan")
    guest.run("! " + mesh.on("a", f"ping -n -c1 -W5 {ROUTER}"))
    _reaches(guest, "a", SITE, ADDRESS["node"])


def cable_clients(guest):
    """a laptop gets on through an Ethernet port"""
    _cable(guest, "eth1", "laptop")
    guest.run("dsdvctl setup --clients eth1")
    _takes_a_lease(guest, "laptop", "far")


def earlier_release(guest):
    """release 1.1.0 takes the node back, and gives it up again"""
    for package, port in (("released.deb", 53), ("package/*.deb", 253)):
        guest.run(f"dpkg --install /share/{package}", timeout=900)
        guest.until(f"ss -Hlun src 127.0.0.153:{port} | grep -q .")
        _reaches(guest, "a", SITE, ADDRESS["node"])
        _reaches(guest, "laptop", SITE, "192.168.77.1")
        guest.until("ping -4 -n -c1 -W5 a.mesh")
    guest.until("ip link show mesh-dns")
    guest.run("! " + mesh.on("a", f"ping -n -c1 -W5 {ROUTER}"))
    assert guest.run("systemctl list-units --no-legend 'dsdvd-resolvconf*'") == ""


def reboot_sharing(guest):
    """all that lasts across a reboot"""
    mesh.reboot(guest)
    _plug_in_uplink(guest)
    _cable(guest, "eth1", "laptop")
    _restart_peer(guest, "a", "accept_default = true")
    _reaches(guest, "a", SITE, ADDRESS["node"])
    _takes_a_lease(guest, "laptop", "far")
    assert guest.run("systemctl list-units --failed --no-legend 'dsdvd*'") == ""


def cable_devices(guest):
    """a camera on another port is reached by name, until --no-devices"""
    _cable(guest, "eth2", "camera")
    guest.run("dsdvctl setup --devices eth2")
    guest.run(mesh.on("camera", f"{DHCP_CLIENT} far"))
    address, name = guest.until("dsdvctl show devices | grep -F .mesh").split()[:2]
    guest.until(f"ping -4 -n -c1 -W5 {name}")
    guest.until(mesh.on("a", f"ping -n -c1 -W5 {address}"))
    guest.run("dsdvctl setup --no-devices")
    guest.until(f'test -z "$(ip -n a route show match {address} | grep /24)"')
    assert "dsdvd-devices" not in guest.run("nmcli connection")


def wifi_clients(guest):
    """a phone gets on through a second radio, with WPA2"""
    second, phone = f"wlan{RADIOS['b']}", f"wlan{RADIOS['c']}"
    guest.run("systemctl stop peer-b peer-c")
    for name, radio in (("b", second), ("c", phone)):
        guest.run(f"ip -n {name} address flush dev {radio}; ip -n {name} link set {radio} down")
        guest.run(mesh.on(name, f"iw dev {radio} set type managed"))
    guest.run(f"ip -n b link set {second} name wlan9")
    guest.run(mesh.on("b", f"iw phy phy{RADIOS['b']} set netns 1"))
    mesh.set_range(guest, [("a", "node"), ("b", "c")])
    guest.until("nmcli -g GENERAL.STATE device show wlan9 | grep disconnected")
    said = guest.run("dsdvctl setup --clients wlan9 --clients-ssid 'The barn'")
    password = re.search(r"The barn, password (\S+)", said)[1]
    guest.run(f"wpa_passphrase 'The barn' {password} > /run/phone.conf")
    _serve(guest, "phone", "c", f"wpa_supplicant -i {phone} -c /run/phone.conf")
    guest.until(mesh.on("c", f"iw dev {phone} station dump | grep 'authorized:.yes'"))
    _takes_a_lease(guest, "c", phone)
    assert password in guest.run("dsdvctl setup")


def unshare(guest):
    """--no-share and --no-clients undo it"""
    guest.run("dsdvctl setup --no-share --no-clients; systemctl stop phone")
    guest.until('test -z "$(ip -n a route show default)"')
    assert "masquerade" not in guest.run("nft list ruleset")
    assert "dsdvd-clients" not in guest.run("nmcli connection")
    assert "192.168.77." not in guest.run("ip address")
    guest.until(f"ping -4 -n -c1 -W5 {SITE} && ping -4 -n -c1 -W5 a.mesh")
    mesh.set_range(guest, mesh.LINE)
