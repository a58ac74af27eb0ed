"""The Debian package carries msgpack without its compiled part, which must behave alike."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1]
RUN = """
import sys, msgpack, pytest
assert msgpack.Packer.__module__ == "msgpack.fallback"
sys.exit(pytest.main(sys.argv[1:]))
"""


def test_the_wire_format_and_its_fuzzing_pass_without_the_extension():
    chosen = [
        TESTS / "wire/test_native.py",
        f"{TESTS}/fuzz/test_seeded.py::test_no_input_breaks[decoders]",
    ]
    done = subprocess.run(
        [sys.executable, "-c", RUN, "-q", "-p", "no:cacheprovider", *chosen],
        env=os.environ | {"MSGPACK_PUREPYTHON": "1"},
        cwd=TESTS.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
