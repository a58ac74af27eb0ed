"""What whole nodes measure of their links, and what they forget."""

import statistics
import string

import pytest

from dsdvd.protocol.airtime import MAX_SHARE, Budget
from dsdvd.protocol.messages import Hello
from tests.protocol.mesh import RADIO, Mesh, address, hop


def link(mesh, name="A", neighbor="B"):
    return mesh.routers[name].view.neighbor(hop(neighbor), mesh.now)


def readings(mesh, seconds):
    for _ in range(seconds // 10):
        mesh.run(10)
        yield link(mesh)


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("loss", [0.1, 0.3, 0.5])
def test_a_settled_idle_link_that_begins_to_lose_reads_right_from_a_minute_on(loss, one_way):
    seen = []
    for seed in range(12):
        mesh = Mesh("AB", seed=seed)
        mesh.run(400)
        mesh.link("B", "A", loss, back=0 if one_way else loss)
        mesh.run(60)
        seen += readings(mesh, 600)
    assert statistics.fmean(view.rx_quality for view in seen) == pytest.approx(1 - loss, abs=0.05)
    sent = statistics.fmean(view.tx_quality for view in seen if view.tx_quality)
    assert sent == pytest.approx(1 if one_way else 1 - loss, abs=0.05)


def test_a_change_in_one_direction_is_marked_at_both_ends_until_it_is_measured():
    mesh = Mesh("AB")
    mesh.run(1)
    assert link(mesh).few_samples
    mesh.run(300)
    assert not link(mesh).few_samples
    mesh.link("A", "B", 0.6, back=0)
    assert mesh.run(120, until=lambda: link(mesh).few_samples and link(mesh, "B", "A").few_samples)
    assert link(mesh).samples >= 32
    assert mesh.run(300, until=lambda: not link(mesh).few_samples)


def test_measurement_goes_on_after_a_neighbours_radio_was_down():
    mesh = Mesh("AB")
    mesh.run(3600)
    mesh.nodes["B"].remove_interface(RADIO, mesh.now)
    mesh.run(1)
    mesh.nodes["B"].set_interface(RADIO, address("B"), mesh.now, budget=mesh.budgets["B"])
    mesh.link("A", "B", 0.5)
    mesh.run(30)
    assert 0.4 < statistics.fmean(view.rx_quality for view in readings(mesh, 300)) < 0.6


def test_a_crowd_is_forgotten_with_its_interface():
    mesh = Mesh(" ".join(f"A{leaf}" for leaf in string.ascii_lowercase[:20]))
    mesh.run(60)
    node = mesh.nodes["A"]
    node.remove_interface(RADIO, mesh.now)
    assert mesh.budgets["A"].share(mesh.now) == MAX_SHARE
    for leaf in string.ascii_lowercase[:20]:
        mesh.cut("A", leaf)
    node.set_interface("eth0", address("A"), mesh.now, budget=Budget())
    mesh.run(5)
    assert max(hello.interval for hello in mesh.messages(Hello, "A", since=60)) < 0.32


def test_a_link_that_keeps_failing_is_not_trusted_again_at_once():
    mesh = Mesh("AB BC CA")
    mesh.run(300)
    router = mesh.routers["A"]
    for returns_at_once in (True, False):
        mesh.drop = lambda *ends: {*ends[:2]} == {"A", "C"} and not ends[2].counted
        for _ in range(2):
            router.link_used(hop("C"), mesh.now)
        mesh.step("A")
        assert mesh.run(1, until=lambda: mesh.path("A", "C") == "ABC")
        mesh.drop = lambda *_: False
        assert mesh.run(30, until=lambda: mesh.path("A", "C") == "AC") == returns_at_once
        assert router.is_up(hop("C"))
        mesh.run(2)
    assert mesh.run(200, until=lambda: mesh.path("A", "C") == "AC")
