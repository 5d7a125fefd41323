"""``fastbms warmup``: compile each group of kernels in a process of its own.

Those processes run `_warmup_calls`, and fill Numba's cache. Nothing heavy is imported here.
"""

import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# Functions of _warmup_calls, the longest first. Kernels that share helpers share a group.
_GROUPS = "linear", "selection", "multivariate", "counts", "series"
_SCRIPT = """
import gc, sys
gc.disable()
sys.path.insert(0, sys.argv[1])
from fastbms.cli import _warmup_calls
_warmup_calls.compile_group(sys.argv[2])
"""


def counted(label: str, total: int, *, quiet: bool) -> Iterator[int]:
    """Yield ``range(total)``, and report each finished step on standard error, without tqdm."""
    for step in range(total):
        yield step
        if not quiet:
            end = "\r" if sys.stderr.isatty() and step + 1 < total else "\n"
            print(f"{label} {step + 1}/{total}", end=end, file=sys.stderr, flush=True)


def _compile(group: str) -> None:
    command = [sys.executable, "-P", "-c", _SCRIPT, str(Path(__file__).parents[2]), group]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"it ended with status {done.returncode}"
        raise OSError(f"compiling failed: {cause}")


def run_warmup(options: Namespace) -> None:
    began = time.perf_counter()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(getattr(options, "threads", None) or cores)
    try:
        started = [pool.submit(_compile, group) for group in _GROUPS]
        for step in counted("compiling", len(started), quiet=options.quiet):
            started[step].result()
    finally:
        pool.shutdown(cancel_futures=True)
    if not options.quiet:
        print(f"All kernels are cached ({time.perf_counter() - began:.0f} s).")
