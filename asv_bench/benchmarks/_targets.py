"""The performance targets, each a measurement of ours beside a baseline in one run."""

import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from scipy import integrate, special

import fastbms as fb

from . import _clusters as clusters
from . import _cores as cores
from . import _embedded as embedded
from . import _families as families
from . import _planning as planning
from . import _processes as processes
from . import _study as study
from ._cases import call_of, twin_times
from ._inputs import (
    QUICK,
    VOXELS,
    alpha,
    bold,
    coloured,
    design,
    evidence,
    nine_designs,
    normal,
    slow_plus_white,
    study_designs,
    subsets,
)
from ._releases import FIRST, FOURTH, SECOND, THIRD
from ._timing import best_times

SAMPLE = 2 if QUICK else 60  # voxels on which a baseline that loops over them is timed


class Target(NamedTuple):
    """``measure()`` gives (ours, baseline). ``bound`` limits their ratio from above or,
    as a speed-up if ``faster``, from below."""

    baseline: str
    bound: float
    measure: Callable
    faster: bool = False
    unit: str = "s"
    since: tuple = FIRST

    def ratio(self, ours, baseline):
        return baseline / ours if self.faster else ours / baseline

    def is_met(self, ratio):
        return ratio >= self.bound if self.faster else ratio <= self.bound


def _against_product(function, bound, convert=np.asarray, columns=16, **options):
    def measure():
        Y, X, wide = bold(VOXELS), design(), design(columns)
        given = {name: make() for name, make in options.items()}
        return best_times(
            partial(getattr(fb.glm, function), convert(Y), X, **given), lambda: wide.T @ Y
        )

    return Target("`X.T @ Y`", bound, measure)


def _cv_lme(bound, **options):
    return _against_product("cv_lme", bound, folds=lambda: 4, **options)


def _nine_designs():
    Y, (designs, union) = bold(VOXELS), nine_designs()
    return best_times(lambda: fb.glm.cv_lme(Y, designs, folds=4), lambda: union.T @ Y)


def _subsets(optional):
    return partial(fb.glm.cv_lme, bold(VOXELS), subsets(optional), folds=4)


def _estimate_and_fit(estimator, Y, X, **options):
    noise = getattr(fb.glm, estimator)(Y, X, folds=4, **options)
    return fb.glm.cv_lme(Y, X, folds=4, cov=noise, **options)


def _own_noise(estimator="estimate_ar1", make_data=coloured):
    return partial(lambda Y: _estimate_and_fit(estimator, Y, design()), make_data(VOXELS))


def _study_noise(estimator, make_data, bound):
    def measure():
        Y, (designs, nuisance, union) = make_data(VOXELS), study_designs()
        call = partial(_estimate_and_fit, estimator, Y, designs, nuisance=nuisance)
        return best_times(call, lambda: union.T @ Y)

    return Target("`U.T @ Y`", bound, measure, since=SECOND if "ar1" in estimator else THIRD)


def _in_products(make, bound):
    def measure():
        call, X = make(), design()
        return best_times(call, lambda: X.T @ call.args[0])

    return Target("`X.T @ Y`", bound, measure)


def _against_variational(method, k, bound):
    def measure():
        call = partial(fb.group.rfx, evidence(VOXELS, k))
        return best_times(partial(call, method=method), call)

    return Target('`"vb"`', bound, measure, since=SECOND)


def _per_voxel(ours, theirs, data):
    sample = np.moveaxis(data[..., :SAMPLE], -1, 0).copy()
    with warnings.catch_warnings(action="ignore"):
        fast, slow = best_times(lambda: ours(data), lambda: [theirs(voxel) for voxel in sample])
    return fast, slow * data.shape[-1] / len(sample)


def _equation_27(shapes):
    for j, shape in enumerate(shapes):

        def integrand(x, shape=shape, others=np.delete(shapes, j)):  # noqa: B008
            density = np.exp((shape - 1) * np.log(x) - x - special.gammaln(shape))
            return special.gammainc(others, x).prod() * density

        integrate.quad(integrand, 0, shape)
        integrate.quad(integrand, shape, np.inf)


def _group_bmc(table):
    from groupBMC.groupBMC import GroupBMC

    return GroupBMC(table.T).get_result()


def _one_table():
    tables = np.moveaxis(evidence(SAMPLE), -1, 0).copy()
    with warnings.catch_warnings(action="ignore"):
        times = best_times(*(partial(_each, f, tables) for f in (fb.group.rfx, _group_bmc)))
    return [seconds / SAMPLE for seconds in times]


def _each(function, items):
    for item in items:
        function(item)


def _ar_orders():
    from statsmodels.tsa.ar_model import ar_select_order

    theirs = partial(ar_select_order, maxlag=10, trend="n")
    return _per_voxel(lambda Y: fb.ar.select_order(Y, 10), theirs, normal(500, VOXELS))


def _jzs():
    from pingouin import bayesfactor_ttest

    Y = normal(22, VOXELS) + 0.3
    # The baseline is handed its t values, and gives no p-value.
    return _per_voxel(
        lambda _: fb.ttest.one_sample(Y, prior="jzs"),
        lambda t: bayesfactor_ttest(float(t), 22),
        fb.ttest.one_sample(Y).t,
    )


def _matrix():
    call = call_of("correlation.change_matrix", "fast")
    return best_times(call, lambda: [np.corrcoef(data, rowvar=False) for data in call.args])


def _softmax():
    call = call_of("models.posterior_probabilities", "fast")
    return best_times(call, lambda: special.softmax(call.args[0], axis=0))


def _logsumexp():
    call = call_of("models.log_family_evidence", "fast")
    return best_times(call, lambda: special.logsumexp(call.args[0].reshape(8, 8, -1), axis=1))


def with_threads(threads, call):
    before = numba.get_num_threads()
    numba.set_num_threads(min(threads, before))
    try:
        return call()
    finally:
        numba.set_num_threads(before)


def _threads(name):
    call = call_of(name, "fast")
    return best_times(*(partial(with_threads, threads, call) for threads in (2, 1)))


def scaled_call(job, factor):
    """A job at ``factor`` times its usual size along one axis."""
    if job == "cvLME, voxels":
        return partial(fb.glm.cv_lme, bold(factor * VOXELS), design(), folds=4)
    if job == "cvLME, scans":
        return partial(fb.glm.cv_lme, bold(VOXELS, factor * 800), design(16, factor * 800), folds=4)
    if job == "rfx, voxels":
        return partial(fb.group.rfx, evidence(factor * VOXELS))
    return partial(fb.group.rfx, evidence(VOXELS, subjects=factor * 22))


SCALED_JOBS = "cvLME, voxels", "cvLME, scans", "rfx, voxels", "rfx, subjects"


def working_bytes(call):
    """The peak of a warm call's allocations, beyond those that it returns."""
    call()
    tracemalloc.start()
    try:
        result = call()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    del result
    return peak - kept


def _memory_share(bound, make, *arguments):
    def measure():
        call = make(*arguments)
        return working_bytes(call), call.args[0].nbytes

    return Target("`Y`", bound, measure, unit="B")


def _memory_growth(make, *arguments):
    def measure():
        return [working_bytes(make(*arguments, factor)) for factor in (10, 1)]

    return Target("usual size", 1.5, measure, unit="B")


def _by_method(method, k, factor):
    return partial(fb.group.rfx, evidence(factor * VOXELS, k), method=method)


def _start(code):
    return best_times(
        *(partial(processes.python, "-c", script) for script in (code, processes.BASE_IMPORT))
    )


def _command_time():
    files = processes.SubjectFiles()
    return best_times(files.analyse, files.load)


def _two_large_runs():
    files = processes.SubjectFiles(np.float32, (70, 80, 70), runs=2, models=2)
    return best_times(files.analyse, files.inflate)


def _command_memory():
    files = processes.SubjectFiles()
    return files.peak_bytes(), files.allowed_bytes


def _faster(baseline, bound, measure, *arguments):
    return Target(baseline, bound, partial(measure, *arguments), faster=True)


def _exceedance(k):
    return _per_voxel(fb.dirichlet.exceedance, _equation_27, alpha(VOXELS, k))


def _rfx(k):
    return _per_voxel(fb.group.rfx, _group_bmc, evidence(VOXELS, k))


def _cluster_targets():
    def more_models():
        return best_times(clusters.call(4, baseline=True), clusters.call())

    def threads():
        call = clusters.call()
        return best_times(*(partial(with_threads, count, call) for count in (2, 1)))

    def by_permutations(factor):
        return clusters.call(permutations=factor * clusters.PERMUTATIONS)

    alone = partial(with_threads, 1)
    targets = {
        "cluster_test, a permutation": _faster("nilearn", 50, clusters.permutation_times, alone),
        "cluster_test, 4 models and a baseline": Target("2 models", 10, more_models),
        "2 threads: cluster_test": _faster("1 thread", 1.7, threads),
        "memory, 10 x: cluster_test, permutations": _memory_growth(by_permutations),
    }
    return {name: target._replace(since=THIRD) for name, target in targets.items()}


def _finding_targets():
    def one_subject(*, with_weights):
        Y, (designs, nuisance, _) = slow_plus_white(VOXELS), study_designs()

        def ours():
            result = fb.evidence(Y, designs, nuisance=nuisance)
            return list(result.weights.values()) if with_weights else result

        apart = partial(_estimate_and_fit, "estimate_arma11", Y, designs, nuisance=nuisance)
        return best_times(ours, apart)

    def by_permutations(factor):
        return partial(clusters.compare_calls()[0], permutations=factor * clusters.PERMUTATIONS)

    apart = "`estimate_arma11`, then `cv_lme`"
    targets = {
        "evidence, 12 designs": Target(apart, 1.25, partial(one_subject, with_weights=False)),
        "evidence, and all weights": Target(apart, 1.25, partial(one_subject, with_weights=True)),
        "compare, 4 nested models": Target(
            "`cluster_test`", 2, lambda: best_times(*clusters.compare_calls())
        ),
        "memory, 10 x: compare, permutations": _memory_growth(by_permutations),
    }
    return {name: target._replace(since=FOURTH) for name, target in targets.items()}


def _core_targets():
    def evidence_in_products():
        Y, (designs, nuisance, union) = slow_plus_white(VOXELS), study_designs()

        def ours():
            return list(fb.evidence(Y, designs, nuisance=nuisance).weights.values())

        return best_times(ours, lambda: union.T @ Y)

    def twelve_designs():
        designs, nuisance, _ = study_designs()
        Y = slow_plus_white(VOXELS)
        return partial(_estimate_and_fit, "estimate_arma11", Y, designs, nuisance=nuisance)

    def serial(bound, make):
        def measure():
            return with_threads(1, partial(cores.serial_and_whole, make()))

        return Target("all its time", bound, measure)

    targets = {
        "evidence and weights, in products": Target("`U.T @ Y`", 3.5, evidence_in_products),
        "2 cores: fastbms study": _faster("1 core", 1.7, cores.study_on_two_cores_and_one),
        "serial: fastbms study": Target("all its time", 0.1, cores.study_serial_and_whole),
        "serial: fastbms study, with a worker's start": Target(
            "all its time", 0.1, cores.study_with_a_worker_s_start
        ),
        "memory: fastbms study, 2 jobs": Target(
            "2 subjects + evidence", 1, cores.peaks_of_two_jobs, unit="B"
        ),
        "serial: cvLME, 1,024 subsets": serial(0.04, partial(_subsets, 10)),
        "serial: own noise": serial(0.03, partial(_own_noise, "estimate_arma11", slow_plus_white)),
        "serial: own noise, 12 designs": serial(0.03, twelve_designs),
    }
    return {name: target._replace(since=FOURTH) for name, target in targets.items()}


def _family_targets():
    def in_products(bound, make):
        return Target("`members @ Y`", bound, partial(families.in_products, make))

    def growth(**options):
        return Target("200 designs", 14, partial(families.many_designs, **options))

    targets = {
        "family, 2,000 unrelated": in_products(1.5, families.unrelated),
        "family, 2,000 learning rates": in_products(0.6, families.learning_rates),
        "family, 4,096 on 456 voxels": Target("the formula in NumPy", 1, families.fields),
        "10 x: cvLME, designs": growth(own_noise=False),
        "10 x: cvLME, designs, own noise": growth(own_noise=True),
        "memory: family, 2,000 members": Target(
            "members by voxels",
            0.1,
            lambda: (working_bytes(families.usual_call()), 8 * families.MEMBERS * VOXELS),
            unit="B",
        ),
    }
    return {name: target._replace(since=FOURTH) for name, target in targets.items()}


def _embedding_targets():
    targets = {
        "kernels, compiling a caller": Target(
            "one without kernel or plan", 1.5, partial(embedded.compile_times, reads_plan=False)
        ),
        "kernels, compiling a caller, plan apart": Target(
            "one without a kernel", 1.5, partial(embedded.compile_times, reads_plan=True)
        ),
        "kernels, a design": _faster("planning anew", 150, embedded.design_times, "anew"),
        "kernels, a design, by hand": Target(
            "the normal equations", 3, partial(embedded.design_times, "by hand")
        ),
        **{
            f"kernels, the posterior of {models} models": Target(
                '`rfx(method="auto")`', 1.2, partial(embedded.posterior_times, models)
            )
            for models in (3, 9)
        },
    }
    return {name: target._replace(since=FOURTH) for name, target in targets.items()}


def _planning_targets():
    targets = {
        "power, 410 x 10": _faster("sampling in NumPy", 500, planning.power_times),
        "sample_size, 10 models": Target("that `power`", 15, planning.sample_size_times),
        "recovery, 12 designs": Target("drawing the noise", 1, planning.recovery_times),
    }
    return {name: target._replace(since=THIRD) for name, target in targets.items()}


TARGETS = {
    "cvLME": _cv_lme(0.9),
    "cvLME, float32": _cv_lme(1.5, convert=lambda Y: Y.astype(np.float32)),
    "cvLME, int16": _cv_lme(1.5, convert=lambda Y: Y.astype(np.int16)),
    "cvLME, Fortran order": _cv_lme(1.5, convert=np.asfortranarray),
    "cvLME, AR(1)": _cv_lme(1.5, cov=lambda: fb.AR1(0.3)),
    "cvLME, 6 nuisance columns": _cv_lme(1.5, columns=22, nuisance=lambda: design(6, seed=3)),
    "cvLME, 9 designs": Target("`X_union.T @ Y`", 1.6, _nine_designs),
    "cvLME, 64 subsets": _in_products(partial(_subsets, 6), 1.8),
    "cvLME, 1,024 subsets": _in_products(partial(_subsets, 10), 12),
    "estimate_ar1, then cvLME": _in_products(_own_noise, 10)._replace(since=SECOND),
    "estimate_arma11, then cvLME": _in_products(
        partial(_own_noise, "estimate_arma11", slow_plus_white), 12
    )._replace(since=THIRD),
    "estimate_ar1, then cvLME, 12 designs": _study_noise("estimate_ar1", coloured, 3),
    "estimate_arma11, then cvLME, 12 designs": _study_noise(
        "estimate_arma11", slow_plus_white, 4.5
    ),
    "kernels, glm_cv_lme_block": Target("`cv_lme`", 1.3, embedded.cv_lme_times, since=SECOND),
    "kernels, rfx_block": Target("`rfx`", 1.3, embedded.rfx_times, since=SECOND),
    "glm.mle": _against_product("mle", 2.5),
    "glm.posterior": _against_product("posterior", 2.5),
    "glm.lme": _against_product(
        "lme", 2.5, prior=lambda: fb.NormalGamma(np.zeros(16), 0.01, 2, 200)
    ),
    **{f"exceedance, k = {k}": _faster("`quad`", 1500, _exceedance, k) for k in (3, 9)},
    **{f"rfx, {k} models": _faster("groupBMC", 1200, _rfx, k) for k in (3, 9)},
    **{
        f"rfx, {method}, {k} models": _against_variational(method, k, bound)
        for method, bounds in {"exact": {2: 1, 3: 1, 4: 4, 5: 30}, "ep": {9: 1.5, 48: 1.5}}.items()
        for k, bound in bounds.items()
    },
    **_cluster_targets(),
    **_finding_targets(),
    **_core_targets(),
    **_family_targets(),
    **_planning_targets(),
    **_embedding_targets(),
    "rfx, one 22 x 3 table": _faster("groupBMC", 30, _one_table),
    "posterior probabilities": _faster("`softmax`", 5, _softmax),
    "family evidence": _faster("`logsumexp`", 5, _logsumexp),
    "Poisson cvLME": _faster("its twin", 15, twin_times, "poisson.cv_lme"),
    "MGLM cvLME, 5,000 regions": _faster("its twin", 20, twin_times, "mglm.cv_lme"),
    "AR order": _faster("statsmodels", 200, _ar_orders),
    "JZS t-test": _faster("pingouin", 200, _jzs),
    "change_matrix": Target("two `corrcoef`", 3, _matrix),
    **{
        f"2 threads: {name.split('.')[1]}": _faster("1 thread", 1.7, _threads, name)
        for name in ("glm.cv_lme", "group.rfx", "dirichlet.exceedance")
    },
    **{
        f"10 x: {job}": Target(
            "usual size", 12, lambda job=job: best_times(scaled_call(job, 10), scaled_call(job, 1))
        )
        for job in SCALED_JOBS
    },
    "memory: cvLME": _memory_share(0.1, call_of, "glm.cv_lme", "fast"),
    "memory: 1,024 subsets": _memory_share(0.1, _subsets, 10),
    "memory: estimate_ar1, then cvLME": _memory_share(0.1, _own_noise)._replace(since=SECOND),
    **{
        f"memory: {name}": _memory_share(0.5, call_of, name, "fast")
        for name in ("glm.mle", "mglm.cv_lme", "poisson.cv_lme")
    },
    **{
        f"memory, 10 x: {job}": _memory_growth(scaled_call, job)
        for job in ("cvLME, voxels", "rfx, voxels")
    },
    "memory, 10 x: exact, voxels": _memory_growth(_by_method, "exact", 4)._replace(since=SECOND),
    "memory, 10 x: ep, voxels": _memory_growth(_by_method, "ep", 9)._replace(since=SECOND),
    "import fastbms": Target("importing Numba, SciPy", 1.3, partial(_start, "import fastbms")),
    "small job, new process": Target(
        "importing Numba, SciPy", 2.5, partial(_start, processes.SMALL_JOB)
    ),
    "fastbms cvlme": Target("loading with nibabel", 2, _command_time),
    "fastbms cvlme, two large runs": Target("inflating with isal", 2.6, _two_large_runs),
    "memory: fastbms cvlme": Target("2 x mask + a run", 1, _command_memory, unit="B"),
    "fastbms study": Target("loading with nibabel", 2, study.times, since=SECOND),
    "memory: fastbms study": Target("a subject + evidence", 1, study.peaks, unit="B", since=SECOND),
    "fastbms study, 48 models": Target(
        "loading with nibabel", 4, partial(study.times, "factors"), since=THIRD
    ),
    "fastbms study, edition 2": Target("edition 1", 1.2, study.edition_times, since=FOURTH),
    "fastbms study, edition 2, 48 models": Target(
        "edition 1", 1.2, partial(study.edition_times, "factors"), since=FOURTH
    ),
    "memory: fastbms study, 48 models": Target(
        "a subject + evidence", 1, partial(study.peaks, "factors"), unit="B", since=THIRD
    ),
}
