"""Installed outside the checkout, it routes."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dsdvd.topology.generate import line

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_sources(target):
    """What a commit of the work tree would hold."""
    for name in run("git", "ls-files", "-zco", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, target / name)


def wheel(source):
    run(sys.executable, "-m", "build", cwd=source)  # by way of the sdist, which checks that too
    return next(source.glob("dist/*.whl"))


def git_url(source):
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run("git", *identity, "commit", "--no-gpg-sign", "--no-verify", "-m", "Test", cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_routes(make_lab, tmp_path, package):
    source, venv = tmp_path / "source", tmp_path / "venv"
    copy_sources(source)
    run(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python"]
    run(*pip, "install", "--no-compile", package(source), cwd=tmp_path)
    shutil.rmtree(source)
    where = run(venv / "bin/python", "-c", "import dsdvd; print(dsdvd.__file__)", cwd=tmp_path)
    assert where.startswith(str(venv))

    lab = make_lab(line(3))
    a, _, c = lab.nodes
    lab.start(executable=venv / "bin/dsdvd")
    lab.wait_routed()
    assert a.ping(c, timeout=10)
    assert c.address in a.daemon.ctl("show", "routes").stdout
