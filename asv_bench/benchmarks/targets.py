"""Each job of ``python -m asv_bench``, beside its baseline."""

from ._releases import require
from ._targets import TARGETS
from ._versions import for_each_case


def _benchmark(name):
    target = TARGETS[name]

    class Ratio:
        timeout = 1800  # a study of 24 subjects is simulated first

        def setup(self):
            require(target.since)

        def ratio(self):
            return target.ratio(*target.measure())

        ratio.unit = "times faster" if target.faster else "of the baseline"

    setattr(Ratio, "track_speedup" if target.faster else "track_cost", Ratio.ratio)
    return Ratio


globals().update(for_each_case(_benchmark, TARGETS, __name__))
