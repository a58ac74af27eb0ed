"""Real daemons: one node fades away, one loses its power, and the station tells which was which."""

import json
import socket
import time
import uuid

from dsdvd.lab import wait_for
from dsdvd.topology.model import Link, Topology
from tests import released
from tests.faults.test_responsive import patched
from tests.faults.tools import ask, assert_no_bug, counter, key_arguments
from tests.survey.test_commands import text

NAMES = ["station", "relay", "fader", "dead", "behind", "old"]
# A lossy link quickens hellos, among which a stall looks like loss. So `dead` is far from it.
LINKS = [Link(0, 1), Link(1, 2), Link(0, 3), Link(3, 4), Link(0, 5)]
# A daemon whose wall clock is off by what a file in its state's folder says.
SKEWED = """
import pathlib, time
skew, real = pathlib.Path(sys.argv[sys.argv.index("--socket") + 1]).with_name("skew"), time.time
time.time = lambda: real() + float(skew.read_text())
"""
# Loss by count and not by chance, so that the outcome is certain.
FADE = """table ip fade {{ chain input {{ type filter hook input priority 0;
ip saddr {} meta pkttype broadcast numgen inc mod 4 != 0 drop; }}; }}"""
HOUR = 3600


def set_clock(node, seconds):
    (draft := node.directory / "skew.new").write_text(str(seconds))
    draft.replace(node.directory / "skew")


def missing(node):
    return {one["given_name"] for one in ask(node, "missing").items}


def logged(node, event):
    return {one.get("name"): one for one in node.daemon.events(event)}


def wait_said(node, words, *command):
    """A node that is held up for a few seconds does not answer."""
    return wait_for(lambda: words in (said := text(node, *command)) and said, words)


def heard_poorly(node, neighbor):
    items = ask(node, "history", timeout=0, since=20, address=neighbor.address).items
    shares = [s for one in items for s in one.get("rx_quality", ()) if s is not None]
    return len(shares) >= 16 and sum(shares) / len(shares) < 0.45


def test_after_its_own_power_cut_the_station_tells_a_fade_from_a_death(make_lab):
    lab = make_lab(Topology(NAMES, LINKS))
    station, relay, fader, dead, behind, old = lab.nodes
    key, skewed = key_arguments(lab), patched(lab, SKEWED)
    set_clock(station, 0)
    set_clock(relay, -300 * 24 * HOUR)
    options = {"config": "[metrics]\nlisten = 9269", "executable": skewed}
    station.start(*key, **options)
    relay.start(*key, config="hello_interval = 1.5", executable=skewed)
    fader.start(*key, config="hello_interval = 1.5")
    dead.start(*key)
    behind.start(*key, config="history = false")
    old.start(*key, executable=released.executable("1.1.0"))
    lab.wait_routed()

    def answers():
        result = ask(station, "history").result
        return not result["unanswered"] and result["without_history"]

    assert not any(counter(node, "questions_asked") for node in lab.nodes)
    assert wait_for(answers, "all to answer") == [behind.address, old.address]
    assert not (behind.daemon.state_directory / "history.jsonl").exists()

    relay.run("nft", "-f", "-", input=FADE.format(fader.address))
    wait_for(lambda: heard_poorly(relay, fader), "the link to fade", 120, 0.5)
    began = time.monotonic()
    for pair in ((relay, fader), (station, dead), (dead, behind)):
        lab.air.cut(*pair)
    dead.daemon.kill()
    gone = {"fader", "dead", "behind"}
    wait_for(lambda: missing(station) == gone, "three nodes to be missed", 120, 0.2)
    wait_for(lambda: len(ask(relay, "missing").items) >= 3, "the relay to miss them", 120, 0.2)
    noticed = time.monotonic()
    assert wait_for(lambda: logged(station, "node_lost").get("fader"), "a line")["via"] == "relay"
    set_clock(relay, 5.5 * HOUR)

    # It comes back on another boot, with a torn file and a clock that is behind.
    file = station.daemon.state_directory / "history.jsonl"
    wait_for(lambda: file.read_text().count('"kind":"lost"') >= 3, "the losses to be saved", 120)
    station.daemon.kill()
    file.write_bytes(file.read_bytes() + b'{"kind":"returned","at":1,"no\0\0\0')
    (boot_id := lab.directory / "boot_id").write_text(str(uuid.uuid4()))
    station.run("mount", "--bind", boot_id, "/proc/sys/kernel/random/boot_id")
    set_clock(station, -HOUR)
    station.start(*key, **options)

    def told():
        document = json.loads(text(station, "history", "--json"))
        heard_from = {one["name"] for one in document["events"] if one["type"] == "started"}
        return "relay" in heard_from and document

    lab.wait_routed([station, relay])
    events = wait_for(told, "the relay to answer")["events"]
    lost = {one["name"]: one for one in events if one["type"] == "lost"}
    causes = {name: one["cause"] for name, one in lost.items() if name in gone}
    assert causes == {"fader": "faded", "dead": "sudden", "behind": "cut-off"}
    assert lost["behind"]["behind"] == dead.address
    for name, via in (("fader", relay), ("dead", dead), ("behind", dead)):
        assert lost[name]["exact"] and lost[name]["via"] == via.address
        assert 10 <= lost[name]["ago"] <= time.monotonic() - began + 60
    for name, witness in (("fader", "relay"), ("dead", "station")):
        assert [one["name"] for one in lost[name]["witnesses"]] == [witness]
        assert abs(lost[name]["time"] - lost[name]["last_heard"]) <= noticed - began + 60
    own = [(one["type"], one.get("clean")) for one in events if one["name"] == "station"]
    assert own == [("started", True), ("rebooted", False)]

    said = wait_said(station, "relay |", "history", "fader", "--since", "2h")
    assert "lost, faded away" in said and "dead" not in said
    assert "relay - station |" in wait_said(station, "clock set on by 300d05h", "history", "relay")
    listed = text(station, "show", "nodes").partition("MISSING")
    assert "dead" not in listed[0] and "dead" in listed[2] and "10.0.0.2 (relay)" in listed[2]
    doctor = station.daemon.ctl("doctor", "--listen", 0, check=False).stdout
    assert "10.0.0.4 (dead) has been missing since" in " ".join(doctor.split())

    assert "relay is not missing" in text(station, "forget", "dead", "relay", status=1)
    assert "Forgot 10.0.0.4 (dead)" in text(station, "forget", "dead")
    relay.run("nft", "delete", "table", "ip", "fade")
    lab.air.link(relay, fader)
    wait_for(lambda: "fader" in logged(station, "node_returned"), "the return to be logged")
    with station.socket(socket.SOCK_STREAM) as scraper:
        scraper.connect(("127.0.0.1", 9269))
        scraper.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
        metrics = scraper.makefile().read()
    assert 'dsdvd_node_up{name="behind",node="10.0.0.5"} 0.0' in metrics
    assert 'dsdvd_node_up{name="fader",node="10.0.0.3"} 1.0' in metrics
    assert "10.0.0.4" not in metrics
    assert "Forgot 10.0.0.5 (behind)" in text(station, "forget", "--all")
    assert_no_bug(lab)
