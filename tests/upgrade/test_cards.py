"""A new card takes a dead one's place: from a backup, or by an invitation."""

import json

import pytest

from dsdvd.client.control import Client
from dsdvd.lab import Daemon, Lab, wait_for
from dsdvd.setup import backup
from dsdvd.topology.generate import line
from tests.upgrade import fleet
from tests.upgrade.fleet import sh

CONFIG = "/etc/dsdvd/dsdvd.toml"
PLACES = "/etc/dsdvd /etc/systemd/system/dsdvd* /etc/systemd/system/*.wants/dsdvd*"
STORED = (
    f"find {PLACES} ! -type d ! -name '*.backup' -printf '%p %m %u\\n' -exec cksum {{}} + |sort"
)
WIPE = f"rm -rf {PLACES} /var/lib/dsdvd"
FIRST = "dsdvctl setup --country GB --address 10.0.0.1/24"


@pytest.fixture(scope="module")
def lab():
    with Lab(line(2)) as lab:
        deb = fleet.package(lab.directory, "2")
        for node in lab.nodes:
            fleet.install(node, deb)
        yield lab


@pytest.fixture
def nodes(lab):
    for node in lab.nodes:
        sh(node, WIPE)
    return lab.nodes


def run(node, script, **options):
    done = node.run("sh", "-ec", f"PATH=/usr/bin:/usr/sbin; exec 2>&1; {script}", **options)
    assert "Traceback" not in done.stdout
    return done.stdout


def start(node):
    node.run("mkdir", "-p", "/var/lib/dsdvd")
    command = ["dsdvd", "--config", CONFIG, "--socket", node.directory / "s"]
    daemon = Daemon(node, node.directory, command)
    sh(node, f"ln -sf {node.directory}/s /run/dsdvd/dsdvd.sock")
    wait_for(lambda: "ready" in daemon.log(), "the daemon")
    return daemon, Client(str(node.directory / "s"), 120)


def test_a_backup_brings_everything_back_and_a_bad_one_changes_nothing(lab, nodes):
    old, new = nodes
    run(old, f"{FIRST} --private --name roof; echo '# mine' >>{CONFIG}")
    run(old, "cd /etc/systemd/system; mkdir dsdvd.service.d; echo '[Unit]' >dsdvd.service.d/a.conf")
    file = lab.directory / "roof.backup"
    assert "the owner's key too" in run(old, f"dsdvctl backup {file}")
    assert file.stat().st_mode & 0o777 == 0o600

    run(new, "dsdvctl setup --no-cell")
    own, key = sh(new, STORED), sh(new, "cat /etc/dsdvd/mesh.key")
    refused = file.read_text().replace("# mine", "hold_time = 0.1")
    assert "Undoing it" in run(new, "dsdvctl restore - --yes", input=refused, check=False)
    assert sh(new, STORED) == own

    run(new, f"dsdvctl restore {file} --yes")
    assert sh(new, STORED) == sh(old, STORED) != own
    assert key in sh(new, "cat /etc/dsdvd/before-restore-*.backup")


def test_an_invitation_gives_a_lost_nodes_address_and_name(nodes):
    a, b = nodes
    run(a, FIRST)
    run(b, "dsdvctl join --name barn --yes", input=run(a, "dsdvctl invite --address 10.0.0.2/24"))
    (first, client), (second, _) = start(a), start(b)
    wait_for(lambda: "barn" in str(client.ask("names", wait=5).items), "its name", 120)
    assert "still in the mesh" in run(a, "dsdvctl invite --replace barn", check=False)

    second.stop()
    sh(b, WIPE)
    wait_for(lambda: client.ask("missing").items, "it to be missed", 120, 0.5)
    run(b, "dsdvctl join --yes", input=run(a, "dsdvctl invite --replace Barn.mesh"))
    first.stop()
    assert 'name = "barn"' in sh(b, f"cat {CONFIG}")
    assert '"10.0.0.2/24"' in sh(b, "cat /etc/dsdvd/cells.toml")


def test_in_a_private_mesh_the_old_card_is_shut_out(nodes):
    a, _ = nodes
    run(a, f"{FIRST} --private; dsdvctl invite --name barn --address 10.0.0.7/24")
    daemon, client = start(a)
    assert "will be 10.0.0.7" in run(a, "dsdvctl invite --replace barn")
    members = [one for one in client.ask("members").items if one["name"] == "barn"]
    daemon.stop()
    assert [one["addresses"] for one in members] == [["10.0.0.7"]] * 2
    assert sorted(one["expelled"] for one in members) == [False, True]


def _backup(**files):
    files = {CONFIG: "interfaces = ['wlan0']"} | files
    saved = {path: {"text": text, "mode": 0o600} for path, text in files.items()}
    return json.dumps({"dsdvd_backup": 1, "host_name": "a", "files": saved, "later": 1}).encode()


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "cut short"),
        (_backup()[:-9], "cut short"),
        (b"[" * 100_000, "cut short"),
        (b'{"dsdvd_backup": 2}', "later release"),
        (_backup(**{CONFIG: "key = ["}), "holds no dsdvd.toml"),
        (_backup(**{"/etc/dsdvd/x": 5}), "damaged"),
        *(
            (_backup(**{path: ""}), "not one of dsdvd's settings")
            for path in ("/etc/hosts", "/etc/dsdvd/../hosts", "mesh.key", "/etc/dsdvd/undo.json")
        ),
    ],
    ids=range(10),
)
def test_what_is_no_backup_is_named(data, reason):
    assert backup.parse(_backup()).host_name == "a"
    with pytest.raises(ValueError, match=reason):
        backup.parse(data)
