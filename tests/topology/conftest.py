import json

import pytest

from dsdvd.topology.files import load_topology


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "mesh.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return load_topology(path)

    return load
