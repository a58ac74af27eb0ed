import pytest

from dsdvd.daemon.state import BLOCK, State
from dsdvd.protocol.sequence import MASK, newer

SYSCTLS = {"ipv4/conf/wlan0/forwarding": 0}


@pytest.fixture
def reopen(tmp_path):
    states = []

    def reopen(boot="first", directory=tmp_path / "state"):
        if states:
            states.pop().close()
        states.append(State(directory, tmp_path / "fallback", boot))
        return states[-1]

    yield reopen
    states.pop().close()


@pytest.mark.parametrize("first", [2, MASK - 1001])
def test_the_next_run_starts_above_every_number_used_with_few_writes(reopen, tmp_path, first):
    state, versions = reopen(), set()
    for step in range(BLOCK):
        last = first + 2 * step & MASK
        state.reserve(4, last, now=15.0 * step)
        versions.add((tmp_path / "state" / "state.json").read_bytes())
    assert len(versions) <= 3
    assert newer(reopen().first_sequence(4), last)


def test_sysctls_outlive_a_crash_but_not_a_reboot(reopen):
    state = reopen()
    state.sysctls, state.owners = SYSCTLS, {(254, 169)}
    state.reserve(6, 10_000, now=0)
    assert reopen().sysctls == SYSCTLS
    rebooted = reopen("second")
    assert (rebooted.sysctls, rebooted.owners) == ({}, set())
    assert rebooted.first_sequence(6) > 10_000


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\0" * 100,
        b"[]",
        b"[" * 100_000,
        b'{"version": 1, "sequence": {"ipv4": 50',
        b'{"version": 2, "sequence": {"ipv4": 5000}}',
        b'{"version": 1, "sequence": {"ipv4": 5001}}',
        b'{"version": 1, "sequence": {"ipv4": "5000"}}',
        b'{"version": 1, "sequence": {}, "network": "first", "sysctls": {"../kernel/panic": 1}}',
    ],
    ids=range(9),
)
def test_a_corrupt_file_gives_a_fresh_start(reopen, tmp_path, content):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "state.json").write_bytes(content)
    state = reopen()
    assert state.first_sequence(4) in range(2, 1024, 2)
    assert state.sysctls == {}


def test_an_unwritable_directory_is_reported_and_the_fallback_used(reopen, tmp_path):
    (tmp_path / "file").touch()
    state = reopen(directory=tmp_path / "file" / "state")
    state.sysctls = SYSCTLS
    state.save()
    assert "Not a directory" in state.error
    assert reopen(directory=tmp_path / "file" / "state").sysctls == SYSCTLS


def test_two_daemons_never_write_the_same_file(reopen, tmp_path):
    reopen().reserve(4, 10_000, now=0)
    second = State(tmp_path / "state", tmp_path / "other", "first")
    second.reserve(4, 2, now=0)
    second.close()
    assert "another dsdvd" in second.error
    assert reopen().first_sequence(4) > 10_000
