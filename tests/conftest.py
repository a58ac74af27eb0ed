"""The `make_lab` fixture, for every test that needs real namespaces."""

import contextlib
from collections import Counter

import pytest

from dsdvd.lab import Lab, LabError, become_root

LABS = pytest.StashKey[list[Lab]]()
# Files with few tests that build and install for a minute or more.
LONG = ("tests/install/", "tests/mesh/test_packaging.py", "tests/ctl/map/test_shipping.py")
# Files with few tests that mostly wait. Last, they would leave the cores idle.
WAITING = (
    *("tests/faults/test_identity.py", "tests/history/test_mesh.py", "tests/upgrade/"),
    *("tests/mesh/test_link_speed.py", "tests/survey/test_renaming.py", "tests/gateway/"),
)
_MIDDLING = 12  # Tests in a file.


@pytest.hookimpl(tryfirst=True)
def pytest_configure():
    # Only possible before there are threads or workers. If it fails, so does each lab, with why.
    with contextlib.suppress(LabError):
        become_root()


def pytest_collection_modifyitems(config, items):
    """xdist would start with the files that have most tests, and end waiting for the long ones."""
    if hasattr(config, "workerinput"):
        sizes = Counter(item.path for item in items)
        for item in items:
            if item.nodeid.startswith(WAITING):
                sizes[item.path] = max(sizes[item.path], _MIDDLING)
        items.sort(key=lambda item: (not item.nodeid.startswith(LONG), -sizes[item.path]))


@pytest.fixture
def make_lab(request):
    """Takes the arguments of Lab. The labs end with the test."""
    labs = request.node.stash[LABS] = []

    def make(*arguments, **options):
        labs.append(Lab(*arguments, **options))
        request.addfinalizer(labs[-1].close)
        return labs[-1]

    return make


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" and report.failed:
        for lab in item.stash.get(LABS, []):
            with contextlib.suppress(LabError):  # the test may have closed it
                report.sections.append(("routes and logs", lab.report()))
    return report
