import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import fastbms as fb
from fastbms._linear.designs import MANY_DESIGNS, in_batches, model_space, read_designs
from fastbms.reference import glm as twin

from ..support import COVARIANCE_FORMS, close, covariances, regression, same_fields, toeplitz

RUNS = np.repeat([0, 1, 2], 20)
FOLDS = {
    "halves": 2,
    "uneven": 7,
    "leave one out": 60,
    "interleaved with gaps": np.tile([5, 2, 2, -1, 9, 5], 10),
    "text": np.repeat(["b", "a", "c"], 20),
}


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
@pytest.mark.parametrize("folds", FOLDS)
def test_matches_twin(rng, form, folds):
    Y, X = regression(rng)
    designs = [X, X[:, :2], X[:, 1:], X[:, :0], rng.normal(size=(60, 5))]
    options = {"folds": FOLDS[folds], "cov": covariances(60)[form], "per_fold": True}
    close(fb.glm.cv_lme(Y, designs, **options), twin.cv_lme(Y, designs, **options))


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
def test_nuisance_of_varying_rank(rng, form):
    Y, X = regression(rng)
    nuisance = np.column_stack([np.ones(60), np.arange(60), np.arange(60) == 3, 2 * np.ones(60)])
    options = {"folds": RUNS, "cov": covariances(60)[form], "nuisance": nuisance}
    expected = twin.cv_lme(Y, [X, X[:, 1:3]], **options)
    close(fb.glm.cv_lme(Y, [X, X[:, 1:3]], **options), expected)
    drifting = Y + np.outer(1e4 * RUNS * np.arange(60), np.ones(37))
    close(fb.glm.cv_lme(drifting, [X, X[:, 1:3]], **options), expected, 1e-7)


def test_twin_is_a_sum_of_student_t_predictive_densities(rng):
    Y, X = regression(rng, n=24, p=3, v=1)
    y, V, expected = Y[:, 0], toeplitz(0.3, 12), 0.0
    for test, train in (slice(0, 12), slice(12, 24)), (slice(12, 24), slice(0, 12)):
        spread = np.linalg.inv(X[train].T @ np.linalg.solve(V, X[train]))
        beta = spread @ X[train].T @ np.linalg.solve(V, y[train])
        residual = y[train] - X[train] @ beta
        scale = residual @ np.linalg.solve(V, residual) / 12 * (V + X[test] @ spread @ X[test].T)
        expected += stats.multivariate_t(X[test] @ beta, scale, df=12).logpdf(y[test])
    close(twin.cv_lme(y, X, cov=fb.AR1(0.3)), expected)


def test_known_values(known):
    for implementation in fb.glm, twin:
        close(implementation.cv_lme(known["Y"], known["X"]), known["glm"][0]["cvLME"]["2"])
        close(
            implementation.cv_lme(known["Y"][:24], known["X"][:24], folds=4),
            known["glm"][0]["cvLME"]["4"],
        )
        close(
            implementation.cv_lme(known["Y"], known["X"], cov=fb.AR1(0.4)),
            known["glm"][1]["cvLME"]["2"],
        )


@pytest.mark.slow
def test_haxby(haxby):
    arguments = haxby.Y, [haxby.stimulus, haxby.category]
    for cov in None, fb.AR1(0.3):
        options = {"folds": haxby.runs, "nuisance": haxby.drifts, "cov": cov}
        close(fb.glm.cv_lme(*arguments, **options), twin.cv_lme(*arguments, **options), 1e-6)


def test_shapes(rng):
    Y, X = regression(rng, v=6)
    full = fb.glm.cv_lme(Y, [X, X[:, 0]], folds=3, per_fold=True)
    assert full.shape == (2, 3, 6)
    close(fb.glm.cv_lme(Y[:, 2], X, folds=3), full[0, :, 2].sum())
    close(fb.glm.cv_lme(Y.reshape(60, 2, 3), [X], folds=3), full[:1].sum(axis=1).reshape(1, 2, 3))
    close(fb.glm.cv_lme(Y, [X[:, 0], X[:, 1]], folds=3)[0], full[1].sum(axis=0))
    assert fb.glm.cv_lme(Y[:, :0], X).shape == (0,)


@pytest.mark.parametrize("cov", [None, fb.AR1(0.5)])
def test_huge_mean_changes_nothing(rng, cov):
    Y, X = regression(rng, n=400)
    mixed = X @ rng.normal(size=(4, 4))  # the constant is spanned but is no column
    for design in X, mixed, [X, X[:, 1:]]:
        shifted, plain = (np.atleast_2d(fb.glm.cv_lme(Y + m, design, cov=cov)) for m in (1e8, 0))
        close(shifted[0], plain[0], 1e-5)


def test_huge_signal(rng):
    noise, X = regression(rng, n=400)
    Y = noise + X @ (1e6 * rng.normal(size=(4, 37)))
    close(fb.glm.cv_lme(Y, X, folds=4), twin.cv_lme(Y, X, folds=4), 1e-5)
    close(fb.glm.cv_lme(Y, X, folds=4), fb.glm.cv_lme(noise, X, folds=4), 1e-6)


@pytest.mark.parametrize("size", [1e1, 1e2, 1e3, 1e4, 1e9])
def test_outlier_or_signal_of_any_size(rng, size):
    Y, X = regression(rng, n=200)
    Y[0, :20] += size
    Y[:, 20:] += min(size, 1e4) * X[:, 1:2]
    Y[-1, 5] -= size
    actual, expected = (m.cv_lme(Y, X, folds=4, per_fold=True) for m in (fb.glm, twin))
    close(actual, expected, 1e-5 if size > 1e4 else 1e-7)


def test_depends_on_the_column_space_only(rng):
    Y, X = regression(rng)
    expected = fb.glm.cv_lme(Y, X, folds=3)
    redundant = np.column_stack([X, X[:, 1], np.zeros(60), X @ rng.normal(size=(4, 70))])
    for design in X * [1e-8, 1e8, 1, 1e-200], X @ rng.normal(size=(4, 4)), redundant:
        close(fb.glm.cv_lme(Y, design, folds=3), expected)


def test_130_regressors(rng):
    Y, X = regression(rng, n=600, p=130)
    close(fb.glm.cv_lme(Y, X, folds=4), twin.cv_lme(Y, X, folds=4), 1e-7)


@pytest.mark.parametrize("faint", [1e-4, 1e-8, 1e-11])
def test_column_that_training_barely_sees(rng, faint):
    Y, X = regression(rng, n=20, p=3, v=1)
    X[10:, 2] *= faint
    with mpmath.workdps(60):

        def fit(rows):
            design, y = mpmath.matrix(X[rows].tolist()), mpmath.matrix(Y[rows].tolist())
            gram, half = design.T * design, design.rows / 2
            rate = mpmath.norm(y - design * mpmath.lu_solve(gram, design.T * y)) ** 2 / 2
            volume = mpmath.loggamma(half) - mpmath.log(mpmath.det(gram)) / 2
            return volume - half * mpmath.log(2 * mpmath.pi * rate)

        expected = float(2 * fit(slice(20)) - fit(slice(10)) - fit(slice(10, 20)))
    close(fb.glm.cv_lme(Y[:, 0], X), expected, 1e-9)


@pytest.mark.parametrize("form", ["none", "ar1", "dense"])
@pytest.mark.parametrize("nuisance", [None, np.ones(60)])
def test_unit_information_for_run_specific_columns(rng, form, nuisance):
    Y, X = regression(rng)
    by_run = linalg.block_diag(rng.normal(size=(20, 2)), np.ones((20, 1)), np.zeros((20, 0)))
    designs = [np.column_stack([X, by_run, by_run[:, 0] + by_run[:, 1]]), X, by_run]
    options = {"folds": RUNS, "cov": covariances(60)[form], "nuisance": nuisance}
    options |= {"unseen": "unit-information", "per_fold": True}
    for data in Y, Y + 1e5 * X[:, 1:2]:
        close(fb.glm.cv_lme(data, designs, **options), twin.cv_lme(data, designs, **options), 1e-7)


def test_twin_unit_information_is_the_stated_prior(rng):
    y, U = rng.normal(size=20), np.vstack([rng.normal(size=(10, 2)), np.zeros((10, 2))])
    scale = y[10:] @ y[10:] / 10 * (np.eye(10) + 10 * U[:10] @ np.linalg.pinv(U[:10]))
    expected = stats.multivariate_t(np.zeros(10), scale, df=10).logpdf(y[:10])
    close(twin.cv_lme(y, U, unseen="unit-information", per_fold=True)[0], expected)


@pytest.mark.parametrize("form", ["none", "ar1", "dense"])
def test_accuracy_less_complexity_is_cv_lme(rng, form):
    Y, X = regression(rng)
    designs = [X, X[:, :1], np.column_stack([X, np.arange(60) == 7])]
    options = {"folds": RUNS, "cov": covariances(60)[form], "nuisance": np.arange(60.0)}
    for per_fold in True, False:
        options |= {"unseen": "unit-information", "per_fold": per_fold}
        parts = fb.glm.cv_accuracy_complexity(Y, designs, **options)
        close(parts.accuracy - parts.complexity, fb.glm.cv_lme(Y, designs, **options))
        same_fields(parts, twin.cv_accuracy_complexity(Y, designs, **options))
        assert (parts.complexity > 0).all()


def test_twin_accuracy_is_the_expected_log_likelihood(rng):
    Y, X = regression(rng, n=30, p=2, v=1)
    after = twin.posterior(Y[:, 0], X)
    tau = rng.gamma(after.shape, 1 / after.rate, 200_000)[:, None]
    noise = rng.multivariate_normal([0, 0], np.linalg.inv(after.precision), len(tau))
    fitted = (after.mean + noise / np.sqrt(tau)) @ X.T
    sampled = stats.norm.logpdf(Y[:, 0], fitted, tau**-0.5).sum(axis=1).mean()
    close(twin.cv_accuracy_complexity(Y[:, 0], X).accuracy, sampled, 0.02)


@pytest.mark.parametrize("cov", [None, fb.AR1(0.9)])
def test_bad_voxels_stay_alone(rng, cov):
    Y, X = regression(rng)
    clean = fb.glm.cv_lme(Y, X, cov=cov)
    Y[5, 1], Y[0, 2], Y[:, 3], Y[:, 4] = np.nan, np.inf, 0.1, 0.0
    Y[:, 5], Y[:, 6] = X @ [1e9, 1, 2, 3], X @ [0, 0.1, 2, 3]
    Y[:, 7] *= 1e200
    Y[:, 8] *= 1e-160
    with pytest.warns(fb.VoxelWarning, match="6 of 37 voxels") as caught:
        result = fb.glm.cv_lme(Y, X, cov=cov)
    assert [warning.filename for warning in caught] == [__file__]
    clean[1:9] = np.nan
    np.testing.assert_array_equal(result, clean)


def test_constant_voxel_is_nan_without_a_constant_column(rng):
    with pytest.warns(fb.VoxelWarning):
        assert np.isnan(fb.glm.cv_lme(np.full(20, 3.0), rng.normal(size=20)))


def test_rows_left_out_may_hold_nan(rng):
    Y, X = regression(rng)
    labels = np.where(np.arange(60) == 0, -1, RUNS)
    Y[0] = np.nan
    close(fb.glm.cv_lme(Y, X, folds=labels), fb.glm.cv_lme(Y[1:], X[1:], folds=RUNS[1:]))


def test_unseen_error_names_model_fold_columns_and_remedies(rng):
    Y, X = regression(rng)
    table = pd.DataFrame(X).assign(spike=np.arange(60) == 45)
    pattern = r"model 1 .* fold 'c'.*\['spike'\] are zero.*nuisance=.*unit-information"
    with pytest.raises(ValueError, match=pattern):
        fb.glm.cv_lme(Y, [X, table], folds=FOLDS["text"])
    twins = np.column_stack([X, X[:, 1] + (np.arange(60) == 45)])
    with pytest.raises(ValueError, match=r"fold 2.*\[1, 4\] are collinear"):
        fb.glm.cv_lme(Y, twins, folds=RUNS, unseen="unit-information")


def across_folds():
    V = np.eye(60)
    V[0, 59] = V[59, 0] = 2.0
    return V


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.ones((59, 2))}, "59 rows"),
        ({"X": [np.ones((60, 2)), np.ones((50, 2))]}, "model 1 has 50 rows"),
        ({"X": np.full((60, 1), np.nan)}, "X must be finite"),
        ({"X": []}, "empty list"),
        ({"X": np.ones((2, 60, 1))}, "list"),
        ({"X": np.eye(60)[:, :40] + 1}, "too few training rows"),
        ({"nuisance": np.eye(60)}, "too few training rows.*nuisance"),
        ({"nuisance": np.ones(3)}, "nuisance has 3 rows"),
        ({"cov": -np.eye(60)}, "positive definite"),
        ({"cov": np.ones((60, 60))}, "positive definite"),
        ({"cov": across_folds()}, "positive definite"),
        ({"cov": np.tri(60)}, "symmetric"),
        ({"cov": np.zeros(60)}, "positive"),
        ({"cov": 0.3}, "AR1"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "integer"),
        ({"folds": 61}, "exceeds"),
        ({"folds": np.zeros(60)}, "at least 2 folds"),
        ({"folds": np.full(60, np.nan)}, "missing labels"),
        ({"folds": [0, 1]}, "one label for each"),
        ({"unseen": "ignore"}, "unseen must be one of"),
        ({"Y": np.ones((60, 2), complex)}, "real numbers"),
        ({"Y": [["1"]] * 60}, "real numbers"),
        ({"Y": 3.0}, "shape"),
    ],
)
def test_bad_arguments(rng, change, message):
    Y, X = regression(rng)
    with pytest.raises((ValueError, TypeError), match=message):
        fb.glm.cv_lme(**{"Y": Y, "X": X} | change)


def test_ar1_must_be_stationary():
    with pytest.raises(ValueError, match="between -1 and 1"):
        fb.AR1(1.0)


@pytest.mark.parametrize("form", COVARIANCE_FORMS)
def test_a_design_without_columns_under_any_covariance(rng, form):
    Y, X, cov = rng.normal(size=(30, 3)), np.ones((30, 0)), covariances(30)[form]
    expected = fb.reference.glm.cv_lme(Y, X, cov=cov)
    for _ in range(20):  # a damaged heap shows only later
        close(fb.glm.cv_lme(Y, X, cov=cov), expected)
        close(fb.kernels.glm_cv_lme(Y[:, 0], fb.glm.plan(X, cov=cov)), expected[0])
        close(fb.mglm.cv_lme(Y[:, :1], X, cov=cov), expected[0])
        close(fb.glm.mle(Y, X, cov=cov).sigma2, fb.mglm.mle(Y, X, cov=cov).sigma2.diagonal())


@pytest.mark.parametrize("folds", [4, 7, np.arange(120) // 3])
@pytest.mark.parametrize("shared", [0, 1, 3])
def test_overlapping_designs_give_each_ones_own_evidence(rng, folds, shared):
    Y, X = regression(rng, n=120, p=7, v=20)
    # The larger signal is redone from residuals; the smaller strains the shared columns' route.
    Y[:, 0] += (100 if shared else 1e6) * X[:, 1]
    spike = np.eye(120)[:, :1]
    designs = [X[:, np.flatnonzero(rng.random(7) < 0.6)[::-1]] for _ in range(40)]
    designs += [
        X[:, :0],
        X,
        X,
        np.hstack([X[:, :3], X[:, :2] @ [[1], [2]]]),
        np.hstack([spike, X[:, :4]]),
    ]
    common = rng.normal(size=(120, shared)) + 3 * X[:, 2:3]
    designs = [np.hstack([design, common]) for design in designs]
    options = {"folds": folds, "unseen": "unit-information"}
    assert fb.glm.plan(designs, **options).lead.shape[2] == shared
    expected = [fb.glm.cv_lme(Y, design, **options) for design in designs]
    close(fb.glm.cv_lme(Y, designs, **options), expected, 1e-7)
    close(fb.glm.cv_lme(Y, designs, per_fold=True, **options).sum(axis=1), expected, 1e-7)
    close(expected[3][1:], fb.reference.glm.cv_lme(Y[:, 1:], designs[3], folds=folds), 1e-8)


def test_many_copies_of_one_design(rng):
    Y, X = regression(rng, n=60, p=3)
    close(fb.glm.cv_lme(Y, [X] * 20), [fb.reference.glm.cv_lme(Y, X)] * 20, 1e-8)


def test_columns_that_agree_in_most_rows_stay_apart(rng):
    Y, X = regression(rng, n=200, p=2)
    designs = [X + np.eye(200)[:, [row]] * [0, 1] for row in (1, 2, 1, 3)]
    close(fb.glm.cv_lme(Y, designs), [fb.glm.cv_lme(Y, design) for design in designs])


def many_designs(rng, X):
    """More than kernels take over at, of all widths and layouts, and some wider than a panel."""
    picks = [rng.permutation(X.shape[1])[: at % X.shape[1]] for at in range(MANY_DESIGNS + 3)]
    layouts = np.ascontiguousarray, np.asfortranarray, lambda design: design[:, ::-1]
    return [layouts[at % 3](X[:, columns]) for at, columns in enumerate(picks)]


@pytest.mark.parametrize("kind", ["plain", "redundant", "ill-conditioned", "a last bit apart"])
def test_many_designs_match_the_twin(rng, kind):
    Y, X = regression(rng, p=19, v=3)
    if kind == "redundant":
        X[:, 5] = X[:, 3] - 2 * X[:, 4]
    elif kind == "ill-conditioned":
        X[:, 5] = X[:, 3] + 1e-5 * X[:, 5]
    designs = many_designs(rng, X)
    if kind == "a last bit apart":  # in one row, which no sum over the rows shows
        X[7, 2] = 1e-30
        designs = [*many_designs(rng, X), X[:, 2:3] * np.where(np.arange(60) == 7, 2, 1)[:, None]]
    space = model_space(read_designs(designs, 60)[0])
    assert space.union.shape[1] == 19 + (kind == "a last bit apart")
    for design, members in zip(designs, space.members, strict=True):
        assert np.array_equal(space.union[:, members], design)
    close(fb.glm.cv_lme(Y, designs, folds=3), twin.cv_lme(Y, designs, folds=3), 1e-7)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_among_many_designs_the_one_that_is_not_finite_is_named(rng, value):
    Y, X = regression(rng)
    designs = [X.copy() for _ in range(MANY_DESIGNS)]
    designs[3][:, 1] *= 1e307  # which is finite, although its sum may not be
    designs[70][11, 2] = value
    with pytest.raises(ValueError, match=r"model 70 must be finite.* at index \[11, 2\]"):
        fb.glm.cv_lme(Y, designs)


@pytest.mark.parametrize("cov", [None, fb.AR1(0.3), fb.AR1(np.arange(5) / 10)])
@pytest.mark.parametrize("per_fold", [False, True])
def test_batches_of_designs_equal_each_alone(rng, cov, per_fold):
    Y, common = rng.normal(size=(40, 5)), np.ones((40, 1))
    designs = [np.hstack([common, rng.normal(size=(40, at % 5))]) for at in range(160)]
    options = {"folds": 3, "cov": cov, "per_fold": per_fold}
    picked = [0, 63, 64, 65, 159]
    alone = [designs[at] for at in picked]
    close(
        fb.glm.cv_lme(Y, designs, **options)[picked], fb.reference.glm.cv_lme(Y, alone, **options)
    )
    found = fb.glm.cv_accuracy_complexity(Y, designs, **options)
    expected = fb.reference.glm.cv_accuracy_complexity(Y, alone, **options)
    close(
        [found.accuracy[picked], found.complexity[picked]], [expected.accuracy, expected.complexity]
    )
    designs[150] = common * (np.arange(40) < 9)[:, None]
    with pytest.raises(ValueError, match="model 150 cannot predict"):
        fb.glm.cv_lme(Y, designs, **options)


def test_batches_stay_narrow_unless_they_would_repeat_their_columns(rng):
    def widths(designs):
        space = model_space(read_designs(designs, 30)[0])
        return [batch.union.shape[1] for batch in in_batches(space)]

    X = rng.normal(size=(30, 1000))
    assert widths(np.hsplit(X, 250)) == [128] * 7 + [104]
    assert widths([X[:, rng.choice(200, 2)] for _ in range(3000)]) == [200]


@pytest.mark.parametrize("shared", [4, 5, 8, 13, 21])
@pytest.mark.parametrize("cov", [None, fb.AR1([0.2, 0.99])])
def test_many_designs_that_share_many_columns(rng, shared, cov):
    Y, common = rng.normal(size=(90, 2)), rng.normal(size=(90, shared))
    designs = [np.hstack([common, added]) for added in rng.normal(size=(20, 90, 1))]
    assert fb.glm.plan(designs).lead.shape[2] == shared
    close(fb.glm.cv_lme(Y, designs, cov=cov), fb.reference.glm.cv_lme(Y, designs, cov=cov), 1e-8)
