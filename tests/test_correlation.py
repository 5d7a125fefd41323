import numpy as np
import pytest
from scipy import linalg, stats

import fastbms as fb
from fastbms.reference import correlation as twin
from fastbms.reference import glm

from .support import close, same_fields


@pytest.mark.parametrize("demean", [True, False])
@pytest.mark.parametrize("seed_shape", [(), (21,)])
def test_matches_twin(rng, demean, seed_shape):
    series = []
    for n in 40, 65:
        x = rng.normal(1, 1, (n, *seed_shape))
        series += [x, x.reshape(n, -1) * rng.normal(size=21) + rng.normal(2, 1, (n, 21))]
    options = {"width": 3.0, "demean": demean}
    same_fields(fb.correlation.change(*series, **options), twin.change(*series, **options))
    A, B = series[1::2]
    same_fields(fb.correlation.change_matrix(A, B, **options), twin.change_matrix(A, B, **options))


def test_twin_against_flat_evidence_and_scipy(rng):
    (x1, y1), (x2, y2) = rng.normal(size=(2, 20)), rng.normal(size=(2, 30))
    K1, K2 = (linalg.null_space(np.ones((1, n))).T for n in (20, 30))
    sets = [(K1 @ y1, K1 @ x1), (K2 @ y2, K2 @ x2)]
    sets.append(tuple(np.concatenate(pair) for pair in zip(*sets, strict=True)))
    result = twin.change(x1, y1, x2, y2, width=4)
    close(
        result.log_bf,
        np.dot([1, 1, -1], [glm.flat_evidence(*s, log_prior=-np.log(4)) for s in sets]),
    )
    close(result.log_lr, np.dot([1, 1, -1], [glm.mle(*s).log_likelihood for s in sets]))
    gap = np.arctanh(stats.pearsonr(x1, y1)[0]) - np.arctanh(stats.pearsonr(x2, y2)[0])
    close(result.fisher_z, gap / np.sqrt(1 / 17 + 1 / 27))


def test_real_region_series(data_folder):
    Y = np.loadtxt(data_folder / "nitime_fmri/fmri_timeseries.csv", delimiter=",", skiprows=1)
    A, B = Y[:120], Y[120:]
    matrix = fb.correlation.change_matrix(A, B)
    same_fields(matrix, twin.change_matrix(A, B))
    close(fb.correlation.change(A[:, 0], A[:, 1:], B[:, 0], B[:, 1:]).log_bf, matrix.log_bf[0, 1:])


def test_offsets_and_nearly_perfect_correlation(rng):
    A, B = rng.normal(size=(2, 80, 2))
    plain = fb.correlation.change_matrix(A, B)
    close(fb.correlation.change_matrix(A + 1e8, B - 1e8).log_bf, plain.log_bf, 1e-6)
    tight = [data @ [[1, 1], [0, 1e-7]] for data in (A, B)]
    close(
        fb.correlation.change_matrix(*tight).log_bf[0, 1], plain.log_bf[0, 1] + np.log(1e-7), 1e-6
    )


@pytest.mark.parametrize("demean", [True, False])
def test_bad_series_stay_alone(rng, demean):
    A, B = rng.normal(size=(2, 30, 6))
    expected = fb.correlation.change_matrix(A, B, demean=demean).log_bf
    A[:, 1], B[:, 2], B[4, 3] = 0.1, -3 * B[:, 0], np.nan
    with pytest.warns(fb.VoxelWarning, match="2 of 5"):
        seeded = fb.correlation.change(A[:, 0], A[:, 1:], B[:, 0], B[:, 1:], demean=demean)
    close(seeded.log_bf, [np.nan] * 3 + [*expected[0, 4:]])
    with pytest.warns(fb.VoxelWarning, match="10 of 36"):
        matrix = fb.correlation.change_matrix(A, B, demean=demean)
    close(matrix.log_bf[0, 1:], seeded.log_bf)
    close(matrix.log_bf[4:, 4:], expected[4:, 4:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fb.correlation.change(x, x, x, x, width=0), "width must be positive"),
        (lambda x: fb.correlation.change(x, x[1:], x, x), "y1 has 8"),
        (lambda x: fb.correlation.change(x, x, x[:1], x[:1]), "x2 needs at least 4"),
        (lambda x: fb.correlation.change(x, x, x, x[:, :2]), "y2 must have shape"),
        (lambda x: fb.correlation.change_matrix(x, x[:, :2]), "same regions"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((9, 3)))
