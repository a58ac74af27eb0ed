import pytest

from tests.gateway import installed


@pytest.fixture(scope="session")
def tree(tmp_path_factory):
    """The package, unpacked. The .deb lies beside it."""
    return installed.unpack_package(tmp_path_factory.mktemp("package"))
