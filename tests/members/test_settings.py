"""Identities and signed settings, with the real openssl."""

import random
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dsdvd.daemon.members.membership import Membership
from dsdvd.daemon.members.spreading import Spreading
from dsdvd.daemon.tasks import TaskError
from dsdvd.members import owner as owners
from dsdvd.members.identity import Credentials, Member, read_pem
from dsdvd.members.openssl import OpensslError
from dsdvd.members.settings import Settings
from dsdvd.members.signed import MAX_LINES, Signed
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import NextHop

BARN = (parse_address("10.0.0.2"), parse_address("fd00::2"))
X, Y = "4" * 16, "5" * 16
_IDENTITIES = st.sampled_from([X, Y, "6" * 16])
SETTINGS = st.builds(
    Settings,
    st.integers(0, 3),
    st.sets(_IDENTITIES).map(lambda some: {one: Member(one, None, BARN) for one in some}),
    st.dictionaries(_IDENTITIES, st.sampled_from(["a" * 32, "b" * 32])),
    st.dictionaries(st.sampled_from("pq"), st.tuples(st.integers(0, 3), st.sampled_from("16"))),
)


def heard(folder, *others):
    known = Signed(Credentials.read(folder).owner)
    for source in (folder, *others):
        known = known.adding((source / "settings").read_bytes())
    return known


@settings(deadline=None, derandomize=True, max_examples=60, suppress_health_check=list(HealthCheck))
@given(SETTINGS, SETTINGS, SETTINGS)
def test_settings_merge_alike_in_any_order_and_never_take_an_expulsion_back(a, b, c):
    whole = a.merged(b).merged(c)
    assert whole.digest == c.merged(b.merged(a)).merged(b).digest
    assert whole.expelled.keys() == {*a.expelled, *b.expelled, *c.expelled}
    assert whole.covers(b) and Settings.parse(whole.text()) == whole


def test_two_owners_who_sign_at_once_both_count_and_neither_thief_has_the_key(make_owner, tmp_path):
    first = make_owner("a")
    second = make_owner("b", {path.name: path.read_text() for path in (tmp_path / "a").iterdir()})
    one, other = first.expel([X]), second.expel([Y])
    assert one.number == other.number
    second.set("channel", {"to": 6})
    both = heard(tmp_path / "a", tmp_path / "b")
    assert both.settings.expelled.keys() == {X, Y} and both.settings.get("channel") == {"to": 6}
    assert both.settings.routing_key not in (None, one.routing_key, other.routing_key)

    (tmp_path / "a/state").mkdir()
    (tmp_path / "a/state/settings").write_bytes(both.data)
    assert first.expel([X]).routing_key == both.settings.routing_key
    latest = both.adding((tmp_path / "a/settings").read_bytes())
    assert (len(both.lines), len(latest.lines), latest.settings.number) == (2, 1, 4)
    assert latest.adding(both.data) is latest


def test_only_the_owners_signature_counts(make_owner, tmp_path):
    make_owner("a").expel([X])
    make_owner("b")
    known, line = heard(tmp_path / "a"), (tmp_path / "a/settings").read_bytes()
    for data, reason in {
        (tmp_path / "b/settings").read_bytes(): "not signed",
        line.replace(X.encode(), Y.encode()): "not signed",
        line * (MAX_LINES + 1): "too large",
    }.items():
        with pytest.raises(ValueError, match=reason):
            known.adding(data)


def test_a_certificate_fits_only_its_own_key_and_owner(make_owner):
    owner = make_owner("a")
    ours, theirs = owner.issue(BARN, "barn"), make_owner("b").issue(BARN)
    member = ours.check()
    assert member[1:] == ("barn", BARN) and owner.settings().holder(BARN[1]) == member
    for mixed in (replace(ours, key=theirs.key), replace(ours, owner=theirs.owner)):
        with pytest.raises(ValueError, match="do not fit"):
            mixed.check()


def test_a_replacement_holds_the_address_of_an_expelled_node(make_owner):
    owner = make_owner("a")
    old, new = owner.issue(BARN).check(), owner.issue(BARN).check()
    assert owner.expel([old.identity]).holder(BARN[0]) == new


@pytest.mark.parametrize("year", [1990, 2090])
def test_dates_play_no_part(make_owner, tmp_path, year):
    make_owner("a")
    folder = tmp_path / "a"
    (folder / "ca.conf").write_text(
        "[ca]\ndefault_ca=ca\ndatabase=index\nserial=serial\nnew_certs_dir=.\npolicy=policy\n"
        "default_md=default\n[policy]\ncommonName=supplied\n"
    )
    script = f"""touch index; echo {X} >serial; openssl req -new -key node.key -subj /CN=m >request
    openssl ca -batch -config ca.conf -cert owner.crt -keyfile owner.key -in request \
        -startdate {year}0101000000Z -enddate {year}0102000000Z -out node.crt
    ! openssl verify -CAfile owner.crt node.crt"""
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True, capture_output=True)
    assert Credentials.read(folder).check().identity == X


def test_a_backup_restores_only_in_its_own_mesh_even_after_notepad(make_owner, tmp_path):
    owner, folder = make_owner("a"), tmp_path / "a"
    backup, key = owner.backup(), read_pem(folder / "owner.key", "PRIVATE KEY")
    owner.give_up()
    with pytest.raises(ValueError, match="does not hold the owner's key"):
        owners.Owner(folder, folder)
    for wrong, reason in {make_owner("b").backup(): "not the key", "": "no private key"}.items():
        with pytest.raises(ValueError, match=reason):
            owners.restore(folder, folder, wrong.encode())
    owners.restore(folder, folder, backup.replace("\n", "\r\n").encode("utf-16"))
    assert read_pem(folder / "owner.key", "PRIVATE KEY") == key
    assert (folder / "owner.key").stat().st_mode & 0o777 == 0o600


def test_a_full_mesh_can_still_expel(make_owner, monkeypatch):
    monkeypatch.setattr(owners, "MAX_MEMBERS", 1)
    owner = make_owner("a")
    with pytest.raises(ValueError, match="at most 1 invitations"):
        owner.issue(BARN)
    assert X in owner.expel([X]).expelled


def test_a_missing_openssl_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    with pytest.raises(OpensslError, match="apt install openssl"):
        owners.found_mesh(BARN, None)


def visits(spreading, neighbors, others, seconds):
    chosen = (spreading.choose(b"new", neighbors, others, at / 2) for at in range(2 * seconds))
    return [hop for hop in chosen if hop]


def test_a_neighbour_that_has_the_news_is_left_alone_and_others_are_tried_ever_more_rarely():
    spreading, (told, deaf, *strangers) = (
        Spreading(random.Random(1)),
        [NextHop("wlan0", number) for number in range(1, 60)],
    )
    spreading.heard(told, b"new")
    assert visits(spreading, [told, deaf], [], 3600) == [deaf] * 14
    crowded = visits(Spreading(random.Random(1)), [deaf], strangers, 600)
    assert crowded[0] == deaf and len(crowded) <= 8 + 600 / 5


async def test_a_daemon_that_cannot_check_its_settings_admits_nobody(
    make_owner, tmp_path, monkeypatch
):
    make_owner("a").expel([X])
    (tmp_path / "a/settings").rename(tmp_path / "settings")
    config = SimpleNamespace(identity_dir=tmp_path / "a", state_dir=tmp_path)
    members = Membership(SimpleNamespace(config=config), None)
    with monkeypatch.context() as patch, pytest.raises(TaskError, match="openssl"):
        patch.setenv("PATH", "/nonexistent")
        await members._load()
    assert not members.ready.is_set()
    (tmp_path / "a/settings").write_text("damaged")
    await members._load()
    assert members.ready.is_set() and X in members.settings.expelled
