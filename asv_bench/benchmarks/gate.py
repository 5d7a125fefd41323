"""The main jobs, which ``python -m asv_bench.gate`` guards. Each takes well under a second."""

from functools import partial

import fastbms as fb

from . import _clusters as clusters
from ._inputs import QUICK, VOXELS, bold, design, evidence, slow_plus_white, subsets
from ._releases import FIRST, FOURTH, SECOND, THIRD, require
from ._versions import for_each_case

_PART = VOXELS if QUICK else VOXELS // 4


def _own_noise():
    Y, X = slow_plus_white(_PART), design()
    return lambda: fb.glm.cv_lme(Y, X, folds=4, cov=fb.glm.estimate_arma11(Y, X, folds=4))


def _clusters():
    arguments, options = clusters.arguments(_PART, 3, baseline=True, permutations=200)
    return partial(fb.group.cluster_test, *arguments, **options)


def _compare():
    arguments, options = clusters.for_compare(_PART)
    return partial(fb.compare, clusters.subjects(fb, *arguments), **options)


# The first release that has the job, and a function that makes its call.
JOBS = {
    "cv_lme": (FIRST, lambda: partial(fb.glm.cv_lme, bold(VOXELS), design(), folds=4)),
    "cv_lme, 64 designs": (FIRST, lambda: partial(fb.glm.cv_lme, bold(_PART), subsets(6), folds=4)),
    "cv_lme, own noise": (THIRD, _own_noise),
    "evidence, 4 designs": (
        FOURTH,
        lambda: partial(fb.evidence, slow_plus_white(_PART), subsets(2)),
    ),
    "rfx, variational": (FIRST, lambda: partial(fb.group.rfx, evidence(VOXELS))),
    "rfx, exact": (SECOND, lambda: partial(fb.group.rfx, evidence(VOXELS), method="exact")),
    "cluster_test": (THIRD, _clusters),
    "compare": (FOURTH, _compare),
}


def _benchmark(name):
    class Job:
        def setup(self):
            since, make = JOBS[name]
            require(since)
            self.call = make()
            self.call()

        def time_call(self):
            self.call()

    return Job


BENCHMARKS = for_each_case(_benchmark, JOBS, __name__)
globals().update(BENCHMARKS)
