"""What set-up says that it has achieved."""

from types import SimpleNamespace

from dsdvd.setup import command, settings
from dsdvd.topology.generate import line


def test_it_claims_to_route_only_where_the_daemon_does(make_lab, monkeypatch):
    node = make_lab(line(2)).nodes[0]
    node.ip("link add eth0 up type veth peer eth1", "link set eth1 up", "link add eth2 type veth")
    names = ["wlan0", "eth0", "eth2", "eth9"]
    daemon = node.start(interfaces=names)
    monkeypatch.setattr(settings, "read_config", lambda: {"socket": daemon.socket_path})
    monkeypatch.setattr(command, "systemd_is_running", lambda: True)
    said = command._describe(SimpleNamespace(cell=None, interfaces=names))
    assert [text.partition(";")[0] for text in said.splitlines()] == [
        "This node is routing on wlan0.",
        "eth0 has no address",
        "eth2 is down",
        "eth9 does not exist",
    ]
