"""The reconciler, against the real kernel in a namespace."""

from collections import Counter

import pytest

from dsdvd.daemon.kernel.reconciler import FOREIGN, Reconciler
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import MAIN_TABLE, Route, Slot
from dsdvd.protocol.addresses import parse_address
from dsdvd.topology.generate import line

SLOT = Slot(MAIN_TABLE, 169, 2048)


class Table:
    def __init__(self, node, netlink, target, gateway):
        self.node, self.target, self.gateway = node, target, gateway
        self.prefix = parse_address(target)
        self.index = int(node.ip("link show wlan0").partition(":")[0])
        self.wanted = {}
        self.kernel = Reconciler(netlink, SLOT, (), self.wanted.get, Counter())

    def want(self, number, index=None):
        gateway = parse_address(self.gateway.format(number))
        self.wanted[self.prefix] = Route(self.prefix, SLOT, 1, index or self.index, gateway)
        self.kernel.mark([self.prefix])
        self.kernel.flush(0)

    def resync(self):
        self.kernel.resync()
        self.kernel.flush(0)

    def routes(self):
        routes = self.node.routes(6 if ":" in self.target else 4)
        return [(r.via, r.protocol) for r in routes if str(r.prefix[0]) == self.target]


@pytest.fixture(params=[("10.0.0.9", "10.0.0.{}"), ("fd00::9", "fe80::{}")], ids=["IPv4", "IPv6"])
def table(request, make_lab):
    node = make_lab(line(2), family="dual").nodes[0]
    netlink = node.call(Netlink)
    yield Table(node, netlink, *request.param)
    netlink.close()


def test_a_route_is_replaced_in_place_and_read_back_as_written(table):
    table.want(2)
    table.want(3)
    assert table.routes() == [(table.gateway.format(3), 169)]
    table.kernel.resync()
    assert table.prefix not in table.kernel.dirty
    table.node.ip(f"route del {table.target}")
    table.resync()
    assert table.routes() == [(table.gateway.format(3), 169)]


def test_a_foreign_route_in_our_very_place_survives(table):
    table.node.ip(f"route add {table.target} dev wlan0 metric 2048 proto static")
    table.want(2)
    assert table.kernel.out_of_step
    table.resync()
    table.want(3)
    assert table.kernel.refused[table.prefix].error == FOREIGN
    assert table.routes() == [(None, 4)]
    table.node.ip(f"route del {table.target}")
    table.resync()
    assert table.routes() == [(table.gateway.format(3), 169)]
    assert not table.kernel.refused


def test_a_refused_change_takes_the_old_route_away_and_backs_off(table):
    table.want(2)
    table.want(3, index=9999)
    assert table.routes() == []
    now, waits = 0, []
    for _ in range(9):
        waits.append(table.kernel.retry_at - now)
        now = table.kernel.retry_at
        table.kernel.retry(now)
        table.kernel.flush(now)
    assert waits == [0.25, 0.5, 1, 2, 4, 8, 16, 30, 30]
