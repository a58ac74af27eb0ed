import re
import subprocess

from tests.install.packages import CHECKOUT


def test_the_unit_is_well_sandboxed():
    command = ["systemd-analyze", "security", "--offline=true", CHECKOUT / "systemd/dsdvd.service"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"Overall exposure level.*: ([\d.]+)", report)[1]) <= 2.5
