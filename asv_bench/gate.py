"""Fail if a main job has become slower: ``python -m asv_bench.gate BASE [COMMIT]``.

It times the benchmarks of ``benchmarks/gate.py``. ``asv continuous`` would time one commit minutes
after the other, and a shared machine's speed drifts by more than a regression in that time. Here
both commits run in live processes that take turns several times a second.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from statistics import median

from .benchmarks._inputs import QUICK
from .benchmarks.gate import BENCHMARKS
from .commits import ROOT, unpacked

# The status with which ``git bisect run`` skips a commit.
_CANNOT_TELL = 125
# A process can be lucky in where its memory lies, so each job is timed in several pairs of them.
# A job that looks slower, or nearly so, gets the further pairs.
_PAIRS, _MOST_PAIRS = (1, 1) if QUICK else (3, 7)
_TURNS = 5
_TURN_SECONDS = 0 if QUICK else 0.08
# The other process's idle threads stop spinning in this time.
_PAUSE_SECONDS = 0 if QUICK else 0.03


def serve():
    """For each job that a line of the input names, print its best time in one turn."""
    current, benchmark = None, None
    for name in map(str.strip, sys.stdin):
        if name != current:
            current, benchmark = name, BENCHMARKS[name]()
            try:
                benchmark.setup()
            except NotImplementedError:  # this commit lacks the job
                benchmark = None
        time.sleep(_PAUSE_SECONDS)
        seconds = []
        while benchmark and (not seconds or sum(seconds) < _TURN_SECONDS):
            began = time.perf_counter()
            benchmark.time_call()
            seconds.append(time.perf_counter() - began)
        print(min(seconds, default=0), flush=True)


def _start(folder):
    command = [sys.executable, "-c", "from asv_bench.gate import serve; serve()"]
    # BLAS's idle threads would spin through the other process's turn.
    environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_THREAD_TIMEOUT": "20"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes)


def _turn(processes, name):
    """Have the processes time a job at once, and return their seconds."""
    for process in processes:
        print(name, file=process.stdin, flush=True)
    answers = [process.stdout.readline() for process in processes]
    if not all(answers):
        raise ValueError(f"the job {name} failed; its error is above")
    return [float(answer) for answer in answers]


def time_in_turns(folders, names):
    """Return each job's seconds under both commits, and their ratio, from one pair of processes."""
    found = {}
    with ExitStack() as stack:
        old, new = (stack.enter_context(_start(folder)) for folder in folders)
        for name in names:
            if not all(_turn([old, new], name)):  # this prepares the job, and may compile it
                continue
            before, after = [], []
            for turn in range(_TURNS):
                order = [(old, before), (new, after)]
                for process, seconds in order[::-1] if turn % 2 else order:
                    seconds += _turn([process], name)
            ratio = median(one / other for one, other in zip(after, before, strict=True))
            found[name] = min(before), min(after), ratio
    return found


def measure(folders, names, factor):
    """Return the medians over several pairs of processes, for the jobs that both commits have."""
    pairs = {}
    for pair in range(_MOST_PAIRS):
        for name, figures in time_in_turns(folders, names).items():
            pairs.setdefault(name, []).append(figures)
        medians = {name: list(map(median, zip(*pairs[name], strict=True))) for name in pairs}
        names = [name for name in pairs if pair + 1 < _PAIRS or medians[name][2] > factor**0.5]
        if not names:
            break
    return medians


def main():
    parser = argparse.ArgumentParser(prog="python -m asv_bench.gate", description=__doc__)
    parser.add_argument("base", help="the commit to compare with")
    parser.add_argument("commit", nargs="?", help="the one to judge; by default the working tree")
    parser.add_argument("--only", default="", help="a regular expression for the jobs' names")
    parser.add_argument("--factor", type=float, default=1.15, help="the slowest ratio that passes")
    options = parser.parse_args()
    try:
        if not options.factor > 1:
            raise ValueError(f"--factor must be above 1; got {options.factor}")
        names = [name for name in BENCHMARKS if re.search(options.only, name)]
        if not names:
            raise ValueError(f"--only matches none of the jobs: {', '.join(BENCHMARKS)}")
        folders = unpacked(options.base), unpacked(options.commit) if options.commit else ROOT
        print("Timing both in turns. A commit's first run also compiles it.", file=sys.stderr)
        medians = measure(folders, names, options.factor)
        if not medians:
            raise ValueError("the commits have none of these jobs in common")
    except (ValueError, re.error) as error:
        parser.exit(_CANNOT_TELL, f"{parser.prog}: error: {error}\n")
    print(f"| job | {options.base} | {options.commit or 'now'} | ratio | |\n" + "|---" * 5 + "|")
    slower = [name for name, (_, _, ratio) in medians.items() if ratio > options.factor]
    for name in names:
        if name in medians:
            before, after, ratio = medians[name]
            verdict = "**slower**" if name in slower else "passes"
            times = f"{before * 1e3:.3g} ms | {after * 1e3:.3g} ms"
            print(f"| {name} | {times} | {ratio:.2f} | {verdict} |")
        else:
            print(f"| {name} | | | | not in both commits |")
    return 1 if slower else 0


if __name__ == "__main__":
    sys.exit(main())
