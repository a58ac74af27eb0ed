import re
from dataclasses import fields
from pathlib import Path

import pytest

from dsdvd.daemon.config.file import KEYS, load_config
from dsdvd.daemon.config.model import ConfigError, InterfaceConfig
from dsdvd.daemon.main import main
from dsdvd.protocol.addresses import parse_prefix
from dsdvd.protocol.settings import PROFILES, Settings

ROOT = Path(__file__).parents[3]
BASE = 'interfaces = ["wlan0"]\n'
KEY = "5a" * 32


@pytest.fixture
def load(tmp_path):
    def load(content, **overrides):
        path = tmp_path / "dsdvd.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, overrides)

    return load


def test_an_interface_is_all_that_is_needed():
    config = load_config(None, {"interfaces": ["wlan0"]})
    assert (config.interfaces, config.settings) == (("wlan0",), PROFILES["default"])


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_the_examples_load_with_every_commented_setting_switched_on(path, load, tmp_path):
    assert main(["--check", "--config", str(path)]) == 0
    (tmp_path / "key").write_text(KEY)
    text = re.sub(r"(?m)^#(?=\S)", "", path.read_text()).replace("/etc/dsdvd/mesh.key", "key")
    assert len(load(text).keys) == 1


def test_every_setting_has_a_key_and_every_key_is_documented():
    assert {item.name for item in fields(Settings)} - KEYS.keys() == {"fast_repair"}
    manual = (ROOT / "docs" / "configuration.md").read_text()
    keys = [*KEYS, *(item.name for item in fields(InterfaceConfig))]
    assert [key for key in keys if f"`{key}`" not in manual] == []


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("15", 15), ("1.5", 1.5), ('"15s"', 15), ('"500ms"', 0.5), ('" 2 min"', 120), ('"15"', 15)],
)
def test_durations(load, text, seconds):
    assert load(f"{BASE}queue_time = {text}").settings.queue_time == seconds


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_from_other_editors(load, encoding, newline):
    text = f"{BASE}# café\nqueue_time = 7\n".replace("\n", newline)
    assert load(text.encode(encoding)).settings.queue_time == 7


def test_hold_time_follows_the_period_unless_set(load):
    assert load(BASE + 'profile = "classic"\nupdate_interval = 2').settings.hold_time == 6
    assert load(BASE + "[interface.wlan0]\nhello_interval = 30").settings.hold_time == 90
    assert load(BASE + "hello_interval = 1\nhold_time = 4").settings.hold_time == 4


def test_flags_override_the_file_but_add_to_its_networks(load):
    config = load(
        BASE + 'profile = "default"\nannounce = "192.168.1.0/24"\n[metrics]\nlisten = 9269',
        interfaces=["eth0"],
        profile="classic",
        announce=["192.168.2.0/24"],
    )
    assert (config.interfaces, config.settings) == (("eth0",), PROFILES["classic"])
    assert config.announce == (parse_prefix("192.168.1.0/24"), parse_prefix("192.168.2.0/24"))
    assert config.metrics_listen == ("127.0.0.1", 9269)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("helo_interval = 1", "did you mean 'hello_interval'"),
        ("fast_repair = false", "unknown key"),
        ("[interface.wlan0]\nannounce = []", "move it above"),
        ("[interface.wlan1]\ncost = 2", "add it to interfaces"),
        ("[interface.wlan0]\ncost = 0.5", "interface.wlan0.cost: 0.5 is out of range"),
        ('interface = "wlan0"', "must be a table"),
        ('announce = "192.168.5.1/24"', "use 192.168.5.0/24"),
        ('mesh_prefix = "fd00::1/64"', "use fd00::/64"),
        ('mesh_prefix = "0.0.0.0/0"', "capture all traffic"),
        ('announce = "224.0.0.0/24"', "cannot be routed"),
        ("announce = [5]", "not a prefix"),
        ('queue_time = "soon"', "not a duration"),
        ("queue_time = nan", "out of range"),
        ("queue_time = true", "not a duration"),
        ("queue_packets = 1.5", "whole number"),
        ("queue = 1", "use true or false"),
        ('profile = "fast\\n\\u001b[2J"', "use 'default' or 'classic'"),
        ("hold_time = 6", "use 21 or more"),
        ("kernel_protocol = 4", "other software's routes"),
        ("kernel_table = 255", "local addresses"),
        ('auth = "required"', "there is no key"),
        ('key_file = "missing"', "cannot read the key file"),
        (f'key_file = "{KEY}"', "put it in a file"),
        (f'auth = "{KEY}"', "looks like a key"),
        ('ipv6 = false\nannounce = "fd00:1::/64"', "remove one of the two"),
        ('[metrics]\nlisten = "everywhere"', "not a port or address"),
        ("profile = classic", "line 2"),
        ("profile = classic", "put text, addresses and durations in quotes"),
        ("mesh_prefix = [10.77.0.0/16]", "in quotes"),
        ("accept_default = True", "true or false, in lower case"),
        ("accept_default = yes # please", "true or false, in lower case"),
        ('accept_default = "true"', "write true without quotes"),
        ("profile = \u201cclassic\u201d", "straight quotes"),
        ("accept_default =\u00a0true", "not a plain space"),
        ("```toml", "remove that line"),
        ('announce = "10.1.0.0/24, 10.2.0.0/24"', "put a list in brackets"),
        ("profile: classic", "write key = value"),
        ("; a comment", "start a comment with #"),
        ('announce = "10.1.0.0/16", "10.2.0.0/16"', "in brackets"),
        ('interfaces = ["eth0"]', "each key and table once"),
        ("zzz = 1", "man dsdvd.toml"),
        ('name = "www.example.org"', "not a name"),
        ('uplink_check = "10.0.0.256"', "not a target"),
        ("a." * 20_000 + "a = 1", "20,001 dotted parts in a key are past the limit of 8"),
        ('"=".' * 20_000 + "a = 1", "past the limit of 8"),
        ("[" + "a." * 20_000 + "a]", "past the limit of 8"),
        ("x = {" + "a . " * 20_000 + "a = 1}", "past the limit of 8"),
        ("".join(f"[interface.w{n}]\n" for n in range(40_000)), "past the limit of 1,024"),
        ("".join(f"[interface.w{n}]\n" for n in range(33)), "use at most 32"),
        ("announce = [" + "1," * 400_000 + "]", "past the limit of 16,384"),
        ("kernel_metric = 0x" + "f" * 5000, "past the limit of 1,024"),
        ("x = " + "[" * 5000, "not valid TOML"),
        ('wire = "ns3"\nprofile = "default"', "cannot carry the default profile"),
        ('wire = "ns3"\nkey_file = "key"', "cannot carry keys"),
        ('wire = "ns3"\nannounce = "192.168.5.0/24"', "cannot carry networks"),
        ('wire = "ns3"\nipv6 = true', "cannot carry IPv6"),
        ('wire = "ns3"\n[interface.wlan0]\ncost = 2', "cannot carry link costs"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_gets_one_plain_line(load, text, expected):
    with pytest.raises(ConfigError) as caught:
        load(BASE + text)
    message = str(caught.value)
    assert expected in message
    assert message.isprintable() and KEY not in message


def test_dots_in_text_and_comments_do_not_count_as_a_keys(load, tmp_path):
    dots = "." * 50
    (tmp_path / f"k{dots}").write_text(KEY)
    for quote in ('"', "'", '"""', "'''"):
        assert load(f"{BASE}# it's {dots}\nkey_file = {quote}k{dots}{quote} # {dots}").keys


def test_words_are_taken_in_any_case(load):
    config = load(
        BASE + 'metric = "Hops"\nkernel_table = "Main"', log_level="DEBUG", profile="Classic"
    )
    assert (config.settings.metric, config.log_level, config.profile) == (
        "hops",
        "debug",
        "classic",
    )


@pytest.mark.parametrize("name", ["node.toml", "node", "./node.cfg"])
def test_a_file_in_the_place_of_an_interface_is_the_config(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path(name).write_text("broken")
    assert main(["--check", name]) == 2
    assert "not valid TOML" in capsys.readouterr().err
    Path(name).write_text('interfaces = "wlan7"')
    assert main(["--check", name]) == 0
    assert "config ok: wlan7" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("setting", "meant"),
    [
        ('mesh_prefix = "10.77.0.0"', "10.77.0.0/16"),
        ('mesh_prefix = "10.77.0.1"', "10.77.0.0/24"),
        ('mesh_prefix = ["fd77::"]', "fd77::/64"),
        ('announce = ["192.168.9.0"]', "192.168.9.0/24"),
        ('accept_deny = "10.0.0.0"', "10.0.0.0/8"),
        ('announce = ["192.168.9.0/32", "192.168.9.7"]', None),
    ],
)
def test_a_network_with_no_length_loads_with_a_warning(setting, meant, tmp_path, capsys):
    (tmp_path / "node.toml").write_text(BASE + setting)
    assert main(["--check", "--config", str(tmp_path / "node.toml")]) == 0
    warning = capsys.readouterr().err
    assert f"write {meant} for a network" in warning if meant else warning == ""


def test_a_legacy_code_page_is_named(load):
    with pytest.raises(ConfigError, match="line 2 is not UTF-8"):
        load((BASE + "# café").encode("cp1252"))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([], "no interface given"),
        (["wlan:0"], "not a mesh interface's name"),
        (["missing.toml"], "cannot read the config file missing.toml"),
        (["--config", "/nonexistent", "wlan0"], "cannot read the config file"),
        (["--announce", "10.1.2.3/16", "wlan0"], "--announce: 10.1.2.3/16 has host bits set"),
    ],
)
def test_the_command_reports_bad_flags(capsys, arguments, expected):
    assert main(["--check", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert expected in line


@pytest.mark.parametrize(("mode", "exposed"), [(0o600, False), (0o640, False), (0o644, True)])
def test_a_key_file_that_others_can_read_is_flagged(load, tmp_path, mode, exposed):
    (tmp_path / "key").write_text(KEY)
    (tmp_path / "key").chmod(mode)
    config = load(BASE + 'key_file = "key"')
    assert config.key_file_exposed == exposed
    assert KEY not in repr(config)
