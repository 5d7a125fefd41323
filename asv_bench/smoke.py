"""Run each asv benchmark once at a small size, in one process: ``python -m asv_bench.smoke``.

``asv run --quick`` does the same with a new process for each, which takes far longer.
"""

import itertools
import math
import os
import subprocess
import sys
from pathlib import Path

from asv_runner.discovery import disc_benchmarks


def main():
    os.environ["FASTBMS_BENCH_QUICK"] = "1"
    sys.path.insert(0, str(Path(__file__).parent))
    count = 0
    for benchmark in disc_benchmarks(str(Path(__file__).parent / "benchmarks")):
        owner = getattr(benchmark.func, "__self__", None)
        for parameters in itertools.product(*benchmark._params):
            if hasattr(owner, "setup"):
                owner.setup(*parameters)
            result = benchmark.func(*parameters)
            if ".timeraw_" in benchmark.name:
                subprocess.run([sys.executable, "-c", result], check=True)
            if ".track_" in benchmark.name and not math.isfinite(result):
                sys.exit(f"{benchmark.name}{parameters} gave {result}")
            count += 1
    print(f"ran {count} benchmarks")
    return 0 if count else 1


if __name__ == "__main__":
    sys.exit(main())
