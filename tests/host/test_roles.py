"""The config and set-up's choices, in any release's files, make one set of roles."""

from ipaddress import IPv4Interface

import pytest

from dsdvd.host import choices, roles
from dsdvd.host.choices import Choices, Port
from dsdvd.host.programs import HostError

PORT = Port("eth1", IPv4Interface("192.168.77.1/24"))
GATEWAY = 'announce_default = "if-uplink"\nuplink = "eth0"\nclients = "eth1"'
# As release 1.1.0 writes it.
SHARING_CONF = """\
MESH="wlan0"
UPLINK="eth0"
CLIENTS="eth1"
CLIENT_ADDRESS="192.168.77.1/24"
RESOLVER=""
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(config=GATEWAY, mesh='"wlan0"', **files):
        texts = files | {"SYSTEM_CONFIG": f"interfaces = [{mesh}]\n{config}"}
        for module, name in [
            (roles, "SYSTEM_CONFIG"),
            (choices, "CHOICES"),
            (choices, "SHARING_CONF"),
        ]:
            monkeypatch.setattr(module, name, tmp_path / name)
            if name in texts:
                (tmp_path / name).write_text(texts[name])
        return roles.load()

    return load


def test_a_config_alone_starts_no_nat_or_dhcp(load):
    assert load() is None
    found = load(CHOICES=choices.as_toml(Choices()))
    assert (found.uplink, found.ports) == (None, ())


@pytest.mark.parametrize(
    ("config", "mesh", "uplink", "ports"),
    [
        (GATEWAY, '"wlan0"', "eth0", (PORT,)),
        (GATEWAY, '"wlan0", "eth1"', "eth0", ()),
        ('uplink = "eth1"\nclients = "eth1"', '"wlan0"', "eth1", ()),
        ('announce_default = true\nclients = ["eth1", "eth2"]', '"wlan0"', "eth0", (PORT,)),
        ("", '"wlan0"', None, ()),
    ],
)
@pytest.mark.parametrize(
    "files",
    [
        {"SHARING_CONF": SHARING_CONF},
        {"CHOICES": choices.as_toml(Choices("eth0", resolver=False, ports=(PORT,)))},
    ],
)
def test_the_config_has_the_last_word(load, files, config, mesh, uplink, ports):
    found = load(config, mesh, **files)
    assert (found.uplink, found.ports, found.resolver, found.lan) == (uplink, ports, False, True)


def test_after_a_downgrade_its_choices_count_and_the_lan_closes_again(load):
    found = load(CHOICES=choices.as_toml(Choices(lan=False)), SHARING_CONF=SHARING_CONF)
    assert (found.uplink, found.ports, found.closes_lan) == ("eth0", (PORT,), True)


def test_what_a_later_release_adds_is_passed_over(load):
    text = 'share = "eth0"\nshaping = 1\n[port.eth1]\nkind = "guests"\naddress = "dhcp"'
    found = load(CHOICES=text)
    assert (found.uplink, found.ports) == ("eth0", ())


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"CHOICES": 'lan = "no"'}, "lan must be true or false"),
        ({"CHOICES": "port = 1"}, "port must be a table"),
        ({"CHOICES": "[port.eth1]\naddress = '192.168.777.1/24'"}, "777"),
        ({"CHOICES": "share = 'eth0\" accept'"}, "cannot be named in firewall rules"),
        ({"CHOICES": "", "mesh": "'a\";b'"}, "cannot be named in firewall rules"),
        ({"CHOICES": "", "mesh": ""}, "SYSTEM_CONFIG: it names no interface"),
        ({"SHARING_CONF": 'CLIENTS="eth1"'}, "SHARING_CONF: 'eth1' needs an address"),
    ],
)
def test_mistakes_are_named(load, files, cause):
    with pytest.raises(HostError, match=cause):
        load(**files)
