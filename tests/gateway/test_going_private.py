"""`setup --private`, `invite`, `join` and the way back, from the package."""

import socket

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from tests.gateway.installed import CONFIG, install
from tests.gateway.live import ctl, install_live
from tests.private.air import SECRET, Capture

_NO_WIREGUARD = """table inet own { chain input {
    type filter hook input priority 0; udp dport 26272 drop
}
}"""


def refused(node, *words, **options):
    before = node.run("sh", "-c", "cat /etc/dsdvd/*.* || true").stdout
    done = ctl(node, *words, check=False, **options)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done
    assert node.run("sh", "-c", "cat /etc/dsdvd/*.* || true").stdout == before
    return done.stderr


def test_a_mesh_with_no_key_moves_over_and_keeps_a_login(make_lab, tree):
    lab = make_lab(line(2))
    house, barn = lab.nodes
    for node in lab.nodes:
        install_live(node, tree, 'interfaces = ["wlan0"]\n')
    lab.wait_routed(timeout=120)
    with barn.socket(socket.SOCK_STREAM) as server, house.socket(socket.SOCK_STREAM) as login:
        server.bind(("", 22))
        server.listen()
        login.connect((barn.address, 22))
        with server.accept()[0] as session:
            session.settimeout(120)

            def works():
                login.send(SECRET)
                return session.recv(99) == SECRET

            assert "NOT private yet" in ctl(house, "setup", "--private").stdout and works()
            assert f"{barn.address}: it is not private" in refused(house, "setup", "--private")
            move = ("invite", "--move", barn.address)
            invitation = wait_for(lambda: ctl(house, *move, check=False).stdout, "a route", 120)
            assert f"is for {barn.address}" in refused(house, "join", input=invitation)
            barn.run("nft", "-f", "-", input=_NO_WIREGUARD)
            assert "no member answered" in refused(barn, "join", "--wait", "2", input=invitation)
            barn.run("nft", "delete table inet own")
            ctl(barn, "join", input=invitation)
            assert works()
            assert "It is private" in ctl(barn, "setup", "--private").stdout
            capture = Capture([barn])
            assert works() and "wireguard" in capture.assert_private()
            capture.close()
    assert "auth" not in barn.run("cat", CONFIG).stdout
    assert "talks only to members" in refused(house, "setup", "--no-private")


def test_a_new_node_joins_by_its_card_once_it_has_what_it_needs(make_lab, tree):
    lab = make_lab(line(2))
    house, barn = lab.nodes
    for node in lab.nodes:
        install(node, tree)
    ctl(house, "setup", "--private", "--country", "GB", "--yes")
    invitation = ctl(house, "invite", "--name", "barn").stdout

    barn.run("sh", "-ec", "cd /usr/bin; mv openssl hidden")
    assert "sudo apt install openssl" in refused(barn, "join", input=invitation)
    barn.run("sh", "-ec", "cd /usr/bin; mv hidden openssl; mount -t tmpfs tmpfs /boot")
    barn.run("tee", "/boot/dsdvd-invite.txt", input=invitation)
    ctl(barn, "join", "--boot")
    assert "It is private" in barn.run("cat", "/boot/dsdvd-outcome.txt").stdout
    assert {"private = true", 'name = "barn"'} <= {*barn.run("cat", CONFIG).stdout.splitlines()}
    assert "does not hold the owner's key" in refused(barn, "invite")

    modes = house.run("sh", "-c", "cd /etc/dsdvd/identity; stat -c '%n %U %a' *.key settings")
    assert modes.stdout == "node.key dsdvd 600\nowner.key root 600\nsettings dsdvd 600\n"
