"""What an inquiry makes of what nodes remember. Node 1 asks, and node 9 is lost."""

import pytest

from dsdvd.daemon.survey.directory import Listing
from dsdvd.wire.records import Record
from tests.history.rig import PATIENCE, Node, hear, hop, inquire, ip, wait

CLEAN = "." * 20


def nodes(count):
    """Their clocks are days apart. Node 1 reaches node 9 by way of node 2."""
    found = [Node(number, wall=1.8e9 + 1e5 * number) for number in range(1, count + 1)]
    for node in found:
        node.route(9, via=2 if node is found[0] else 9)
    return found


def lose(*everyone, number=9):
    for node in everyone:
        node.unroute(number)
    wait(PATIENCE, *everyone)


async def loss(asker, others):
    return (await inquire(asker, others, 9))["lost"][-1]


@pytest.mark.parametrize(
    ("patterns", "cause"),
    [
        ([CLEAN + "xxxx"], "sudden"),
        (["..x..x.." + CLEAN + "xxxx"], "sudden"),
        ([CLEAN + "xx", ".xx." * 5 + "xx"], "sudden"),  # One good link is enough.
        ([CLEAN + "x.xx.xxxxx"], "faded"),
        ([CLEAN + "aaxx"], "faded"),
        ([CLEAN + "xxxxx", ".x" * 10 + "xx.xx"], "faded"),  # The second heard it later.
        (["..x" * 9 + ".xx"], "weak"),
    ],
)
async def test_a_fade_is_told_from_a_sudden_end(patterns, cause):
    asker, *others = nodes(1 + len(patterns))
    hear(9, dict(zip(others, patterns, strict=True)), [asker])
    lose(asker, *others)
    assert (await loss(asker, others))["cause"] == cause
    assert (await loss(asker, []))["cause"] == "unknown"


async def test_a_fade_of_the_way_there_counts_too():
    asker, near = nodes(2)
    for tx in [1.0] * 10 + [0.7, 0.5, 0.4, 0.3, 0.2]:
        wait(4, asker, near)
        near.hello(9, ".", tx)
    lose(asker, near)
    assert (await loss(asker, [near]))["cause"] == "faded"


@pytest.mark.parametrize(
    ("ending", "reason", "cause"),
    [
        ("", "stopped", "stopped"),
        ("a" * 11, "silent for the hold time", "hung"),
        ("x.xx." + "a" * 11, "silent for the hold time", "faded"),  # Retries outlast broadcasts.
    ],
)
async def test_a_goodbye_and_a_daemon_that_died_under_a_live_kernel(ending, reason, cause):
    asker, near = nodes(2)
    hear(9, {near: CLEAN + ending}, [asker])
    near.links.note_dropped(hop(9), reason, near.now)
    lose(asker, near)
    assert (await loss(asker, [near]))["cause"] == cause


async def test_a_node_behind_a_lost_one_did_not_fade_for_being_overheard():
    asker, near = everyone = nodes(2)
    asker.route(8, via=2)
    near.route(8)
    near.route(9, via=8)
    hear(9, {near: ".xxx" * 5}, [asker])
    for node in everyone:
        node.unroute(8)
    lose(*everyone)
    found = await loss(asker, [near])
    assert (found["cause"], found["behind"]) == ("cut-off", "10.0.0.8")


@pytest.mark.parametrize("rebooted", [0, 1], ids=["asker", "witness"])
async def test_times_come_right_though_one_of_the_two_has_rebooted_with_no_clock(rebooted):
    asker, near = everyone = nodes(2)
    hear(9, {near: CLEAN + "xx"}, [asker])
    lose(*everyone)
    wait(5000, everyone[1 - rebooted])
    everyone[rebooted].reboot(wall=0)
    wait(100, *everyone)
    found = await loss(asker, [near])
    assert found["cause"] == "sudden" and found["exact"]
    # Only the real time that the inquiry takes can be in the way.
    assert found["ago"] == pytest.approx(PATIENCE + 5100, abs=60)
    assert found["time"] - found["last_heard"] == pytest.approx(8, abs=0.2)


async def test_a_loss_while_the_asker_was_off_is_dated_by_those_who_saw_it():
    asker, near = nodes(2)
    asker.wait(1)
    near.wait(3000)
    hear(9, {near: CLEAN})
    lose(near)
    near.wait(1000)
    asker.reboot(asker.wall + 4090)
    wait(3 * PATIENCE, asker, near)
    found = await loss(asker, [near])
    assert (found["cause"], found["exact"]) == ("sudden", True)
    assert found["ago"] == pytest.approx(1040, abs=60)


async def test_each_outage_has_its_own_cause_and_the_node_says_what_it_did_meanwhile():
    asker, near = nodes(2)
    rover = Node(9)
    for pattern, meanwhile in ((CLEAN + "x.xx.xx", "ran"), (CLEAN + "xx", "rebooted")):
        hear(9, {near: pattern}, [asker, rover])
        lose(asker, near)
        wait(600, asker, near, rover)
        if meanwhile == "rebooted":
            rover.reboot(wall=0)
        wait(200, asker, near, rover)
        asker.route(9, via=2)
        near.route(9)
        wait(300, asker, near, rover)
        assert (await loss(asker, [near, rover]))["meanwhile"] == meanwhile
    items = await inquire(asker, [near, rover], 9)
    assert [one["cause"] for one in items["lost"]] == ["faded", "sudden"]
    assert [one["address"] for one in items["rebooted"]] == ["10.0.0.9"]
    assert len((await inquire(asker, [near], since=400))["lost"]) == 1


async def test_of_many_outages_the_lasting_and_the_longest_are_asked_about():
    asker, near = everyone = nodes(2)
    for away in [*range(100, 1200, 100), 0]:
        asker.route(9, via=2)
        near.route(9)
        hear(9, {near: CLEAN}, [asker])
        lose(*everyone)
        wait(away, *everyone)
    causes = [one["cause"] for one in (await inquire(asker, [near]))["lost"]]
    assert causes == [None] * 4 + ["sudden"] * 8


async def test_losses_that_come_with_this_nodes_interface_are_put_down_to_that():
    asker, near = nodes(2)
    asker.archive.add(Record("interface", asker.now, name="wlan0", note="down"))
    lose(asker)
    assert (await loss(asker, [near]))["cause"] == "own-interface"
    hear(9, {near: CLEAN}, [asker])
    lose(near)  # It has died since.
    assert (await loss(asker, [near]))["cause"] == "sudden"


async def test_addresses_that_turn_out_to_be_one_nodes_have_one_history():
    (asker,) = nodes(1)
    asker.route(8, via=2)
    for number in (8, 9):
        hear(number, {asker: "..."})
        lose(asker, number=number)
        asker.route(number)
    for number in (8, 9):
        asker.directory.put(ip(number), Listing(ip(8), "barn"))
    items = await inquire(asker, [])
    assert [len(items[kind]) for kind in ("lost", "returned", "link")] == [1, 1, 1]


async def test_a_silence_is_drawn_as_one_and_not_as_a_poor_link():
    (asker,) = nodes(1)
    hear(9, {asker: "." * 5 + "x" * 5})
    asker.wait(4)
    asker.hello(9, ".", look=False)
    hear(9, {asker: "."})
    (link,) = (await inquire(asker, []))["link"]
    assert link["rx_quality"] == [1] * 16 + [0] * 20 + [1] * 8
