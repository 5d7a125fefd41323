"""The one table of cases: every public function, with the same input for its twin."""

import re
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

import fastbms as fb

from . import _clusters as clusters
from . import _families as families
from . import _planning as planning
from ._inputs import (
    QUICK,
    VOXELS,
    alpha,
    bold,
    counts,
    design,
    evidence,
    normal,
    regions,
    slow_plus_white,
    subsets,
)
from ._releases import FIRST, FOURTH, SECOND, THIRD, is_available, require
from ._timing import best_times
from ._versions import for_each_case


class Case(NamedTuple):
    """``make(size)`` gives the arguments. A slow twin gets only ``twin_size`` of them.

    The ``unlike`` fields of a twin hold other random numbers, and are not compared. ``first_step``
    turns the arguments into those of one side, with that side's library.
    """

    make: Callable
    size: int = VOXELS
    twin_size: int = VOXELS
    since: tuple = FIRST
    unlike: tuple = ()
    first_step: Callable | None = None


def given(*arguments, **options):
    return arguments, options


def _regression(**options):
    return Case(lambda v: given(bold(v), design(), **options), twin_size=5000)


def _family(make_noise):
    def make(v):
        family = families.family(families.learning_rates(4 if QUICK else 32))
        return given(bold(v), family, folds=4, nuisance=design(8), cov=make_noise(v))

    return Case(make, twin_size=500, since=FOURTH)


def _multivariate(**options):
    return Case(lambda v: given(bold(60), design(), **options), 1, 1)


def _model_space(*arguments):
    return Case(lambda v: given(3 * normal(64, v), *arguments))


def _series(n, v, count):
    return [normal(n, v, seed=seed) for seed in range(count)]


_SCANS = 96 if QUICK else 800
_GAMMA = partial(fb.NormalGamma, np.zeros(16), 0.01, 2, 200)
_WISHART = partial(fb.NormalWishart, np.zeros((16, 60)), 0.01, 100, 70)

# The name is the function's, then any variant after a space.
CASES = {
    "evidence": Case(
        lambda v: given(slow_plus_white(v, _SCANS), [X[:_SCANS] for X in subsets(2)]),
        twin_size=10,
        since=FOURTH,
    ),
    "compare": Case(
        clusters.for_compare, twin_size=500, since=FOURTH, first_step=clusters.subjects
    ),
    "glm.cv_lme": _regression(folds=4),
    "glm.cv_accuracy_complexity": _regression(folds=4),
    "glm.cv_lme own noise": Case(
        lambda v: given(bold(v), design(), folds=4, cov=fb.AR1(np.arange(v) % 25 / 40)),
        twin_size=20,
        since=SECOND,
    ),
    "glm.estimate_ar1": _regression(folds=4)._replace(since=SECOND),
    "glm.cv_lme own arma": Case(
        lambda v: given(bold(v), design(), folds=4, cov=fb.ARMA11(np.arange(v) % 17 / 20, 0.9)),
        twin_size=20,
        since=THIRD,
    ),
    "glm.cv_family": _family(lambda v: None),
    "glm.cv_family own arma": _family(lambda v: fb.ARMA11(np.arange(v) % 4 / 5, 0.9)),
    "glm.estimate_arma11": _regression(folds=4)._replace(since=THIRD),
    "glm.mle": _regression(),
    "glm.posterior": _regression(),
    "glm.lme": Case(lambda v: given(bold(v), design(), _GAMMA()), twin_size=5000),
    "glm.unit_information_prior": _regression(),
    "glm.flat_evidence": _regression(),
    "glm.information_criteria": _regression(),
    "mglm.cv_lme": Case(
        lambda r: given(bold(10 * r + 30), design(), folds=4, regions=regions(r, 10 * r + 30)),
        5000,
        250,
    ),
    "mglm.mle": _multivariate(),
    "mglm.posterior": _multivariate(),
    "mglm.lme": Case(lambda _: given(bold(60), design(), _WISHART()), 1, 1),
    "poisson.cv_lme": Case(lambda v: given(counts(v), folds=4)),
    "poisson.mle": Case(lambda v: given(counts(v))),
    "poisson.posterior": Case(lambda v: given(counts(v))),
    "poisson.lme": Case(lambda v: given(counts(v), fb.Gamma(2, 1))),
    "models.log_bayes_factor": _model_space(0, 1),
    "models.bayes_factor": _model_space(0, 1),
    "models.posterior_probabilities": _model_space(),
    "models.log_family_evidence": _model_space(np.arange(64) // 8),
    "models.average": Case(lambda v: given(*_series(64, v, 2))),
    "group.ffx": Case(lambda v: given(evidence(v, 9))),
    "group.rfx": Case(lambda v: given(evidence(v)), twin_size=100),
    "group.rfx gibbs": Case(
        lambda v: given(evidence(v), method="gibbs", rng=0, samples=10_000), 64, 64
    ),
    "group.rfx exact": Case(
        lambda v: given(evidence(v), method="exact"), twin_size=100, since=SECOND
    ),
    "group.rfx ep": Case(lambda v: given(evidence(v, 9), method="ep"), twin_size=100, since=SECOND),
    "group.between_groups": Case(
        lambda v: given(evidence(v), np.arange(22) % 2), twin_size=100, since=SECOND
    ),
    "group.between_conditions": Case(
        lambda v: given(evidence(v, 6).reshape(22, 2, 3, v)), twin_size=100, since=SECOND
    ),
    "group.cluster_test": Case(
        lambda v: clusters.arguments(v, 3, baseline=True, permutations=200),
        twin_size=5000,
        since=THIRD,
    ),
    "group.covariate_test": Case(
        lambda v: clusters.with_covariate(v, 3, permutations=200), twin_size=5000, since=THIRD
    ),
    "group.covariate_test adjusted": Case(
        lambda v: clusters.adjusted(*clusters.with_covariate(v, 3, permutations=200)),
        twin_size=5000,
        since=FOURTH,
    ),
    "group.effect_test": Case(clusters.for_effect_test, twin_size=5000, since=FOURTH),
    "group.effect_test adjusted": Case(
        lambda v: clusters.adjusted(*clusters.for_effect_test(v, covariate=normal(22, seed=1))),
        twin_size=5000,
        since=FOURTH,
    ),
    "planning.recovery": Case(
        lambda s: given(planning.designs(4), folds=4, simulations=s), 2000, 200, THIRD, ("lme",)
    ),
    "planning.power": Case(lambda s: given(50, 4, simulations=10 * s), 6000, 20, THIRD),
    "planning.sample_size": Case(
        lambda s: given(3, frequencies=[0.7, 0.2, 0.1], simulations=100 * s), 600, 600, THIRD
    ),
    "dirichlet.exceedance": Case(lambda v: given(alpha(v)), twin_size=100),
    "dirichlet.exceedance_by_sampling": Case(
        lambda v: given(alpha(v), samples=10**5, rng=0), 50, 50
    ),
    "dirichlet.posterior": Case(lambda v: given(alpha(v, 9))),
    "dirichlet.agglomerate": Case(lambda v: given(alpha(v, 9), np.arange(9) // 3)),
    "dirichlet.mean": Case(lambda v: given(alpha(v, 9))),
    "dirichlet.mode": Case(lambda v: given(alpha(v, 9))),
    "ttest.one_sample": Case(lambda v: given(normal(22, v))),
    "ttest.one_sample jzs": Case(lambda v: given(normal(22, v) + 0.3, prior="jzs"), twin_size=100),
    "ttest.one_sample greater": Case(
        lambda v: given(normal(22, v), alternative="greater"), since=SECOND
    ),
    "ttest.paired": Case(lambda v: given(*_series(22, v, 2))),
    "ttest.two_sample": Case(lambda v: given(*_series(22, v, 2), prior=fb.ttest.TPrior())),
    "ar.select_order": Case(lambda v: given(normal(500, v), 10), twin_size=500),
    "correlation.change": Case(lambda v: given(*_series(200, v, 4))),
    "correlation.change_matrix": Case(lambda r: given(*_series(1200, r, 2)), 400, 400),
}
CASES = {
    name: case._replace(size=min(case.size, VOXELS), twin_size=min(case.twin_size, VOXELS))
    for name, case in CASES.items()
}


def call_of(name, side, size=None):
    """The case as a call without arguments; ``side`` is "fast" or "twin"."""
    case, fast = CASES[name], side == "fast"
    arguments, options = case.make(size or (case.size if fast else case.twin_size))
    library = fb if fast else fb.reference
    if case.first_step:
        arguments = [case.first_step(library, *arguments)]
    return partial(attrgetter(name.split()[0])(library), *arguments, **options)


def twin_times(name):
    """The seconds of the case and of its twin, scaled to the same size."""
    fast, twin = best_times(call_of(name, "fast"), call_of(name, "twin"))
    return fast, twin * CASES[name].size / CASES[name].twin_size


def worst_error(name):
    """The largest difference from the twin, relative to the value where that exceeds 1."""
    size = min(CASES[name].twin_size, 100)
    fast, twin = call_of(name, "fast", size)(), call_of(name, "twin", size)()
    pairs = [(fast, twin)]
    if hasattr(twin, "__dict__"):
        pairs = [
            (getattr(fast, key), value)
            for key, value in vars(twin).items()
            if not callable(value) and key not in CASES[name].unlike
        ]
    pairs = [[list(of.values()) if isinstance(of, dict) else of for of in pair] for pair in pairs]
    worst = 0.0
    for ours, theirs in (np.array(pair, float) for pair in pairs):
        error = np.abs(ours - theirs) / np.maximum(1, np.abs(theirs))
        worst = np.maximum(worst, np.where(np.isnan(ours) & np.isnan(theirs), 0, error).max())
    return float(worst)


def _cases_of(topic):
    return [name for name in CASES if re.match(rf"{topic}\b", name)]


def _benchmark(name):
    topic = re.match(r"\w+", name)[0]

    class Function:
        def setup_cache(self):
            """Compile in a process of its own, so that no peak of memory is the compiler's."""
            for case in _cases_of(topic):
                if is_available(CASES[case].since):
                    call_of(case, "fast")()

        setup_cache.__module__ = f"{__package__}.{topic}"  # asv runs it once for each module

        def setup(self, side="fast"):
            require(CASES[name].since)
            self.call = call_of(name, side)
            self.call()

        def time_call(self, side):
            self.call()

        def peakmem_call(self, side):
            self.call()

        def track_speedup(self):
            fast, twin = twin_times(name)
            return twin / fast

        def track_worst_error(self):
            return worst_error(name)

        time_call.params = peakmem_call.params = (("fast", "twin"),)
        time_call.param_names = peakmem_call.param_names = ("side",)
        track_speedup.unit = "times faster"
        track_worst_error.unit = "error"

    return Function


def topic_benchmarks(module):
    """An asv class for each case of the topic that the module is named for."""
    return for_each_case(_benchmark, CASES, module, _cases_of(module.rpartition(".")[2]))
