"""The queue captures a whole subnet, and the owner's laptop may be on it."""

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line


def test_a_full_queue_does_not_hide_a_host_on_the_link(make_lab):
    node, laptop = make_lab(line(2)).nodes
    daemon = node.start(config="queue_packets = 1\nqueue_time = 300")
    with node.socket() as sender:
        sender.sendto(b"", ("10.0.0.77", 9))
    wait_for(lambda: daemon.show("queue")["packets"] == 1, "the queue to fill")
    wait_for(lambda: laptop.ping(node), "an answer", timeout=20)


def test_a_family_that_is_switched_off_on_a_link_is_left_alone(make_lab):
    node, laptop = make_lab(line(2), family="dual").nodes
    node.start(config="[interface.wlan0]\nipv4 = false")
    assert laptop.ping(node, timeout=20)
    assert [route.protocol for route in node.routes(4)] == [2]


def test_a_link_whose_port_is_taken_stays_usable_and_is_tried_again(make_lab):
    lab = make_lab(line(2))
    node, peer = lab.nodes
    node.ip("link set wlan0 down")
    daemon = node.start()
    with node.socket() as squatter:
        squatter.bind(("", 26269))
        node.ip("link set wlan0 up")
        wait_for(lambda: daemon.events("interface_failed"), "the failure to be reported")
        wait_for(lambda: peer.ping(node), "an answer", timeout=20)
    peer.start()
    lab.wait_routed()


def test_a_lan_with_the_radios_subnet_keeps_working_and_the_clash_is_reported(make_lab):
    lab = make_lab(line(2))
    node, laptop = lab.nodes[0], lab.add_host("laptop")
    lab.wire((node, "eth0", "10.0.0.50/24"), (laptop, "eth0", "10.0.0.51/24"))
    node.ip("route del 10.0.0.0/24 dev wlan0")  # The LAN's route was the one in use.
    daemon = node.start()
    assert laptop.ping("10.0.0.50", timeout=20)
    assert daemon.events("mesh_range_unusable")[0]["prefix"] == "10.0.0.0/24"
