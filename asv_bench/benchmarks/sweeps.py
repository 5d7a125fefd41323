import os
from functools import partial

import numpy as np

import fastbms as fb

from . import _cases, _clusters, _cores, _embedded, _inputs, _processes, _releases, _targets
from ._versions import versioned


class _Warm:
    def prepare(self, call):
        self.call = call
        call()

    def time_call(self, *_):
        self.call()


@versioned
class Threads(_Warm):
    params = (
        ["glm.cv_lme", "group.rfx", "dirichlet.exceedance"],
        [count for count in (1, 2, 4, 8, 16, 32) if count <= (os.cpu_count() or 1)],
    )
    param_names = "function", "threads"

    def setup(self, name, threads):
        self.prepare(partial(_targets.with_threads, threads, _cases.call_of(name, "fast")))


@versioned
class Sizes(_Warm):
    params = _targets.SCALED_JOBS, [1, 3, 10]
    param_names = "job", "factor"

    def setup(self, job, factor):
        self.prepare(_targets.scaled_call(job, factor))

    def track_working_memory(self, *_):
        return _targets.working_bytes(self.call)

    track_working_memory.unit = "bytes"


@versioned
class Models(_Warm):
    params = [[3, 9, 48]]  # noqa: RUF012
    param_names = ("models",)

    def setup(self, models):
        self.prepare(partial(fb.group.rfx, _inputs.evidence(_inputs.VOXELS, models)))


@versioned
class Clusters(_Warm):
    params = [["weights", 2, 4, 8, 12]]  # noqa: RUF012
    param_names = ("models",)
    timeout = 600

    def setup(self, models):
        is_weights = models == "weights"
        _releases.require(_releases.FOURTH if is_weights else _releases.THIRD)
        self.prepare(
            _clusters.weights_call() if is_weights else _clusters.call(models, baseline=True)
        )

    def track_working_memory(self, _):
        return _targets.working_bytes(self.call)

    track_working_memory.unit = "bytes"


@versioned
class FineRuns(_Warm):
    """``fastbms cvlme`` on float32 ``.nii.gz`` runs at 2 mm."""

    def setup(self):
        self.prepare(_processes.SubjectFiles(np.float32, _processes.GRID_OF_2_MM).analyse)


@versioned
class Smoothing(_Warm):
    """200 scans of 64 x 64 x 40 within a ball, by two voxels."""

    params = [["fast", "twin"]]  # noqa: RUF012
    param_names = ("route",)

    def setup(self, route):
        _releases.require(_releases.THIRD)
        from fastbms._arrays.smoothing import smooth
        from fastbms.reference._smoothing import smooth as twin

        grid, scans = ((8, 8, 5), 4) if _inputs.QUICK else ((64, 64, 40), 200)
        ball = sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, size) for size in grid))) < 1
        series = _inputs.normal(scans, ball.sum()).astype(np.float32)
        indices, inside = np.argwhere(ball.T)[:, ::-1], np.ones(ball.sum(), bool)
        arguments = series, indices, np.full(3, 0.85), inside, np.empty_like(series)
        self.prepare(partial(smooth if route == "fast" else twin, *arguments))


@versioned
class WeakEvidence(_Warm):
    """1,000 subjects, where eq. 30 alone takes thousands of steps."""

    def setup(self):
        lme = _inputs.evidence(_inputs.VOXELS // 20, subjects=1000, spread=0.05)
        self.prepare(partial(fb.group.rfx, lme))


@versioned
class Unpaired(_Warm):
    """Public functions that have no twin."""

    params = [["glm.plan", "simulate.study", "kernels.glm_cv_lme", "glm t_test", "contrast"]]  # noqa: RUF012
    param_names = ("function",)

    def setup(self, name):
        X = _inputs.design()
        if name == "glm.plan":
            self.prepare(partial(fb.glm.plan, X, folds=4))
        elif name == "simulate.study":
            self.prepare(lambda: fb.simulate.study(voxels=_inputs.VOXELS).subject(0))
        elif name == "kernels.glm_cv_lme":
            self.prepare(
                partial(fb.kernels.glm_cv_lme, _inputs.bold(2)[:, 0], fb.glm.plan(X, folds=4))
            )
        elif name == "glm t_test":
            self.prepare(partial(fb.glm.mle(_inputs.bold(_inputs.VOXELS), X).t_test, X[0]))
        else:
            after = fb.glm.posterior(_inputs.bold(_inputs.VOXELS), X)
            self.prepare(lambda: after.contrast(X[0]).prob_greater(1000))


@versioned
class Kernels(_Warm):
    """Public kernels in a caller's own compiled loop."""

    params = [["glm_cv_lme_design", "rfx_posterior_block"]]  # noqa: RUF012
    param_names = ("kernel",)

    def setup(self, kernel):
        _releases.require(_releases.FOURTH)
        if kernel == "glm_cv_lme_design":
            self.prepare(_embedded.design_calls()[0])
        else:
            self.prepare(partial(_embedded.posterior, _inputs.evidence(_inputs.VOXELS)))


@versioned
class Study:
    """The whole command on 24 subjects, by the cores that it may use."""

    params = [[1, 2]]  # noqa: RUF012
    param_names = ("cores",)
    timeout = 1800

    def setup(self, cores):
        _releases.require(_releases.THIRD)

    def track_seconds(self, cores):
        return min(_cores.study_seconds(cores) for _ in range(_cores.ROUNDS))

    track_seconds.unit = "seconds"
