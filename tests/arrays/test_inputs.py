"""Any real array-like gives the same bits, and is left unchanged."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fastbms as fb
from fastbms._arrays import launch, voxels

from ..cases import CALLS, X, data, everything, numbers
from ..support import close


def unaligned(Y):
    return np.frombuffer(b"x" + Y.tobytes(), offset=1).reshape(Y.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "nullable frame": lambda Y: pd.DataFrame(Y).astype("Int64"),
    "fortran": np.asfortranarray,
    "strided": lambda Y: np.repeat(Y, 2, axis=1)[:, ::2],
    "reversed": lambda Y: Y[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned and read-only": unaligned,
    "masked": np.ma.array,
} | {
    code: lambda Y, code=code: Y.astype(code)
    for code in ["f4", "f2", "g", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", ">f8", ">i2", "O"]
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_bits(form):
    given = FORMS[form](data(37))
    close(everything(given), everything(data(37)), 0)
    close(np.asarray(given, float), data(37), 0)


@pytest.mark.slow
def test_memory_maps_and_slab_by_slab_conversion(tmp_path, monkeypatch):
    expected = everything(data(203))
    np.save(tmp_path / "Y.npy", data(203))
    close(everything(np.load(tmp_path / "Y.npy", mmap_mode="r")), expected, 0)
    monkeypatch.setattr(voxels, "_CONVERTED_BYTES", 8 * 24 * 40)
    monkeypatch.setattr(launch, "_SLAB_SECONDS", 1e-6)
    close(everything(data(203).astype(">f4")), expected, 0)


def test_voxel_axes_in_any_order():
    volume = np.asfortranarray(data(60).reshape(24, 3, 4, 5))
    close(fb.glm.cv_lme(volume, X), fb.glm.cv_lme(data(60), X).reshape(3, 4, 5), 0)


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_entry_is_nan_in_its_voxel_alone(name):
    masked, expected = np.ma.array(data(37).astype(int)), numbers(CALLS[name](data(37)))
    masked[4, 2] = np.ma.masked
    expected[:, 2] = np.nan
    close(numbers(CALLS[name](masked)), expected, 0)


def test_results_and_plans_pickle():
    Y = data(5)
    for call in CALLS.values():
        close(numbers(pickle.loads(pickle.dumps(call(Y)))), numbers(call(Y)), 0)
    originals = fb.glm.plan(X), fb.glm.mle(Y, X), fb.group.rfx(Y), fb.mglm.posterior(Y, X)
    plan, fit, selection, prior = pickle.loads(pickle.dumps(originals))
    close(fb.kernels.glm_cv_lme(Y[:, 0], plan), fb.glm.cv_lme(Y[:, 0], X), 0)
    close(fit.t_test([1, 0]), originals[1].t_test([1, 0]), 0)
    close(selection.attribution, originals[2].attribution, 0)
    close(fb.mglm.lme(Y, X, prior), fb.mglm.lme(Y, X, originals[3]), 0)
