"""Measurements, and the JSON file that keeps them."""

import json
import os
import platform
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dsdvd.files import replace_file
from dsdvd.lab.namespaces import LabError

_VERSION = 1


def describe_machine() -> str:
    models = re.findall(r"^[Mm]odel(?: name)?\s*: (\D.*)", Path("/proc/cpuinfo").read_text(), re.M)
    return (
        f"{os.cpu_count()} {platform.machine()} cores ({models[-1] if models else 'unnamed'}), "
        f"Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}"
    )


@dataclass(frozen=True, slots=True)
class Result:
    scenario: str
    contender: str
    seed: int
    values: dict[str, float]
    error: str | None
    busy: float  # the share of the whole machine's CPU that was in use meanwhile
    date: str
    machine: str = field(default_factory=describe_machine)
    void: bool = False  # the lab fell short, as `error` says; there are no values
    repeated: bool = False  # the first attempt was void


class Results:
    """A later result replaces an earlier one of the same scenario, contender and seed."""

    def __init__(self) -> None:
        self._results: dict[tuple[str, str, int], Result] = {}

    def add(self, result: Result) -> None:
        self._results[result.scenario, result.contender, result.seed] = result

    def all(self) -> list[Result]:
        return list(self._results.values())

    def of(self, scenario: str, contender: str) -> list[Result]:
        return [r for r in self.all() if (r.scenario, r.contender) == (scenario, contender)]

    def load(self, path: Path) -> None:
        try:
            document = json.loads(path.read_bytes())
            if document["version"] != _VERSION:
                raise ValueError(f"version {document['version']!r} is not {_VERSION}")
            for row in document["results"]:
                row["values"] = {key: float(value) for key, value in row["values"].items()}
                self.add(Result(**row))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise LabError(f"{path} is not a results file of scripts/bench ({error})") from None

    def save(self, path: Path) -> None:
        rows = ",\n".join(json.dumps(asdict(result)) for result in self.all())
        replace_file(path, f'{{"version": {_VERSION}, "results": [\n{rows}\n]}}\n'.encode())
