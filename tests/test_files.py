"""The one writer of files."""

import errno
import os
import resource
import signal

import pytest

from dsdvd.files import replace_file


@pytest.mark.parametrize(("mode", "expected"), [(None, 0o640), (0o644, 0o644), (0o600, 0o600)])
def test_a_mode_holds_whatever_the_umask(tmp_path, mode, expected):
    before = os.umask(0o027)
    try:
        replace_file(tmp_path / "file", b"new", mode=mode)
    finally:
        os.umask(before)
    assert (tmp_path / "file").stat().st_mode & 0o777 == expected


def test_a_write_that_fails_half_way_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with pytest.raises(OSError) as raised:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4, limits[1]))
        try:
            replace_file(path, b"far too long")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert {one: one.read_bytes() for one in tmp_path.iterdir()} == {path: b"old"}


def test_a_draft_left_by_a_power_cut_is_not_written_through(tmp_path):
    other = tmp_path / "other"
    other.write_bytes(b"kept")
    (tmp_path / ".file.new").symlink_to(other)
    replace_file(tmp_path / "file", b"new")
    found = {one.name: one.read_bytes() for one in tmp_path.iterdir()}
    assert found == {"file": b"new", "other": b"kept"}
