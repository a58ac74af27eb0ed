"""The manual's simulator runs. To refresh them: python -m tests.docs.simulations [PAGE...]

A run is a console block that starts with `$ dsdvctl sim`. It finds its page's first JSON block in
the file mesh.json, and a plot that it draws belongs in docs/images.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.docs import moving_node

DOCS = Path(__file__).parents[2] / "docs"
PAGES = sorted(DOCS.glob("*.md"))
RUN = re.compile(
    r"^```console\n\$ (?P<command>dsdvctl sim (?:[^\n]*\\\n)*[^\n]*)\n(?P<output>.*?)^```$",
    re.M | re.S,
)


def output_of(run, folder):
    if mesh := re.search(r"^```json\n(.*?)^```$", run.string, re.M | re.S):
        (folder / "mesh.json").write_text(mesh[1])
    return subprocess.check_output(
        ["bash", "-o", "pipefail", "-c", run["command"]],
        cwd=folder,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"},
        text=True,
    )


def rerun(folder, run):
    return f"```console\n$ {run['command']}\n{output_of(run, folder)}```"


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(RUN.sub(partial(rerun, Path(folder)), page.read_text()))
        for plot in Path(folder).glob("*.png"):
            shutil.copy(plot, DOCS / "images")


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        refresh(page)
    moving_node.FIGURE.write_text(moving_node.draw())
