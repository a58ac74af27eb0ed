import pytest

from dsdvd.daemon.config.fallback import as_copy, load_at_start
from dsdvd.daemon.config.model import ConfigError

PRIVATE = 'interfaces = ["wlan0"]\nprivate = true\nkey_file = "key"\n'


@pytest.fixture
def path(tmp_path):
    (tmp_path / "key").write_text("00" * 32)
    path = tmp_path / "dsdvd.toml"
    (tmp_path / "last-good.toml").write_bytes(as_copy(path, PRIVATE.encode("utf-16")))
    return path


def load(path):
    return load_at_start(path, {"state_dir": str(path.parent)})


@pytest.mark.parametrize(
    ("text", "why"),
    [(None, "cannot read"), ("", "no interface"), (PRIVATE + 'auth = "optional"', "strangers")],
)
def test_a_private_node_starts_on_its_last_good_config(path, text, why):
    if text is not None:
        path.write_text(text)
    config = load(path)
    assert config.private and config.keys and why in config.refused


def test_the_copy_serves_no_other_file_and_goes_once_the_node_is_open(path):
    with pytest.raises(ConfigError, match="cannot read"):
        load(path.with_name("other.toml"))
    path.write_text('interfaces = ["wlan0"]')
    assert not load(path).refused
    path.write_text("typo")
    with pytest.raises(ConfigError):
        load(path)
