import shlex

import pytest

from dsdvd.ctl.main import main


@pytest.fixture
def sim(capsys):
    def sim(line):
        try:
            status = main(["sim", *shlex.split(line)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return sim
