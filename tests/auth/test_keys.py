import codecs

import pytest

from dsdvd.wire.keys import MAX_FILE_SIZE, MAX_KEYS, Key, generate_key, parse_keys

ONE = bytes(range(32)).hex()
TWO = bytes(range(32, 64)).hex()
TEXT = f"# clé du toit\n\n{ONE}  # old\n\t{TWO.upper()}\n{ONE}"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_reads_the_same_however_it_was_saved(encoding, newline):
    keys = parse_keys(TEXT.replace("\n", newline).encode(encoding))
    assert [key.secret.hex() for key in keys] == [ONE, TWO]


def test_files_with_byte_order_marks_can_be_joined():
    parts = [codecs.BOM_UTF8 + f"{key}\r\n".encode() for key in (ONE, TWO)]
    assert len(parse_keys(b"".join(parts))) == 2


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no key in the file"),
        (f"# {ONE}\n", "no key in the file"),
        (f"\n{ONE[:-1]}\n", "line 2 has 63 digits"),
        (ONE + TWO, "line 1 has 128 digits"),
        (f'"{ONE}"', "line 1 .* at character 1;"),
        (f"{ONE[:20]}O{ONE[21:]}", "line 1 .* at character 21;"),
        ("\n".join(f"{n:064x}" for n in range(MAX_KEYS + 1)), "line 5: more than 4 keys"),
        (ONE + "\n" * MAX_FILE_SIZE, "not a key file"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_explained_without_being_quoted(text, complaint):
    with pytest.raises(ValueError, match=complaint) as error:
        parse_keys(text.encode())
    assert ONE[2:10] not in str(error.value)


def test_generated_keys_are_valid_and_differ():
    one, other = parse_keys(f"{generate_key()}\n{generate_key()}\n".encode())
    assert one.fingerprint != other.fingerprint


def test_showing_a_key_does_not_reveal_it():
    key = Key(b"a very secret key of 32 letters!")
    assert "secret key" not in f"{key} {key!r} {[key]}"
    assert key.fingerprint not in key.secret.hex()
