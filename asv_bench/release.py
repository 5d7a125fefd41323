"""Time whole processes beside an earlier commit: ``python -m asv_bench.release COMMIT``."""

import argparse
import re
import time
from functools import cache, partial

import numpy as np

from .benchmarks import _cores, _processes
from .commits import ROOT, unpacked


def _seconds(call, *arguments, **options):
    began = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - began


def _cold(code, folder):
    return _seconds(_processes.python, "-c", code, folder=folder)


@cache
def _fine_runs():
    return _processes.SubjectFiles(np.float32, _processes.GRID_OF_2_MM)


def _cvlme(folder):
    return _seconds(_fine_runs().analyse, folder)


JOBS = {
    **{f"empty cache: {name}": partial(_cold, code) for name, code in _processes.COLD_JOBS.items()},
    "fastbms cvlme, float32 at 2 mm": _cvlme,
    "fastbms study, 24 subjects on 2 cores": partial(_cores.study_seconds, 2),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m asv_bench.release", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="a regular expression for the jobs' names")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many counts")
    options = parser.parse_args()
    earlier = unpacked(options.commit)
    print(f"| job | now | {options.commit} | ratio |\n" + "|---" * 4 + "|")
    for name, measure in JOBS.items():
        if re.search(options.only, name):
            rounds = [(measure(ROOT), measure(earlier)) for _ in range(options.rounds)]
            now, before = np.min(rounds, axis=0)
            print(f"| {name} | {now:.3g} s | {before:.3g} s | {now / before:.2f} |", flush=True)


if __name__ == "__main__":
    main()
