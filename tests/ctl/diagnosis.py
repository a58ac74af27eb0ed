"""Running the doctor inside a lab node."""

import json

from dsdvd.lab.waiting import wait_for
from tests.ctl.served import DSDVCTL

POWERLESS = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", "--ambient-caps=-all")


def faults(node, *arguments, prefix=()):
    """The first finding of each check that is not well, by the check's name."""
    config = node.directory / "doctor.toml"  # Never the config of the machine that runs the test.
    if not config.exists():
        config.write_text('interfaces = ["wlan0"]')
    command = [DSDVCTL, "--socket", node.directory / "dsdvd.sock", "doctor", "--config", config]
    result = node.run(*prefix, *command, "--json", *arguments, check=False)
    assert result.stderr == ""
    found = [
        finding
        for finding in json.loads(result.stdout)["findings"]
        if finding["level"] not in ("ok", "note")
    ]
    assert all(finding["cure"] for finding in found)
    assert result.returncode == any(finding["level"] == "problem" for finding in found)
    return {finding["check"]: finding for finding in reversed(found)}


def wait_fault(node, check, words, *arguments):
    def found():
        return words in faults(node, *arguments).get(check, {}).get("message", "")

    wait_for(found, f"the doctor to say {check}: {words}")
