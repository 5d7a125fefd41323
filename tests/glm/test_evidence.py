"""One subject's evidence, scores and weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import linalg, signal

import fastbms as fb
from fastbms.reference import _evidence as twin

from ..support import COVARIANCE_FORMS, close, covariances, same_fields, toeplitz

N = 96


def problem(rng, voxels=21):
    X = pd.DataFrame(rng.normal(size=(N, 4)) * [1, 1e4, 1e-3, 1], columns=list("abcd"))
    Y = 100 + signal.lfilter([1], [1, -0.4], rng.normal(size=(N, voxels)), axis=0)
    Y += np.outer(X.a, rng.normal(size=voxels))
    models = {"a": X[["a"]], "abc": X[["b", "a", "c"]], "d": {"d": X.d, "sum": X.a + X.d}}
    return Y, models, {"nuisance": np.arange(N) ** 2.0}


def same_weights(result, expected, rtol=1e-7):
    for model, columns in expected.weights.items():
        assert list(result.weights[model]) == list(columns)
        for column, weights in columns.items():
            close(result.weights[model][column], weights, rtol * np.nanmax(np.abs(weights)))


@pytest.mark.parametrize("noise", [*COVARIANCE_FORMS, "estimated arma", "estimated ar1", "own"])
def test_matches_twin(rng, noise):
    Y, models, options = problem(rng)
    Y[5, 3] = np.nan
    forms = covariances(N) | {"estimated arma": "arma", "estimated ar1": "ar1"}
    # The largest coefficients are too extreme for the common basis, and get plans of their own.
    forms["own"] = fb.AR1(np.linspace(-0.3, 0.99, 21))
    options |= {"noise": forms[noise], "folds": np.where(np.arange(N) % 31, np.arange(N) // 32, -1)}
    result, expected = (f(Y, models, **options) for f in (fb.evidence, fb.reference.evidence))
    same_fields(result, expected, 1e-8)
    same_weights(result, expected)
    close(result._allowance, expected.allowance)
    assert np.isnan(result.score[:, 3]).all() and np.isnan(result.weights["a"]["a"][3])


def test_the_default_is_cv_lme_under_estimate_arma11(rng):
    Y, models, options = problem(rng)
    designs = [pd.DataFrame(model) for model in models.values()]
    known = {"folds": 4, "nuisance": np.column_stack([np.ones(N), options["nuisance"]])}
    result, noise = fb.evidence(Y, models, **options), fb.glm.estimate_arma11(Y, designs, **known)
    assert result.noise == noise and result.names == list(models)
    close(result.lme, fb.glm.cv_lme(Y, designs, cov=noise, **known))
    close(result.baseline, fb.glm.cv_lme(Y, np.zeros((N, 0)), cov=noise, **known))


def test_the_twins_of_weights_and_t_match_statsmodels(rng):
    Y, models, _ = problem(rng, 2)
    subject, X = fb.reference.evidence(Y, models, noise=fb.AR1(0.4)), models["abc"].to_numpy()
    constants = np.repeat(np.eye(4), N // 4, axis=0)
    sigma = linalg.block_diag(*[toeplitz(0.4, N // 4)] * 4)
    fit = sm.GLS(Y[:, 1], np.hstack([X, constants]), sigma).fit()
    close(twin.weights(subject, X)[:, 1], fit.params[:3], 0, 1e-8)
    close(twin.t_terms(subject, X[:, :2], X[:, 2])[1], fit.tvalues[2])


@pytest.mark.parametrize("noise", [None, fb.ARMA11(0.4, 0.85)])
def test_a_score_is_zero_on_average_where_columns_do_nothing(rng, noise):
    """Also with uneven folds and regressors, and for a column that one fold alone has."""
    folds, X = np.repeat([0, 1, 2], [10, 16, 22]), rng.normal(size=(48, 5))
    X[:10, :2] *= 8
    X[:26, 4] = 0
    Y = rng.normal(size=(48, 100_000))
    for rows in (np.flatnonzero(folds == fold) for fold in range(3 if noise else 0)):
        Y[rows] = np.linalg.cholesky(fb.reference._shared.covariance(noise, rows)) @ Y[rows]
    with pytest.warns(UserWarning, match=r"model 2: \[4\] vary in one fold only"):
        result = fb.evidence(Y, [X[:, :1], X[:, :4], X], folds=folds, noise=noise)
    errors = result.score.std(axis=1) / np.sqrt(Y.shape[1])
    assert (np.abs(result.score.mean(axis=1)) < 4 * errors + [0, 0, 0.03]).all()
    assert ((result.lme - result.baseline).mean(axis=1) < -0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, "arma"])
def test_weights_do_not_depend_on_the_route(rng, noise):
    """Many overlapping models, columns of one fold each, and fits that are nearly exact."""
    X = rng.normal(size=(N, 8))
    X[:, 4:] *= np.repeat(np.eye(4), N // 4, axis=0)
    Y = rng.normal(size=(N, 20)) + np.outer(X[:, 0], np.geomspace(1e-2, 1e6, 20))
    subsets = [X[:, [0, *np.flatnonzero(bits) + 1]] for bits in np.ndindex(2, 2, 2, 2)]
    with pytest.warns(UserWarning, match="one fold only"):
        result = fb.evidence(Y, [*subsets, X], noise=noise)
    subject = fb.reference.evidence(Y, [X[:, 0]], noise=result.noise)
    for name, design in enumerate([*subsets, X]):
        close(list(result.weights[name].values()), twin.weights(subject, design), 1e-8, 1e-10)


def test_a_column_without_a_weight_of_its_own_has_nan(rng):
    a, b, c = rng.normal(size=(3, N))
    Y = rng.normal(size=(N, 5))
    whole = {"a": a, "zero": 0 * a, "constant": 1 + 0 * a, "b": b, "c": c, "sum": b + c}
    models = {"whole": whole, "plain": np.column_stack([a, b, c])}
    models["rounded"] = pd.DataFrame(whole).round(5)
    result = fb.evidence(Y, models, noise="ar1")
    close(result.score[0], result.score[1])
    close(result.weights["whole"]["a"], result.weights["plain"][0])
    for name in "whole", "rounded":
        has_weight = [not np.isnan(weights).any() for weights in result.weights[name].values()]
        assert has_weight == [True] + [False] * 5
    assert "'whole' has no weight for ['zero', 'constant', 'b', 'c', 'sum']" in str(result)


def test_labels_are_kept(rng):
    Y, models, _ = problem(rng, 6)
    plain = fb.evidence(Y, models)
    frame = fb.evidence(pd.DataFrame(Y, columns=list("uvwxyz")), models).to_frame()
    close(
        frame.loc[("abc", "w"), ["score", "weight_c"]],
        [plain.score[1, 2], plain.weights["abc"]["c"][2]],
    )
    assert frame.weight_c["a"].isna().all() and frame.index.names == ["model", "region"]
    coordinates = {"channel": ["Fz", "Cz"], "time": [0.1, 0.2, 0.3]}
    epochs = xr.DataArray(Y.reshape(N, 2, 3), coordinates, ["trial", "channel", "time"])
    design = xr.DataArray(models["abc"].T, dims=["regressor", "trial"])
    found = fb.evidence(epochs.transpose("channel", "trial", "time"), models | {"abc": design})
    weights = found.to_xarray().weights.sel(model="abc", regressor="c", channel="Cz", time=0.2)
    close(weights, plain.weights["abc"]["c"][4])
    assert "channel: 2 x time: 3" in str(found) and "<table>" in found._repr_html_()
    assert fb.evidence(Y[:, 0], [models["a"].a, []]).columns == {0: ["a"], 1: []}
    with pytest.warns(UserWarning, match="different orders"):
        fb.evidence(pd.DataFrame(Y), {"a": {"a": models["a"].a[::-1]}})


def test_a_result_holds_no_series_and_nothing_for_pairs(rng):
    def size(scans, columns):
        X, Y = rng.normal(size=(scans, columns)), rng.normal(size=(scans, 3000))
        result = fb.evidence(Y, [X[:, :width] for width in range(1, columns + 1)])
        stored = pickle.dumps(result)
        close(pickle.loads(stored).weights[1][0], result.weights[1][0], 0)
        return len(stored)

    assert size(1000, 4) < 1.02 * size(100, 4) and size(100, 12) < 3 * size(100, 4)


def test_rows_that_are_left_out_may_be_missing(rng):
    Y, models, _ = problem(rng)
    folds, X = np.where(np.arange(N) == 7, -1, np.arange(N) // 48), models["abc"]
    gaps = X.mask(np.equal.outer(folds, [-1] * 3))
    found = fb.evidence(Y, [gaps[["a"]], gaps.to_numpy()[:, :2]], nuisance=gaps.c, folds=folds)
    close(found.score, fb.evidence(Y, [X.a, X[["b", "a"]]], nuisance=X.c, folds=folds).score)
    with pytest.raises(ValueError, match=r"column 'b' of nuisance must be finite.*fillna"):
        fb.evidence(Y, [X.a], nuisance=gaps)


def test_data_in_another_layout_get_advice(rng):
    Y, models, _ = problem(rng)
    with pytest.raises(ValueError, match="put them end to end"):
        fb.evidence([Y[:40], Y[40:]], models)
    with pytest.raises(ValueError, match="moveaxis"):
        fb.evidence(Y.T.reshape(3, 7, N), models)


def test_voxels_without_a_result(rng):
    Y, models, _ = problem(rng, 4)
    Y[:, 1] = 7.0
    with pytest.warns(fb.VoxelWarning, match="1 of 4 voxels") as caught:
        result = fb.evidence(Y, models)
    assert len(caught) == 1 and "voxels without a result: 1" in str(result)
    with pytest.warns(fb.VoxelWarning, match="4 of 4 voxels"):
        nothing = fb.evidence(0 * Y, models)
    assert np.isnan(nothing.weights["a"]["a"]).all() and "without a result: 4" in str(nothing)
    assert fb.evidence(Y[:, :0], models).weights["a"]["a"].shape == (0,)


COLUMN = np.cos(np.arange(N))


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({}, {}, "models is empty"),
        ({"m": pd.DataFrame({"x": ["a"] * N})}, {}, "column 'x' of model 'm' must hold real"),
        (np.ones((N, 2)), {}, "For one design, pass"),
        ({"m": COLUMN[1:]}, {}, "model 'm' has 95 rows"),
        ({"m": {"x": COLUMN[1:]}}, {}, "column 'x' of model 'm' has 95 rows"),
        ({"m": {"x": np.ones((N, 2))}}, {}, "column 'x' of model 'm' must be one column"),
        ({"m": {"x": COLUMN * np.nan}}, {}, "column 'x' of model 'm' must be finite"),
        ({"m": pd.DataFrame(np.ones((N, 2)), columns=["x", "x"])}, {}, r"columns named \['x'\]"),
        ([COLUMN], {"noise": "white"}, 'noise must be "arma", "ar1"'),
        ([COLUMN], {"noise": 0.3}, r"noise must be a \(96, 96\) matrix"),
        ([COLUMN], {"noise": fb.AR1([0.1, 0.2])}, "the shape"),
        ([COLUMN], {"folds": np.arange(N) // 2}, "noise=None for white noise"),
        ([COLUMN], {"nuisance": {"drift": [1, 2]}}, "column 'drift' of nuisance has 2 rows"),
    ],
)
def test_errors_name_their_cause(rng, models, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fb.evidence(rng.normal(size=(N, 3)), models, **options)
