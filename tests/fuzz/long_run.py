"""Coverage-guided fuzzing with atheris. Inputs and findings are kept in build/fuzz."""

import argparse
import sys
from multiprocessing import get_context
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["dsdvd", "tomllib"]):
    from tests.fuzz.corpus import TARGETS

OUTPUT = Path(__file__).parents[2] / "build" / "fuzz"


def fuzz(name, seconds):
    target, make_seeds, _ = TARGETS[name]
    corpus = OUTPUT / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(make_seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", "-timeout=60", "-max_len=8192", "-verbosity=0"]
    flags += ["-print_final_stats=1", f"-artifact_prefix={corpus}-"]
    atheris.Setup([name, *flags, str(corpus)], target)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="scripts/fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"{', '.join(TARGETS)}; all by default")
    parser.add_argument("--seconds", type=int, default=80, help="per target (default 80)")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run one saved input")
    options = parser.parse_args()
    if not set(options.targets) <= set(TARGETS):
        parser.error(f"the targets are {', '.join(TARGETS)}")
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more")
    failed = []
    for name in options.targets or TARGETS:
        print(f"== {name}", flush=True)
        if options.replay:
            TARGETS[name][0](options.replay.read_bytes())
            continue
        # libFuzzer ends its process when it is done.
        process = get_context("fork").Process(target=fuzz, args=(name, options.seconds))
        process.start()
        process.join()
        if process.exitcode:
            failed.append(name)
    if failed:
        sys.exit(f"faults in {', '.join(failed)}; the inputs are in {OUTPUT}")
    print("no faults found")


if __name__ == "__main__":
    main()
