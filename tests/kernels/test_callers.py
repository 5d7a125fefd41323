"""What public kernels do for their callers: errors, pickles, typed functions, and caches."""

import pickle
import shutil

import numba
import numpy as np
import pandas as pd
import pytest
from numba import types
from scipy import special

import fastbms as fb
from fastbms import kernels
from fastbms.kernels._runtime.compile import IS_QUICK

from ..support import ROOT, close, python

Y = np.random.default_rng(0).normal(size=(8, 3))
y, OUT, BLOCK = Y[:, 0], np.zeros(2), np.zeros((2, 3))
LME, PLAN, WHOLE = np.zeros((4, 2, 3)), fb.glm.plan(np.ones(8)), np.zeros(2, int)
FROZEN = np.broadcast_to(0.0, (1, 3))
# The kernel, its arguments, and how the error goes on after the kernel's name.
MISTAKES = [
    ("glm_cv_lme_block", (y, PLAN, BLOCK), r"Y must be .* shape \(n, voxels\); got a 1-D array"),
    ("glm_cv_lme_block", (Y, Y, BLOCK), "plan must be a plan from fastbms.glm.plan; got a 2-D"),
    ("glm_cv_lme_block", (Y, tuple(PLAN), BLOCK), "plan must be .*; got a tuple"),
    ("glm_cv_lme_block", (Y, PLAN, OUT), r"out must be .* \(models, voxels\)"),
    ("glm_cv_lme_block", (Y, PLAN, FROZEN), "out for the results must not be read-only"),
    ("glm_cv_lme_block", (Y.astype("u8"), PLAN, BLOCK), "Y cannot be read in place as uint64"),
    ("glm_cv_lme", (y + 1j, PLAN), "y must hold real numbers; got complex128"),
    ("glm_cv_lme", (1.0, PLAN), r"y must be a NumPy array of shape \(n\); got float64"),
    ("glm_cv_lme_design", (y, LME, PLAN), r"X must be .* \(n, columns\); got a 3-D"),
    ("glm_cv_lme_design", (y, y, PLAN, y), "rho must be one real number"),
    ("mglm_cv_lme", (y, PLAN), r"Y must be .* \(n, signals\)"),
    ("rfx_block", (Y, 1.0, BLOCK, BLOCK), r"lme must be .* \(subjects, models, voxels\)"),
    ("rfx_posterior_block", (LME, "1", BLOCK, BLOCK, BLOCK), "alpha0 must be one number, or"),
    ("rfx_posterior_block", (LME, 1, BLOCK, BLOCK, OUT), "protected must be"),
    ("poisson_cv_lme", (y, 1.0, y), "exposure must be a NumPy array"),
    ("correlation_change", (y, y, y, y, None), "width must be one real number; got None"),
    ("digamma", (y,), "x must be one real number; got a 1-D array of float64"),
    ("logsumexp", (2.0,), "x must be a NumPy array; got float64"),
    ("gauss_kronrod", (1.0, 0.0, 1.0, (), 1e-9), "f must be a function that Numba has compiled"),
    ("glm_cv_lme_models", (y, PLAN, WHOLE), "out for the results must be float64; got int64"),
    ("dirichlet_exceedance", (OUT, WHOLE), "out for the results must be float64; got int64"),
    ("rfx_alpha", (Y, 1.0, WHOLE), "out for the results must be float64; got int64"),
    ("log_family_evidence", (OUT, WHOLE, WHOLE), "out for the results must be float64; got int64"),
    ("ar_select_order", (y, WHOLE), "scores for the results must be float64; got int64"),
]
# Numba would not let these into a caller, or it cannot see what is wrong.
MISTAKES_IN_PYTHON = [
    ("glm_cv_lme_block", (pd.DataFrame(Y), PLAN, BLOCK), "Y must be .*such as a DataFrame"),
    ("glm_cv_lme_block", (np.ma.masked_less(Y, 0), PLAN, BLOCK), "Y has masked entries"),
    ("glm_cv_lme", (list(y), PLAN), "y must be a NumPy array.*; got a list"),
    ("glm_cv_lme", (y.astype(y.dtype.newbyteorder()), PLAN), "y has another machine's byte order"),
    ("glm_cv_lme_design", (y, y.astype("f2"), PLAN), "X cannot be read in place as float16"),
    ("glm_cv_lme", (Y, PLAN), r"y must have one axis; got the shape \(8, 3\)"),
    ("dirichlet_exceedance", (OUT, BLOCK), "out must have one axis"),
    ("gauss_kronrod", (kernels.digamma, 1.0, 2.0, 3.0, 1e-9), "args must be a tuple"),
    ("gauss_kronrod", (abs, 0.0, 1.0, (), 1e-9), "f must be a function that Numba has compiled"),
]


@pytest.mark.parametrize(("name", "arguments", "message"), MISTAKES + MISTAKES_IN_PYTHON)
def test_a_mistake_gets_one_line(name, arguments, message):
    with pytest.raises(numba.TypingError, match=rf"\A{name}: {message}[^\n]*\Z"):
        getattr(kernels, name)(*arguments)


@pytest.mark.parametrize(("name", "arguments", "message"), MISTAKES)
def test_a_caller_gets_that_line_too(name, arguments, message):
    kernel = getattr(kernels, name)
    with pytest.raises(numba.TypingError, match=f"{name}: {message}") as raised:
        numba.njit(lambda given: kernel(*given))(arguments)
    assert str(raised.value).count("File ") == 1  # the caller's own line, and none of ours


def test_a_missing_or_unknown_argument_is_named():
    block, design = kernels.rfx_posterior_block, kernels.glm_cv_lme_design
    calls = {
        r"rfx_posterior_block\(lme, alpha0, .*missing": lambda: block(LME, BLOCK, BLOCK, BLOCK),
        "unexpected keyword argument 'cov'": lambda: design(y, y, PLAN, cov=0.3),
    }
    for message, call in calls.items():
        with pytest.raises(TypeError, match=message):
            call()
        with pytest.raises(numba.TypingError, match=message):
            numba.njit(call)()
    with pytest.raises(numba.TypingError, match="a type for each of y, X, plan, rho, phi; got 3"):
        design.compile(tuple(map(numba.typeof, (y, y, PLAN))))


@pytest.mark.slow
@pytest.mark.skipif(not IS_QUICK, reason="on the plain route, kernels leave their flags raised")
def test_a_ufunc_reports_its_own_floating_point_errors_and_not_a_kernel_s():
    @numba.guvectorize(["f8[:, :, :], f8, f8[:, :]"], "(n, k, v), () -> (k, v)")
    def exceedance(lme, exponent, out):
        prior = 1.0 + np.exp(exponent)
        kernels.rfx_posterior_block(lme, prior, out.copy(), out, out.copy())

    lme = np.random.default_rng(0).normal(0, 300, (20, 3, 8))
    lme[0, 0, 0] = np.nan
    with np.errstate(all="raise"):
        found = exceedance(lme, 0.0)
        with pytest.raises(FloatingPointError, match="underflow"):
            exceedance(lme, -1000.0)
    close(found[:, 1:], fb.group.rfx(lme[..., 1:], alpha0=2, method="exact").exceedance)
    assert np.isnan(found[:, 0]).all()


@pytest.mark.slow
def test_what_earlier_releases_took_is_still_taken():
    expected = fb.glm.cv_lme(y, np.ones(8))
    close(kernels.glm_cv_lme(plan=PLAN, y=Y[:, :1]), expected)
    caller = numba.njit(lambda y, plan: kernels.glm_cv_lme(y, plan))
    with pytest.warns(UserWarning, match="glm_cv_lme: y should have one axis; got 2"):
        close(caller(Y[:, :1], PLAN), expected)
    assert np.isnan(caller(Y[:, :2], PLAN))
    assert kernels.log_family_evidence(y[:3], (1, 0, 1), OUT)
    close(OUT, fb.models.log_family_evidence(y[:3], [1, 0, 1]))


@pytest.mark.slow
def test_a_plan_tells_a_list_of_series_from_a_list_of_rows():
    series = [np.ones(8), Y[:, 1]]
    assert kernels.glm_cv_lme_models(y, fb.glm.plan(series), OUT)
    close(OUT, fb.glm.cv_lme(y, series))
    rows = list(np.column_stack(series))
    close(kernels.glm_cv_lme(y, fb.glm.plan(rows)), fb.glm.cv_lme(y, rows))
    wide_rows = list(np.tile(np.column_stack(series), 5))
    close(kernels.glm_cv_lme(y, fb.glm.plan(wide_rows)), fb.glm.cv_lme(y, rows))


@pytest.mark.parametrize("name", kernels.__all__)
def test_a_kernel_pickles_by_name(name):
    pickled = pickle.dumps(getattr(kernels, name))
    assert len(pickled) < 100 and pickle.loads(pickled) is getattr(kernels, name)


@pytest.mark.slow
def test_a_kernel_is_a_typed_function():
    real, series, plan = types.float64, types.float64[::1], numba.typeof(PLAN)
    apply = numba.njit(real(types.FunctionType(real(real))))(lambda f: f(2.0))
    close(apply(kernels.digamma), special.digamma(2))
    scorer = types.FunctionType(real(series, plan))
    score = numba.njit(real(scorer, series, plan))(lambda f, y, plan: f(y, plan))
    close(score(kernels.glm_cv_lme, y.copy(), PLAN), fb.glm.cv_lme(y, np.ones(8)))


@pytest.mark.slow
@pytest.mark.skipif(not IS_QUICK, reason="the plain route copies kernels into their callers")
def test_all_layouts_and_callers_share_one_copy_of_a_kernel():
    caller = numba.njit(lambda y, plan: kernels.glm_cv_lme(y, plan))
    frozen = y.copy()
    frozen.flags.writeable = False
    close([caller(one, PLAN) for one in (y, y.copy(), frozen)], [caller(y, PLAN)] * 3, 0)
    compiled = {kernels.glm_cv_lme.overloads[kinds].entry_point for kinds in caller.signatures}
    assert len(caller.signatures) == 3 and len(compiled) == 1
    assert "score_fits" not in caller.inspect_llvm(caller.signatures[0])


CALLERS = """
import sys, numba, numpy as np, fastbms as fb
from fastbms import kernels

@numba.njit(cache=True)
def inner(x):
    out = np.empty(1)
    kernels.log_family_evidence(np.full(1, x), np.zeros(1, np.int64), out)
    return out[0]

@numba.njit(cache=True, parallel=True)
def outer(x):
    total = 0.0
    for _ in numba.prange(2):
        total += inner(x) / 2
    return total

@numba.njit
def square(x):
    return x * x

@numba.njit(cache=True)
def small(x):
    area = kernels.gauss_kronrod(square, 0.0, 3.0, (), 1e-10)[0]
    return kernels.logsumexp(np.full(1, x)) + area - 9

def in_cfunc(x):
    return inner(x)

def in_gufunc(x, out):
    out[0] = inner(x[0])

for name in sys.argv[1:]:
    if name == "cfunc":
        compiled = numba.cfunc("f8(f8)", cache=True)(in_cfunc)
        value, hits = compiled.ctypes(5.0), compiled.cache_hits
    elif name == "gufunc":
        compiled = numba.guvectorize(["f8[:], f8[:]"], "(n)->()", cache=True)(in_gufunc)
        value, hits = compiled(np.full(1, 5.0)), len(inner.signatures) == 0
    else:
        value, hits = globals()[name](5.0), len(globals()[name].stats.cache_hits)
    print(f"{value:.6g}", "loaded" if hits else "compiled")
"""


class Installation:
    """A copy of the package, which a test may upgrade, and a user's script beside it."""

    def __init__(self, folder, script, plain=None):
        self.folder, self.plain = folder, plain
        self.kernels = folder / "fastbms" / "kernels"
        shutil.copytree(
            ROOT / "fastbms", folder / "fastbms", ignore=shutil.ignore_patterns("__py*")
        )
        (folder / "callers.py").write_text(script)

    def edit(self, name, old, new):
        text = (self.kernels / name).read_text(encoding="utf-8")
        assert text.count(old) == 1
        (self.kernels / name).write_text(text.replace(old, new), encoding="utf-8")

    def run(self, *names, check=True):
        environment = {"PYTHONPATH": None, "NUMBA_CACHE_DIR": None}
        environment["FASTBMS_PLAIN_NUMBA"] = self.plain
        arguments = "-W", "error", "callers.py", *names
        done = python(*arguments, cwd=self.folder, check=check, **environment)
        return (done.stdout if check else done.stderr).splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("plain", [None, 1], ids=["usual", "plain"])
def test_cached_callers_survive_an_upgrade(tmp_path, plain):
    installed = Installation(tmp_path, CALLERS, plain)
    others = "cfunc", "gufunc", "outer", "small"
    assert installed.run("inner") == ["5 compiled"]
    # These are built on a caller that was loaded, and are later loaded without it.
    assert installed.run(*others) == ["5 compiled"] * 4
    for path in (installed.kernels / "__pycache__").glob("models.log_family_evidence*"):
        path.unlink()
    assert installed.run(*others) == ["5 loaded"] * 4
    installed.edit("models.py", "out[family] = result[family, 0]", "out[family] = 6.0")
    installed.edit("special.py", "return peak + math.log1p(", "return peak + 1 + math.log1p(")
    assert installed.run(*others) == ["6 compiled"] * 4
    assert installed.run(*others[::-1]) == ["6 loaded"] * 4


@pytest.mark.slow
def test_a_caller_of_an_old_release_says_what_to_do(tmp_path):
    """Such a cache has no receipt, and names modules that are gone."""
    script = "import numba, fastbms as fb\nnumba.njit(cache=True)(lambda: fb.kernels.old())()"
    installed = Installation(tmp_path, script)
    (installed.kernels / "gone.py").write_text("import numba\nold = numba.njit(lambda: 1)")
    installed.edit("__init__.py", "_HOMES = {", "_HOMES = {'old': 'gone',")
    installed.run()
    (installed.kernels / "gone.py").unlink()
    assert "another version of fastbms; delete the .nbi" in installed.run(check=False)[-1]
