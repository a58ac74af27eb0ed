"""A node that keeps /etc in memory needs its invitation at every boot."""

import pytest

from dsdvd.setup import card, host


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ("overlayroot=tmpfs console=tty1", True),
        ("quiet overlayroot=tmpfs:recurse=0", True),
        ("boot=overlay quiet", True),
        ("quiet systemd.volatile=overlay", True),
        ("overlayroot=disabled systemd.volatile=no", False),
    ],
)
def test_the_invitation_goes_only_if_the_join_lasts(tmp_path, monkeypatch, options, kept):
    (tmp_path / "cmdline").write_text(f"{options}\n")
    (tmp_path / "dsdvd-invite.txt").write_text("secret")
    monkeypatch.setattr(host, "_KERNEL_OPTIONS", tmp_path / "cmdline")
    monkeypatch.setattr(host, "systemd_is_running", lambda: True)
    monkeypatch.setattr(card, "systemd_is_running", lambda: False)
    monkeypatch.setattr(card, "_FOLDERS", [tmp_path])
    monkeypatch.setattr(card, "_KEPT", tmp_path / "invitation")
    monkeypatch.setattr(card.os, "sync", lambda: None)
    assert card.join_by_card(host.Host(dry_run=False), lambda data: "Joined.") == 0
    assert (tmp_path / "dsdvd-invite.txt").exists() == kept
    assert ("every boot" in (tmp_path / "dsdvd-outcome.txt").read_text()) == kept
