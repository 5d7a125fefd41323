"""A call neither depends on the process's settings nor changes them."""

import inspect
import json
import warnings

import numpy as np
import pytest

import fastbms as fb
from fastbms._arrays.process import isolated

from ..cases import CALLS, data, numbers
from ..support import python

LONG = np.random.default_rng(0).normal(size=(800, 5))
# In each of these something underflows, which does no harm.
UNDERFLOWING = {
    "ar1": lambda: fb.glm.estimate_ar1(LONG, np.ones(800)).rho,
    "arma": lambda: fb.glm.estimate_arma11(LONG, np.ones(800)).phi,
    "evidence": lambda: fb.evidence(LONG, [np.arange(800)]).weights[0][0],
    "tiny column": lambda: fb.glm.cv_lme(LONG, np.exp(-np.arange(800.0) % 400)),
    "bayes factor": lambda: fb.models.bayes_factor([0, 2000], 0, 1),
    "drop-in": lambda: fb.cvBMS.MS(np.array([[0.0], [2000.0]])).BF(),
    "a result's method": lambda: fb.glm.posterior(LONG, np.ones(800)).contrast([1]).pdf(30),
}


@pytest.mark.parametrize("name", [*UNDERFLOWING, *CALLS])
def test_results_are_the_same_under_any_error_state(name):
    call = UNDERFLOWING.get(name) or (lambda: numbers(CALLS[name](data(3))))
    with warnings.catch_warnings(action="ignore", category=fb.VoxelWarning):
        usual = call()
        with np.errstate(all="raise"):
            found = call()
            assert set(np.geterr().values()) == {"raise"}
    np.testing.assert_array_equal(found, usual)


@pytest.mark.parametrize("topic", sorted({*fb._TOPICS, "neuro", "plot"} - {"kernels", "reference"}))
def test_every_public_function_is_isolated(topic):
    module = getattr(fb, topic)
    members = [getattr(module, name) for name in module.__all__] + [fb.evidence, fb.compare]
    for function in filter(inspect.isfunction, members):
        assert function.__code__ is isolated(print).__code__, function


SCRIPT = """
import gc, json, logging, multiprocessing, os, signal, sys
import numba, numpy as np, scipy.linalg, threadpoolctl, fastbms as fb

def settings():
    pools = threadpoolctl.threadpool_info()
    return {
        "start method": multiprocessing.get_start_method(allow_none=True),
        "errors": np.geterr(),
        "random state": np.random.get_state()[1][:4].tolist(),
        "BLAS": sorted(one["num_threads"] for one in pools if one["user_api"] == "blas"),
        "collector": gc.isenabled(),
        "logging": [logging.root.level, len(logging.root.handlers)],
        "interrupt": repr(signal.getsignal(signal.SIGINT)),
        "environment": dict(os.environ),
    }

if __name__ == "__main__":
    np.seterr(all="raise")
    {prepare}
    before = settings()
    {call}
    print(json.dumps([before, settings()]))
    assert numba.get_num_threads() == numba.config.NUMBA_NUM_THREADS
"""
ON_ARRAYS = "fb.evidence(np.random.default_rng(0).normal(size=(200, 20_000)), [np.arange(200)])"
# scikit-learn, which nilearn imports, sets variables for OpenMP.
STUDY = "import nilearn.glm; fb.neuro.simulate_study('s', subjects=3)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prepare", "call"),
    [
        ("pass", ON_ARRAYS),
        ("multiprocessing.set_start_method(multiprocessing.get_all_start_methods()[0])", ON_ARRAYS),
        (STUDY, "fb.neuro.run_study('s/study.toml', jobs=2)"),
    ],
    ids=["arrays", "a chosen start method", "study"],
)
def test_no_setting_changes(tmp_path, prepare, call):
    script = SCRIPT.replace("{prepare}", prepare).replace("{call}", call)
    before, after = json.loads(python("-c", script, cwd=tmp_path).stdout.splitlines()[-1])
    assert after == before
    assert (before["start method"] is None) == ("set_start_method" not in prepare)
