import pytest

from dsdvd.members.owner import Owner, found_mesh
from dsdvd.protocol.addresses import parse_address


@pytest.fixture
def make_owner(tmp_path):
    """Of a new mesh, or of the one whose `files` are given."""

    def make(name, files=None):
        folder = tmp_path / name
        folder.mkdir()
        for file, text in (files or found_mesh([parse_address("10.0.0.1")], name)).items():
            (folder / file).write_text(text)
        return Owner(folder, folder / "state")

    return make
