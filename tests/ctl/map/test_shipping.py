"""The page's files reach a node, with the library's licence."""

import json
import subprocess
import sys
import sysconfig
import zipfile

from dsdvd.ctl.map.page import page
from tests.ctl.map.graphs import farm
from tests.install.packages import CHECKOUT, build_package
from tools.install import deb

LIBRARY = CHECKOUT / "dsdvd/ctl/map/cytoscape"
MAKE_PAGE = """
import json, sys
sys.path += sys.argv[1:]
from dsdvd.ctl.map.page import page
sys.stdout.buffer.write(page(json.load(sys.stdin)).encode())
"""


def page_from(*places):
    command = [sys.executable, "-ISB", "-c", MAKE_PAGE, *places]
    return subprocess.check_output(command, input=json.dumps(farm()).encode()).decode()


def test_the_library_is_as_released():
    sums = (LIBRARY / "ORIGIN").read_text().split("\n\n")[-1]
    checked = subprocess.check_output(["sha256sum", "--check"], input=sums, cwd=LIBRARY, text=True)
    assert checked == "cytoscape.min.js: OK\nLICENSE: OK\n"


def test_the_wheel_makes_the_same_page(tmp_path):
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--wheel-dir", tmp_path, CHECKOUT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert page_from(wheel, sysconfig.get_path("purelib")) == page(farm())
    assert "dsdvd/ctl/map/cytoscape/LICENSE" in zipfile.ZipFile(wheel).namelist()


def test_the_package_makes_the_same_page(tmp_path):
    subprocess.run(["dpkg-deb", "--extract", build_package(tmp_path), tmp_path], check=True)
    home, docs = tmp_path / deb.HOME, tmp_path / deb.DOCS
    assert page_from(home, home / "fallback") == page(farm())
    assert "  Cytoscape.js 3." in (docs / "copyright").read_text()
    assert "Cytoscape Consortium" in (docs / "licences/cytoscape/LICENSE").read_text()
