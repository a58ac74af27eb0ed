"""A keyed mesh of which only some nodes are members so far."""

from signal import SIGUSR2

from dsdvd.lab import wait_for
from dsdvd.lab.private import PrivateMesh
from dsdvd.topology.generate import line
from tests.gateway import networks
from tests.gateway.networks import ACCEPT, GATEWAY, INTERNET
from tests.private.air import SECRET, Capture, reaches, status


def test_members_use_the_tunnel_and_nobody_is_shut_out(make_lab):
    lab = make_lab(line(3))
    old, member, gateway = lab.nodes
    provider = networks.add_uplink(lab, gateway)
    networks.masquerade(gateway)
    mesh = PrivateMesh(lab, [gateway, member, old])
    open_config = mesh.config(old, False) + ACCEPT
    old.start(config=open_config, wait=False)
    mesh.start({member: ACCEPT, gateway: GATEWAY}, "optional")
    capture = Capture([member])

    def is_heard(source, sink, to=None):
        reaches(source, sink, to)
        capture.take()
        reaches(source, sink, to)
        return any(SECRET in packet for _, packet in capture.take())

    assert is_heard(old, provider, INTERNET)  # Relayed by a member, whose own default is private.
    assert is_heard(gateway, old)
    wait_for(lambda: status(gateway)["private"]["in_clear"] == [old.address], "it to be listed")
    wait_for(lambda: not is_heard(member, provider, INTERNET), "the tunnel")
    wait_for(lambda: not is_heard(gateway, member), "the tunnel")

    old.daemon.stop(SIGUSR2)
    mesh.start({old: ACCEPT}, "optional")
    wait_for(lambda: not is_heard(old, provider, INTERNET), "the tunnel")
    wait_for(lambda: not is_heard(gateway, old), "the tunnel")

    old.daemon.stop(SIGUSR2)  # As when a set-up is undone.
    old.start(config=open_config)
    assert "26272" not in old.ip("rule", "route show table all")
    gateway.ip("link set wg-dsdvd down")  # Or its session would take 15 s to be doubted.
    assert is_heard(gateway, old)
    capture.close()
