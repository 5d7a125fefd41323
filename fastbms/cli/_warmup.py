"""``fastbms warmup``: compile each group of kernels in a process of its own."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ._progress import counted

# Functions of _warmup_calls, the longest first. Kernels that share helpers share a group.
GROUPS = "linear", "selection", "multivariate", "counts", "series"
_SCRIPT = """
import gc, sys
gc.disable()
sys.path.insert(0, sys.argv[1])
from fastbms.cli import _warmup_calls
_warmup_calls.compile_group(sys.argv[2])
"""


def _compile(group: str) -> None:
    command = [sys.executable, "-P", "-c", _SCRIPT, str(Path(__file__).parents[2]), group]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"it ended with status {done.returncode}"
        raise OSError(f"compiling failed: {cause}")


def run(options: Namespace) -> None:
    began = time.perf_counter()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(getattr(options, "threads", None) or cores)
    try:
        started = [pool.submit(_compile, group) for group in GROUPS]
        for step in counted("compiling", len(started), quiet=options.quiet):
            started[step].result()
    finally:
        pool.shutdown(cancel_futures=True)
    if not options.quiet:
        print(f"All kernels are cached ({time.perf_counter() - began:.0f} s).")
