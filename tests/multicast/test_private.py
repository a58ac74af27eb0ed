"""In a private mesh, judged by a capture of all that is on the air."""

from contextlib import closing, suppress

import pytest

from dsdvd.daemon.config.model import TUNNEL_PORT
from dsdvd.lab import wait_for
from dsdvd.lab.private import PrivateMesh
from dsdvd.topology.generate import line
from tests.multicast.programs import PATIENCE, Channel, traces
from tests.private.air import SECRET, Capture, tell

CONFIG = 'multicast = ["ros2", "ff02::fb", "mavlink"]\n'


def is_part_of_a_tunnels(packet):
    """Over IPv6, a full tunnel packet leaves in two fragments. Only the first has a port."""
    is_unicast_fragment = packet[0] >> 4 == 6 and packet[6] == 44 and packet[24] == 0xFD
    is_later = int.from_bytes(packet[42:44]) >> 3
    return is_unicast_fragment and (is_later or int.from_bytes(packet[50:52]) == TUNNEL_PORT)


def test_copies_are_encrypted_and_nothing_leaks_without_the_daemon(make_lab):
    lab = make_lab(line(3), family="dual")
    a, relay, c = lab.nodes
    mesh = PrivateMesh(lab)

    def tell_all():
        """How many the firewall let by."""
        sent = []
        for group, port in (("239.255.0.1", 9), ("ff02::fb", 9), ("10.0.0.255", 14550)):
            with suppress(OSError):
                sent.append(Channel(group, port).send(a, text=SECRET))
        return len(sent)

    mesh.seal(a, config=CONFIG)
    # The relay hears all that is sent. The ends would also see what their own kernels unpack.
    with closing(Capture([relay])) as capture:
        assert not tell_all()
        mesh.start({a: CONFIG, relay: "", c: CONFIG})
        wait_for(lambda: tell_all() == 3, "the firewall to let them by", PATIENCE)
        for group, port, size in (
            *((group, None, size) for group in ("239.255.0.1", "ff02::fb") for size in (0, 4000)),
            ("10.0.0.255", 14550, 0),
        ):
            with Channel(group, port) as channel:
                channel.listen(c, join=not port)
                data = channel.deliver(a, c, size=size, text=SECRET)
                channel.deliver(a, c)
                assert channel.sources(c, data) == [a.link_locals[0] if ":" in group else a.address]
        assert not tell(a, "10.0.0.255", 14551)
        with pytest.raises(PermissionError):
            Channel("10.0.0.255", 14550).send(a, 4000, text=SECRET)

        a.daemon.kill()
        assert tell_all()
        a.start(config=mesh.config(a))
        wait_for(lambda: not traces(a), "a daemon without multicast to clear up", PATIENCE)
        assert not tell_all()
        frames = capture.take()
    assert "wireguard" in {kind for kind, _ in frames}
    assert not any(SECRET in packet or b"." * 16 in packet for _, packet in frames)
    unexplained = [packet for kind, packet in frames if kind == "clear"]
    assert [packet.hex() for packet in unexplained if not is_part_of_a_tunnels(packet)] == []
