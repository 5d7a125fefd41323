"""``rfx_posterior_block`` gives what ``rfx(method="auto")`` does."""

import numba
import numpy as np
import pytest

import fastbms as fb
from fastbms import kernels

from ..support import close

pytestmark = pytest.mark.slow


def fields(result):
    return np.array([result.expected_frequency, result.exceedance, result.protected_exceedance])


def selected(lme, alpha0):
    out = np.empty((3, *lme.shape[1:]))
    return kernels.rfx_posterior_block(lme, np.full(lme.shape[1], alpha0, float), *out), out


@pytest.mark.parametrize(
    ("subjects", "models", "alpha0", "method"),
    [
        (22, 3, 1, "exact"),
        (3, 4, 1, "exact"),  # too few for the grid of exceedances
        (130, 2, 1, "exact"),  # and too many
        (2, 12, 1.5, "exact"),
        (5, 1, 1, "exact"),
        (9, 3, [0.2, 3, 1], "exact"),
        (1000, 2, 1e-3, "exact"),  # in logarithms
        (27, 5, 1, "exact"),
        (32, 5, 1, "ep"),
        (32, 5, 0.4, "exact"),
        (150, 9, 1, "ep"),
    ],
)
def test_matches_rfx(rng, subjects, models, alpha0, method):
    lme = rng.normal(size=(subjects, models, 19)) * np.logspace(-1, 2, 19) - 2000
    expected = fb.group.rfx(lme, alpha0=alpha0, method="auto")
    valid, found = selected(lme, alpha0)
    assert valid and expected.method == method
    close(found, fields(expected), 1e-10)


@pytest.mark.parametrize(("models", "method"), [(3, "exact"), (20, "ep")])
def test_matches_twin(rng, models, method):
    lme = 2 * rng.normal(size=(8, models, 3))
    close(selected(lme, 1)[1], fields(fb.reference.group.rfx(lme, method=method)), 1e-7)


@numba.njit(parallel=True, fastmath=True)
def in_blocks(lme, size, out):
    valid = np.empty(-(-lme.shape[2] // size), np.bool_)
    for block in numba.prange(len(valid)):
        part = slice(block * size, (block + 1) * size)
        valid[block] = kernels.rfx_posterior_block(
            lme[:, :, part], np.ones(3), out[0, :, part], out[1, :, part], out[2, :, part]
        )
    return valid


def test_blocks_of_any_size_in_a_caller_s_loop(rng):
    lme = rng.normal(size=(2500, 3, 12)).T
    lme[4, 1, 5], lme[0, 2, 9] = np.nan, -np.inf
    for size in 37, 2500:
        out = np.zeros((3, 3, 2500))
        valid = in_blocks(lme, size, out)
        assert not valid[0] and valid[1:].all()
        close(out, fields(fb.group.rfx(lme, method="auto")), 1e-10)


def test_what_rfx_refuses_is_nan(rng):
    for shape, alpha0 in ((5, 2, 3), 0), ((0, 2, 3), 1), ((60, 12, 3), 0.1):
        with pytest.raises(ValueError, match=r"alpha0|subject"):
            fb.group.rfx(np.zeros(shape), alpha0=alpha0, method="auto")
        valid, found = selected(np.zeros(shape), alpha0)
        assert not valid and np.isnan(found).all()
    guarded = np.zeros((3, 4, 5))
    assert not kernels.rfx_posterior_block(np.zeros((5, 2, 4)), np.ones(2), *guarded[:, 1:3, 1:4])
    assert np.isnan(guarded[:, 1:3, 1:4]).all() and np.isnan(guarded).sum() == 18


def test_one_number_is_every_model_s_prior(rng):
    lme, out = rng.normal(size=(6, 3, 2)), np.empty((3, 3, 2))
    assert kernels.rfx_posterior_block(lme, 2.0, *out)
    close(out, selected(lme, 2)[1], 0)
    expected = fb.group.rfx(lme, alpha0=2).alpha
    assert kernels.rfx_block(lme, 2, out[0], out[1])
    assert kernels.rfx_alpha(lme[..., 0], 2.0, out[2, :, 0])
    close(out[0], expected)
    close(out[2, :, 0], expected[:, 0])
    assert not kernels.rfx_block(lme, 0, out[0], out[1])
