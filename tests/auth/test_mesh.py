"""Authentication between real daemons."""

import signal

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from dsdvd.topology.model import Link, Topology
from dsdvd.wire.keys import generate_key, parse_keys
from tests.auth.tape import Tape

OLD, NEW = generate_key(), generate_key()


def configure(node, *keys, auth="required"):
    """Writes the key file, and returns the config that uses it."""
    if not keys:
        return ""
    path = node.directory / "mesh.key"
    path.touch(mode=0o600)
    path.write_text("\n".join(keys))
    return f'key_file = "{path}"\nauth = "{auth}"\n'


def start(nodes, *keys):
    for node in nodes:
        node.start(config=configure(node, *keys), wait=False)
    for node in nodes:
        node.daemon.wait_ready()


def rejected(node):
    return {row["address"]: row for row in node.daemon.show("neighbors")["rejected"]}


def warnings(daemon):
    return [event["event"] for event in daemon.events() if event["level"] == "warning"]


def test_a_wrong_key_or_none_gets_no_route_in_and_the_owner_sees_why(make_lab):
    lab = make_lab(Topology(list("abcd"), [Link(0, 1), Link(0, 2), Link(0, 3)]))
    owner, friend, wrong, keyless = lab.nodes
    key = OLD
    start([owner, friend], key)
    start([wrong], NEW)
    start([keyless])
    lab.wait_routed([owner, friend])

    def both_refused():
        rows = rejected(owner)
        return all(rows.get(node.address, {}).get("count", 0) >= 3 for node in (wrong, keyless))

    wait_for(both_refused, "several datagrams of each stranger to be refused")
    reasons = {address: row["reason"] for address, row in rejected(owner).items()}
    assert reasons == {wrong.address: "wrong-key", keyless.address: "unsigned"}
    assert set(owner.next_hops()) == {friend.address}
    assert set(friend.next_hops()) == {owner.address}
    assert wrong.next_hops() == keyless.next_hops() == {}
    assert "wrong-key" in owner.daemon.log()
    assert warnings(keyless.daemon).count("no_key") == 1
    assert "no_key" not in warnings(owner.daemon)


def test_keys_stay_out_of_logs_and_dsdvctl_and_a_readable_file_is_flagged(make_lab):
    lab = make_lab(line(2))
    careful, careless = lab.nodes
    key = careful.run("dsdvctl", "keygen").stdout.strip()
    for node, mode in ((careful, 0o600), (careless, 0o644)):
        path = node.directory / "mesh.key"
        path.write_text(f"# saved on Windows\r\n{key}\r\n", encoding="utf-16")
        path.chmod(mode)
        node.start("--key-file", path, "--log-level", "debug")
    lab.wait_routed()
    assert "key_file_exposed" in warnings(careless.daemon)
    assert "key_file_exposed" not in warnings(careful.daemon)

    daemon = careless.daemon
    (careless.directory / "mesh.key").write_text(f"{key[:-1]}\n")
    refusal = daemon.ctl("reload", check=False)
    assert refusal.returncode and "63 digits" in refusal.stderr
    outputs = [refusal.stdout, refusal.stderr, daemon.ctl("doctor", check=False).stdout]
    outputs += [daemon.ctl("show", "status").stdout]
    outputs += [str(daemon.show(what)) for what in ("status", "neighbors", "interfaces")]
    assert careful.ping(careless)
    daemon.stop()
    outputs += [daemon.log(), *(p.read_text() for p in daemon.state_directory.iterdir())]
    everything = "\n".join(outputs)
    (parsed,) = parse_keys(key.encode())
    assert parsed.fingerprint in everything
    assert key[8:24] not in everything
    assert repr(parsed.secret)[2:-1] not in everything


def test_turning_on_and_rotating_node_by_node_lose_nothing(make_lab):
    lab = make_lab(line(3), addressing="/32")
    start(lab.nodes)
    lab.wait_routed()
    flow = lab.flow(lab.nodes[0], lab.nodes[-1])
    flow.wait_delivering()
    steps = [
        ([OLD], "optional"),
        ([OLD], "required"),
        ([OLD, NEW], "required"),
        ([NEW], "required"),
    ]
    for count, (keys, auth) in enumerate(steps):
        for node in lab.nodes:
            # News from this node must get through at every stage, not just old routes survive.
            network = f"192.168.{10 * count + node.index}.0/24"
            config = configure(node, *keys, auth=auth) + f'announce = ["{network}"]\n'
            node.daemon.config_path.write_text(config)
            node.daemon.ctl("reload")
            for other in set(lab.nodes) - {node}:
                wait_for(lambda o=other, n=network: o.route(n), f"{network} to reach {other}")
            flow.wait_delivering()
    assert flow.stop().lost == []
    for node in lab.nodes:
        status = node.daemon.show("status")
        assert status["auth"] == "required"
        assert status["key_fingerprints"] == [parse_keys(NEW.encode())[0].fingerprint]
        assert status["rejected_senders"] == 0


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_a_restart_with_a_key_loses_nothing(make_lab, family):
    lab = make_lab(line(3), addressing="/32", family=family)
    first, middle, last = lab.nodes
    start(lab.nodes, OLD)
    lab.wait_routed()
    flow = lab.flow(first, last)
    flow.wait_delivering()

    def relearnt():
        states = [route["state"] for route in middle.daemon.show("routes")["routes"]]
        return sorted(states) == ["active", "active", "local"]

    for number in (signal.SIGKILL, signal.SIGUSR2):
        middle.daemon.stop(number)
        start([middle], OLD)
        wait_for(relearnt, "the new daemon to learn its routes again")
        flow.wait_delivering(50)
    assert flow.stop().lost == []


def test_ipv6_refuses_a_wrong_key(make_lab):
    lab = make_lab(line(3), family="ipv6")
    friend, owner, wrong = lab.nodes
    start([friend, owner], OLD)
    start([wrong], NEW)
    lab.wait_routed([friend, owner])
    row = wait_for(lambda: rejected(owner).get(wrong.link_locals[0]), "the stranger to be refused")
    assert row["reason"] == "wrong-key"
    assert set(owner.next_hops(6)) == {friend.address}


@pytest.mark.parametrize("keys", [(), (OLD,)], ids=["works without a key", "fails with one"])
def test_a_recording_played_to_a_restarted_receiver(make_lab, keys):
    """In the classic profile, where one update is enough to install a route."""
    lab = make_lab(line(2))
    sender, receiver = lab.nodes

    def start_classic(node):
        node.start("--profile", "classic", config=configure(node, *keys) + "update_interval = 1")

    with Tape(sender) as tape:
        start_classic(receiver)
        start_classic(sender)
        lab.wait_routed()
        sender.daemon.kill()
        receiver.daemon.stop()
        recording = tape.frames(lab.air.radios[sender])
        start_classic(receiver)
        assert receiver.next_hops() == {}

        def settled():
            tape.play(recording)
            return receiver.next_hops() or rejected(receiver).get(sender.address)

        wait_for(settled, "the recording to be taken or refused")
    assert bool(receiver.next_hops()) == (not keys)


@pytest.mark.parametrize("keys", [(), (OLD,)], ids=["works without a key", "fails with one"])
def test_a_goodbye_played_after_its_sender_has_restarted(make_lab, keys):
    lab = make_lab(line(2), addressing="/32")
    sender, receiver = lab.nodes

    def departures():
        return receiver.daemon.log().count('"stopped"')

    with Tape(sender) as tape:
        start(lab.nodes, *keys)
        lab.wait_routed()
        sender.daemon.stop()
        wait_for(departures, "the real goodbye")
        recording = tape.frames(lab.air.radios[sender])
        start([sender], *keys)
        lab.wait_routed()
        flow = lab.flow(receiver, sender)
        flow.wait_delivering()

        def settled():
            tape.play(recording)
            return (
                departures() > 1 or rejected(receiver).get(sender.address, {}).get("count", 0) > 5
            )

        wait_for(settled, "the recording to be taken or refused")
    assert (departures() > 1) == (not keys)
    if keys:
        flow.wait_delivering()
        assert flow.stop().lost == []
