"""The files that set-up reads and edits."""

import subprocess
import sys
from ipaddress import IPv4Interface

import pytest

from dsdvd.client.control import CommandError
from dsdvd.setup import cell, settings
from dsdvd.setup.host import Host
from tests import released

AWKWARD = "a b;$HOME %n \"é'\\x41"
FIRST_RELEASE = """
import ipaddress, pathlib, sys
from dsdvd.install.cell import Cell, default_bssid
folder, ssid, managed = pathlib.Path(sys.argv[1]), sys.argv[2], sys.argv[3] == "True"
address = ipaddress.IPv4Interface("10.42.0.7/24")
cell = Cell("wlan0", address, "DE", ssid, 36, default_bssid("dsdvd"))
(folder / "dsdvd-cell-wlan0.service").write_text(cell.unit(managed=managed))
if managed:
    (folder / "dsdvd-wlan0.nmconnection").write_text(cell.profile())
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("UNITS", "PROFILES"):
        monkeypatch.setattr(cell, name, tmp_path)
    monkeypatch.setattr(cell, "CELLS", tmp_path / "cells.toml")
    monkeypatch.setattr(settings, "CONFIG", tmp_path / "dsdvd.toml")
    return tmp_path


@pytest.mark.parametrize("managed", [True, False])
def test_a_cell_that_the_first_release_wrote_is_read_whole_and_kept(folder, managed):
    command = [sys.executable, "-c", FIRST_RELEASE, folder, AWKWARD, str(managed)]
    subprocess.run(command, cwd=released.executable().parents[1], check=True)
    made = cell.Cell(IPv4Interface("10.42.0.7/24"), "DE", AWKWARD, 36, "02:cb:ab:b2:f5:a6")
    assert cell.load_cells() == {"wlan0": made}
    cell.save_cells(Host(dry_run=False), {"wlan0": made})
    cell.unit_path("wlan0").unlink()
    assert cell.load_cells() == {"wlan0": made}


@pytest.mark.parametrize("text", ["wlan0 = 1", "[wlan0]\nssid = 'a'", "[", '["../x"]'])
def test_a_damaged_cells_file_is_named(folder, text):
    (folder / "cells.toml").write_text(text)
    with pytest.raises(CommandError, match=r"cells\.toml"):
        cell.load_cells()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('interfaces = "a"  # mine\n', 'interfaces = ["b"]  # mine\n'),
        ('interfaces = [\r\n  "a",\r\n]\r\nqueue = false', 'interfaces = ["b"]\nqueue = false'),
        ('#interfaces = ["a"]', '#interfaces = ["a"]\ninterfaces = ["b"]\n'),
        ("\"interfaces\" = ['a']\n", '"interfaces" = ["b"]\n'),
        ('interfaces = ["a"]  # [x]\n\n# Why\n[m]\n', 'interfaces = ["b"]  # [x]\n\n# Why\n[m]\n'),
        ("[m]\ninterfaces = 1\n", 'interfaces = ["b"]\n[m]\ninterfaces = 1\n'),
        ("[metrics]\nlisten = 1\n", 'interfaces = ["b"]\n[metrics]\nlisten = 1\n'),
    ],
)
def test_an_edit_of_the_config_keeps_the_rest(folder, before, after):
    (folder / "dsdvd.toml").write_bytes(before.encode("utf-8-sig"))
    assert settings.edited_config({"interfaces": ["b"]}) == after


def test_a_list_grows_among_its_comments_and_a_key_goes_alone(folder):
    (folder / "dsdvd.toml").write_text(
        'interfaces = [\n  "a",  # roof [north]\n]\n# Cable\nuplink = "eth0"\nport = 0x10\n'
    )
    edited = settings.edited_config({"interfaces": ["a", "b"], "uplink": None, "name": None})
    assert edited == 'interfaces = [\n  "a",  # roof [north]\n  "b",\n]\n# Cable\nport = 0x10\n'


def test_a_config_that_cannot_be_edited_safely_is_left_to_its_owner(folder):
    (folder / "dsdvd.toml").write_text("[interfaces.a]\ncost = 2\n")
    with pytest.raises(CommandError, match="yourself"):
        settings.edited_config({"interfaces": ["b"]})
