"""`dsdvctl doctor`: prints the findings as they come."""

import argparse
import sys
from collections import Counter
from dataclasses import asdict

from dsdvd.client.control import VERSION, Client
from dsdvd.client.wording import count
from dsdvd.ctl.text import COLOR_OF, clean, paint, print_json, say
from dsdvd.doctor.examination import Examination
from dsdvd.doctor.findings import AND, Finding


def run(client: Client, args: argparse.Namespace) -> int:
    findings: list[Finding] = []
    for finding in Examination(client, args).findings():
        if finding in findings:
            continue
        if not args.json:
            if not findings or finding.interface != findings[-1].interface:
                say(finding.interface or "This node", "bold")
            _print(finding)
        findings.append(finding)
    levels = Counter(finding.level for finding in findings)
    if args.json:
        print_json({"version": VERSION, "findings": [asdict(finding) for finding in findings]})
    else:
        unmade = f", {count(levels['unknown'], 'check')} not made" if levels["unknown"] else ""
        say()
        say(f"{count(levels['problem'], 'problem')}, {count(levels['warning'], 'warning')}{unmade}")
    return 1 if levels["problem"] else 0


def _print(finding: Finding) -> None:
    level = paint(f"{finding.level:7}", COLOR_OF.get(finding.level))
    print(f"  {level}  {finding.check}: {clean(finding.message)}")
    if finding.cure:
        # A shell reads on after a line that ends with &&.
        *steps, last = finding.cure.split(AND)
        for at, line in enumerate([*(step + AND.rstrip() for step in steps), last]):
            say(f"{'' if at else 'cure:':>16} {line}")
    sys.stdout.flush()
