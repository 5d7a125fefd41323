"""Side-by-side timing."""

import time

from ._inputs import QUICK

_ROUNDS = 1 if QUICK else 5
_ROUND_SECONDS = 0 if QUICK else 0.2


def best_times(*calls):
    """Each call's best warm time, over rounds in which the calls take turns."""
    best = [float("inf")] * len(calls)
    for call in calls:
        call()
    for _ in range(_ROUNDS):
        for index, call in enumerate(calls):
            time.sleep(_ROUND_SECONDS)  # the last call's idle threads stop spinning
            spent = 0.0
            while not spent or spent < _ROUND_SECONDS:
                began = time.perf_counter()
                call()
                seconds = time.perf_counter() - began
                best[index], spent = min(best[index], seconds), spent + seconds
    return best
