"""The helper that gives the released daemon really runs that release's code."""

import os
import subprocess

from dsdvd.topology.generate import line
from tests import released


def test_the_released_daemon_routes_on_its_own_code_alone(make_lab):
    lab = make_lab(line(2))
    program = released.executable()
    lab.start(executable=program, env={**os.environ, "PYTHONVERBOSE": "1"})
    lab.wait_routed()
    daemon = lab.nodes[0].daemon
    assert "1.0.0" in daemon.ctl("--version").stdout

    sources = [row for row in daemon.log().splitlines() if row.startswith("# code object from")]
    assert any(f"{program.parents[1]}/dsdvd/protocol/" in row for row in sources)
    assert not any(f"{released.ROOT}/dsdvd/" in row for row in sources)
    path = "dsdvd/protocol/router.py"
    original = subprocess.check_output(
        ["git", "show", f"{released.COMMITS[released.FIRST]}:{path}"], cwd=released.ROOT
    )
    assert (program.parents[1] / path).read_bytes() == original
