import mpmath
import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa.ar_model import AutoReg

import fastbms as fb
from fastbms.reference import ar as twin
from fastbms.reference import glm

from .support import close, same_fields


@pytest.mark.parametrize("criterion", ["eic", "aic", "bic"])
@pytest.mark.parametrize(
    ("n", "max_order", "demean"), [(100, 10, True), (49, 1, False), (11, 5, True)]
)
def test_matches_twin(rng, criterion, n, max_order, demean):
    Y = 3 + signal.lfilter([1], [1, -0.9, 0.5], rng.normal(size=(n, 21)), axis=0)
    options = {"criterion": criterion, "demean": demean}
    same_fields(
        fb.ar.select_order(Y, max_order, **options),
        twin.select_order(Y, max_order, **options),
        1e-8,
    )


def test_twin_against_statsmodels(rng):
    y = signal.lfilter([1], [1, -0.9, 0.5], rng.normal(size=200))
    ours = twin.select_order(y, 4, criterion="bic", demean=False)
    fits = [AutoReg(y, p, trend="n", hold_back=4).fit() for p in range(1, 5)]
    close(ours.scores, [fit.bic - np.log(196) for fit in fits])  # theirs counts the variance
    close(ours.coefficients, [*fits[1].params, 0, 0])
    eic = glm.information_criteria(
        y[4:], np.c_[y[3:-1], y[2:-2]], log_prior=-2 * np.log(4 * np.pi)
    ).eic
    close(twin.select_order(y, 4, demean=False).scores[1], eic)


def test_clustered_poles_at_0_999(rng):
    poles = 0.999 * np.exp(1j * np.array([0.02, -0.02, 0.05, -0.05, 0.1, -0.1]))
    y = signal.lfilter([1], np.poly(poles).real, rng.normal(size=300))
    result = fb.ar.select_order(y, 8, criterion="aic", demean=False)
    assert y.std() > 1e7
    with mpmath.workdps(60):
        lags = mpmath.matrix([y[t - 6 : t][::-1].tolist() for t in range(8, 300)])
        rss = float(mpmath.qr_solve(lags, mpmath.matrix(y[8:].tolist()))[1] ** 2)
    close(result.scores[5], 292 * (np.log(2 * np.pi * rss / 292) + 1) + 12, 1e-3)
    assert fb.ar.select_order(y, 8, demean=False).order == 6


def test_real_region_series(data_folder):
    Y = np.loadtxt(data_folder / "nitime_fmri/fmri_timeseries.csv", delimiter=",", skiprows=1)
    same_fields(fb.ar.select_order(Y, 10), twin.select_order(Y, 10), 1e-8)


def test_bad_voxels_stay_alone(rng):
    Y = rng.normal(size=(50, 5))
    expected = fb.ar.select_order(Y, 3).scores
    Y[7, 0], Y[:, 1], Y[:, 2] = np.nan, 0.1, np.arange(50) / 10
    expected[:, :3] = np.nan
    with pytest.warns(fb.VoxelWarning, match="2 of 5"):
        result = fb.ar.select_order(Y, 3)
    close(result.scores, expected, 0)
    assert result.order[:3].tolist() == [-1] * 3 and np.isnan(result.coefficients[:, :3]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_order": 5}, "too large for 10.*max_order=4"),
        ({"max_order": 0}, "at least 1"),
        ({"criterion": "hq"}, "criterion"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        fb.ar.select_order(np.arange(10), **{"max_order": 2} | change)
