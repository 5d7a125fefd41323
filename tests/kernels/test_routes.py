"""Where Numba is not as the quick route expects, the plain one gives the same numbers."""

import json

import pytest

from ..support import python

SCRIPT = """
import json, sys, numba, numpy as np
{before}
import fastbms as fb
from fastbms.kernels._runtime import compile as compiler, threads
{after}
lme = np.random.default_rng(0).normal(size=(9, 200_000))
numbers = fb.kernels.digamma(2.0), (fb.models.posterior_probabilities(lme) * lme).sum()
print(json.dumps([numbers, compiler.IS_QUICK, threads.loop_around.cache_info().currsize]))
"""
PIPELINE = "from fastbms.kernels._runtime import pipeline\n"
# What is changed before and after fastbms is imported.
FAULTS = {
    "a later Numba": ("numba.__version__ = '0.99.0'", ""),
    "a later llvmlite": ("import llvmlite; llvmlite.__version__ = '0.99.0'", ""),
    "a class is gone": ("del numba.core.codegen.JITCodeLibrary", ""),
    "the options are gone": (
        "numba.__version__ = '0.99.0'; del numba.core.cpu.CPUTargetOptions",
        "assert compiler.known_options({'_nrt': 0, 'nogil': 1}) == {'nogil': 1}",
    ),
}
LATE_FAULTS = {
    "kernels": PIPELINE + "pipeline.binding = None",
    "helpers": PIPELINE + "pipeline._HelperLibrary._finalize_final_module = None",
    "the loop": "threads.loop_address = None",
}
# llvmlite is to remove typed pointers, so code that relies on them fails here.
WITHOUT_TYPED_POINTERS = """
from llvmlite import ir
def forbid(kind, name, unless=None):
    usual = getattr(kind, name)
    def checked(*arguments, **options):
        caller = sys._getframe(1).f_globals["__name__"]
        if caller.startswith("fastbms.") and unless not in options:
            sys.exit(f"{caller} relies on a typed pointer in {name}")
        return usual(*arguments, **options)
    setattr(kind, name, checked)
forbid(ir.Type, "as_pointer")
forbid(ir.IRBuilder, "load", unless="typ")
forbid(ir.IRBuilder, "gep", unless="source_etype")
"""


def run(cache, before="", after="", plain=None):
    script = SCRIPT.format(before=before, after=after)
    environment = {"NUMBA_CACHE_DIR": cache, "NUMBA_NUM_THREADS": 2, "FASTBMS_PLAIN_NUMBA": plain}
    return json.loads(python("-c", script, **environment).stdout)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    numbers, is_quick, loops = run(tmp_path_factory.mktemp("cache"))
    assert loops == (0 if is_quick else 1)
    return numbers, is_quick


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_the_plain_route_is_taken(tmp_path, usual, fault):
    assert run(tmp_path, *FAULTS[fault]) == [usual[0], False, 1]


@pytest.mark.slow
@pytest.mark.parametrize("part", LATE_FAULTS)
def test_the_quick_route_fails_while_compiling(tmp_path, usual, part):
    if not usual[1]:
        pytest.skip("the quick route is not taken with this Numba")
    assert run(tmp_path, after=LATE_FAULTS[part]) == [usual[0], True, int(part == "the loop")]


@pytest.mark.slow
def test_the_plain_route_is_cached_and_shares_no_file(tmp_path, usual):
    assert run(tmp_path, plain=1) == [usual[0], False, 1]
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}
    assert any("on_each_thread" in path.name for path in files)
    run(tmp_path, plain=1)
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}
    if usual[1]:
        run(tmp_path)
        assert len(list(tmp_path.rglob("models.*.nbi"))) == 2


@pytest.mark.slow
def test_a_caller_s_mistake_does_not_end_the_quick_route(tmp_path, usual):
    if not usual[1]:
        pytest.skip("the quick route is not taken with this Numba")
    mistake = "import pytest\nwith pytest.raises(numba.TypingError): fb.kernels.logsumexp('a')\n"
    check = "fb.kernels.digamma(1.0); assert not pipeline._Attempt.has_failed"
    assert run(tmp_path, after=PIPELINE + mistake + check) == [*usual, 0]


@pytest.mark.slow
def test_no_primitive_relies_on_typed_pointers(tmp_path, usual):
    others = "fb.poisson.cv_lme(np.ones((8, 2))); fb.glm.cv_lme(np.eye(8), np.ones(8))"
    assert run(tmp_path, WITHOUT_TYPED_POINTERS, others)[0] == usual[0]
