"""The reconciler, against the real kernel in a namespace."""

from collections import Counter
from contextlib import closing

import pytest
from pyroute2.netlink import NLM_F_DUMP
from pyroute2.netlink.rtnl import RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from dsdvd.daemon.kernel.reconciler import FOREIGN, Reconciler
from dsdvd.linux.netlink import Netlink, request
from dsdvd.linux.routes import MAIN_TABLE, Route, Slot, dump_routes, parse_route
from dsdvd.linux.sockets import FAMILIES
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


def test_a_source_that_has_just_gone_does_not_take_the_route_away(table):
    table.want(2)
    gone = parse_address(table.target) + 1
    table.wanted[table.prefix] = table.wanted[table.prefix]._replace(source=gone)
    table.kernel.mark([table.prefix])
    table.kernel.flush(0)
    assert table.prefix in table.kernel.refused
    assert table.routes() == [(table.gateway.format(2), 169)]
    table.want(3)
    assert table.routes() == [(table.gateway.format(3), 169)]


def test_what_changes_during_a_resync_is_not_undone_by_it(table):
    table.want(2)
    table.kernel.begin_resync()
    table.want(3)
    rival = Route(table.prefix, Slot(MAIN_TABLE, 4, 1), 1, table.index)
    table.kernel.notice(rival, deleted=False)
    while not table.kernel.resync_slice():
        pass
    assert table.kernel.installed[table.prefix] == table.wanted[table.prefix]
    table.kernel.flush(0)
    assert table.kernel.refused[table.prefix].error == FOREIGN


def test_a_repair_goes_before_new_routes_and_those_before_housekeeping(table):
    table.want(2)
    kernel, stale, new = table.kernel, range(1, 1000), range(1000, 2000)
    kernel.mark_stale(stale)
    kernel.mark_changed([*new, table.prefix])
    order = [prefix for _ in range(2000) for prefix in kernel.flush(0)]
    assert order == [table.prefix, *new, *stale]


def test_a_dump_reads_as_it_does_when_each_route_is_decoded(table):
    network = "fd{}::/{}" if ":" in table.target else "172.{}.0.0/{}"
    table.want(2)
    table.node.ip(
        *(f"route add {network.format(16 + n, 24 + n % 3)} dev wlan0" for n in range(9)),
        f"route add unreachable {network.format(30, 32)} table 1000",
        f"route add default via {table.gateway.format(2)} dev wlan0",
    )
    with closing(table.node.call(Netlink)) as netlink:
        questions = [
            request(rtmsg(), RTM_GETROUTE, NLM_F_DUMP, family=f) for f in FAMILIES.values()
        ]
        whole = [route for one in questions for route in netlink.dump(one, RTM_NEWROUTE)]
        assert list(dump_routes(netlink)) == list(map(parse_route, whole))
