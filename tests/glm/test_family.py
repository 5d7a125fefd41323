"""Families: their evidence and estimates, alone and among other models."""

import pickle

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import fastbms as fb
from asv_bench.benchmarks import _families as benchmark
from docs.examples import family_errors
from fastbms._linear import family as engine

from ..support import COVARIANCE_FORMS, close, covariances

N, VOXELS = 60, 37
ONES = np.ones(N)


def same(found, expected, atol=1e-8):
    close(found.lme, expected.lme, atol)
    assert np.array_equal(found.best, expected.best)
    assert list(found.mean) == list(expected.mean)
    for name in expected.mean:
        close([found.mean[name], found.sd[name]], [expected.mean[name], expected.sd[name]], atol)


def against_twin(Y, family, atol=1e-8, **options):
    found = fb.glm.cv_family(Y, family, **options)
    same(found, fb.reference.glm.cv_family(Y, family, **options), atol)
    return found


def problem(rng, count=30):
    """Members, their values, and voxels that follow them ever more strongly."""
    members = rng.normal(size=(count, N))
    signal = members[np.arange(VOXELS) % count].T * np.geomspace(0.01, 30, VOXELS)
    values = {"rank": np.arange(count), "other": 1000 + rng.normal(size=count)}
    return members, values, 50 + signal + rng.normal(size=(N, VOXELS))


def noises():
    own = {"each ar1": fb.AR1(np.resize([0, 0.3, 0.6], VOXELS))}
    return covariances(N) | own | {"each arma": fb.ARMA11(np.resize([0.2, 0.5], VOXELS), 0.8)}


NOISES = [*COVARIANCE_FORMS, "each ar1", "each arma"]


def test_the_twin_mixes_student_densities(rng):
    """Each member predicts a fold by a multivariate t, and is weighted by its BIC in training."""
    members, y = rng.normal(size=(3, 20, 2)), rng.normal(size=20)
    prior, expected = np.array([0.2, 0.5, 0.3]), 0.0
    for test in np.array_split(np.arange(20), 2):
        train, densities, weights = np.setdiff1d(np.arange(20), test), [], []
        for X in members:
            beta, (rss,), *_ = np.linalg.lstsq(X[train], y[train])
            spread = np.eye(10) + X[test] @ np.linalg.inv(X[train].T @ X[train]) @ X[test].T
            densities.append(
                stats.multivariate_t(X[test] @ beta, spread * rss / 10, 10).logpdf(y[test])
            )
            weights.append(stats.norm.logpdf(y[train], X[train] @ beta, np.sqrt(rss / 10)).sum())
        expected += special.logsumexp(special.log_softmax(weights + np.log(prior)) + densities)
    close(fb.reference.glm.cv_family(y, fb.Family(members, prior=prior)).lme, expected)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("width", [1, 3])
def test_a_family_of_one_is_cv_lme(rng, noise, width):
    X, Y = rng.normal(size=(N, 2 + width)), rng.normal(size=(N, VOXELS))
    options = {"folds": 3, "cov": noises()[noise], "nuisance": ONES}
    found = fb.glm.cv_family(Y, fb.Family([X[:, 2:]], fixed=X[:, :2], values={"a": [7]}), **options)
    close(found.lme, fb.glm.cv_lme(Y, X, **options))
    close([found.best, found.mean["a"], found.sd["a"]], np.outer([0, 7, 0], np.ones(VOXELS)))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("fixed", [0, 2])
def test_single_columns_equal_the_twin(rng, noise, fixed):
    members, values, Y = problem(rng)
    family = fb.Family(
        members, fixed=rng.normal(size=(N, fixed)), values=values, prior=rng.random(30)
    )
    folds = np.where(np.arange(N) % 19, np.arange(N) // 21, -1)  # uneven, odd and with gaps
    nuisance = np.column_stack([ONES, np.arange(N)])
    against_twin(Y, family, folds=folds, cov=noises()[noise], nuisance=nuisance)


@pytest.mark.parametrize("noise", ["none", "arma", "each arma"])
def test_members_of_any_rank_and_size_equal_the_twin(rng, noise):
    members, values, Y = problem(rng)
    fixed = rng.normal(size=(N, 6))
    members[1], members[2], members[3] = 0.0, 5.0, fixed @ np.arange(6)  # each has no column
    members[4, 20:] = 0  # only one fold has it
    members[5, 20:] *= 1e-5
    members[6] += 1e5
    members[7] *= 1e120
    listed = [*members[:20], *(rng.normal(size=(N, at % 4)) for at in range(10))]
    prior = np.where(np.arange(30) == 9, 0, 10.0 ** -(np.arange(30) % 3 * 40))
    for given in None, prior:
        family = fb.Family(listed, fixed=fixed, values=values, prior=given)
        options = {"folds": 3, "cov": noises()[noise], "nuisance": ONES}
        found, expected = (of.glm.cv_family(Y, family, **options) for of in (fb, fb.reference))
        close([found.lme, found.sd["rank"]], [expected.lme, expected.sd["rank"]], 1e-8)
        differs = found.best != expected.best  # only among those without a column, which tie
        assert {*found.best[differs], *expected.best[differs]} <= {1, 2, 3, 20, 24, 28}


@pytest.mark.parametrize("noise", ["none", "each ar1"])
def test_fixed_columns_of_one_fold_each(rng, noise):
    members, values, Y = problem(rng, 5)
    fixed = rng.normal(size=(N, 1)) * np.eye(3).repeat(20, axis=0)
    family = fb.Family(members, fixed=fixed, values=values)
    against_twin(Y, family, folds=3, nuisance=ONES, cov=noises()[noise])


def test_an_absorbed_member_has_no_column(rng):
    Y = rng.normal(size=(N, 3))
    found = fb.glm.cv_family(Y, fb.Family([0 * ONES, 3 * ONES]), nuisance=ONES)
    close(found.lme, fb.glm.cv_lme(Y, np.zeros((N, 0)), nuisance=ONES))


def test_a_smooth_family_needs_few_directions_and_loses_no_digits(rng, monkeypatch):
    members, bases, find = benchmark.learning_rates(300), [], engine._fold_coordinates
    monkeypatch.setattr(engine, "_fold_coordinates", lambda *a: bases.append(find(*a)) or bases[-1])
    Y = members[[10, 150, 290]].T * [0, 5, 200] + rng.normal(size=(800, 3))
    options = {"folds": 4, "nuisance": np.ones((800, 1))}
    found = fb.glm.cv_family(Y, fb.Family(members), **options)
    assert [part.added.shape[1] < 45 for part in bases] == [True] * 4
    close(np.diff(found.lme), np.diff(benchmark.in_numpy(Y, members, **options)), 1e-8)


@pytest.mark.parametrize("noise", ["none", "each arma"])
def test_nearly_exact_fits_and_large_means(rng, noise):
    members, values, _ = problem(rng, 6)
    Y = (
        1e6
        + members[np.arange(VOXELS) % 6].T * np.geomspace(1, 1e5, VOXELS)
        + rng.normal(size=(N, VOXELS))
    )
    for options in {"fixed": ONES}, {}:
        family = fb.Family(members, values=values, **options)
        against_twin(Y, family, 1e-6, cov=noises()[noise])  # the twin's residuals lose those digits


@pytest.mark.parametrize("noise", ["none", "each arma"])
def test_batches_pieces_and_threads_change_nothing(rng, noise, monkeypatch):
    members, values, Y = problem(rng)
    family = fb.Family(np.dstack([members, members**2]), values=values)
    options = {"nuisance": ONES, "cov": noises()[noise]}
    expected = fb.glm.cv_family(Y, family, **options)
    for name, value in ("BATCH_COLUMNS", 8), ("_BATCHES_PLANNED", 3), ("_PIECE_BYTES", 1):
        monkeypatch.setattr(engine, name, value)
    for given in Y, np.asfortranarray(Y), Y.astype(">f8"):
        same(fb.glm.cv_family(given, family, **options), expected, 1e-10)
    Y, single, threads = np.tile(Y, 100), fb.Family(members), numba.get_num_threads()
    parallel = fb.glm.cv_family(Y, single).lme
    numba.set_num_threads(1)
    try:
        assert np.array_equal(fb.glm.cv_family(Y, single).lme, parallel)
    finally:
        numba.set_num_threads(threads)


def test_order_units_and_repeats_change_nothing(rng):
    members, values, Y = problem(rng)
    expected = fb.glm.cv_family(Y, fb.Family(members, values=values), nuisance=ONES)
    order = np.append(rng.permutation(30), 4)
    family = fb.Family(
        members[order] * rng.uniform(-9, 9, (31, 1)) + 2,
        values={name: grid[order] for name, grid in values.items()},
        prior=np.where(order == 4, 1, 2),
    )
    found = fb.glm.cv_family(Y, family, nuisance=ONES)
    close([found.lme, found.sd["other"]], [expected.lme, expected.sd["other"]], 1e-8)


@pytest.mark.parametrize("width", [1, 2])
def test_voxels_without_a_result(rng, width):
    members, Y = rng.normal(size=(3, N, width)), rng.normal(size=(N, 5))
    Y[7, 1], Y[:, 2], Y[:, 3] = np.nan, 4.0, members[1, :, 0]
    with pytest.warns(fb.VoxelWarning, match="2 of 5 voxels"):
        found = fb.glm.cv_family(Y, fb.Family(members, values={"a": [1, 2, 3]}), nuisance=ONES)
    for missing in (
        np.isnan(found.lme),
        np.isnan(found.mean["a"]),
        np.isnan(found.sd["a"]),
        found.best < 0,
    ):
        assert missing.tolist() == [False, True, True, True, False]
    assert "without a result: 3" in str(found)
    assert fb.glm.cv_family(Y[:, :0], fb.Family(members)).best.shape == (0,)


def test_all_forms_of_members_and_of_data(rng):
    members, values, Y = problem(rng, 4)
    expected = fb.glm.cv_family(Y, fb.Family(members, values=values))
    for given in (
        members[..., None],
        members.tolist(),
        dict(zip("abcd", members, strict=True)),
        pd.DataFrame(members.T),
        [{"x": member} for member in members],
    ):
        family = pickle.loads(pickle.dumps(fb.Family(given, values=pd.DataFrame(values))))
        same(fb.glm.cv_family(Y, family), expected, 1e-12)
    members[:] = np.nan  # the family has its own copy
    labelled = xr.DataArray(Y[:, :36].T.reshape(6, 6, N), dims=["x", "y", "scan"])
    dataset = fb.glm.cv_family(labelled, family).to_xarray()
    close(dataset.rank_sd.stack(voxel=["x", "y"]).values, expected.sd["rank"][:36])
    frame = fb.glm.cv_family(pd.DataFrame(Y[:, :2], columns=["V1", "V2"]), family).to_frame()
    close(frame.rank_mean["V2"], expected.mean["rank"][1])
    close(fb.glm.cv_family(Y[:, 0], family).lme, expected.lme[0])


GOOD = np.arange(3.0 * N).reshape(3, N) % 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"members": [ONES[1:], ONES, ONES]}, "member 0 has 59 rows"),
        (
            {"members": {"a": ONES, "b": ONES, "slow": ONES * np.nan}},
            "member 'slow' must be finite",
        ),
        (
            {"members": np.where(np.arange(3)[:, None] == 2, np.inf, GOOD)},
            "member 2 must be finite",
        ),
        ({"members": GOOD.T}, "member 0 of the family has 3 rows.*transpose"),
        ({"members": ONES}, r"members must have shape \(members, n\)"),
        ({"members": [1, 2]}, "each member must be a design"),
        ({"members": []}, "from 1 to 100,000 members; got 0"),
        ({"members": np.broadcast_to(ONES, (10**9, N))}, "got 1,000,000,000"),
        ({"members": [ONES] * 100_001}, "got 100,001"),
        ({"members": GOOD, "fixed": ONES[2:]}, "fixed has 58 rows"),
        (
            {"members": GOOD, "values": {"a": [1, 2]}},
            r"values\['a'\] must have one number for each",
        ),
        ({"members": GOOD, "values": {"a": [1, 2, np.nan]}}, r"values\['a'\] must be finite"),
        ({"members": GOOD, "values": [1, 2, 3]}, "values must be a dict"),
        ({"members": GOOD, "prior": [-1, -2, -1]}, "prior must be 0 or more"),
        ({"members": GOOD, "prior": [0, 0, 0]}, "above 0 for some member"),
        (
            {"members": {"a": GOOD[1], "b": GOOD[0] * (np.arange(N) < 30)}, "fixed": GOOD[0]},
            "member 'b' of the family cannot predict fold 1",
        ),
    ],
)
def test_bad_families_are_refused_by_name(rng, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fb.glm.cv_family(rng.normal(size=N), fb.Family(**arguments))


def test_a_family_is_no_plain_design(rng):
    y, family = rng.normal(size=N), fb.Family(GOOD)
    with pytest.raises(TypeError, match="family must be a"):
        fb.glm.cv_family(y, GOOD)
    with pytest.raises(TypeError, match="cv_family"):
        fb.glm.cv_lme(y, {"a": family})
    with pytest.raises(ValueError, match="member 0 of model 'a' has 60 rows"):
        fb.evidence(y[1:], {"b": y[:-1], "a": family})


def test_only_estimates_beyond_the_grid_are_noted(rng):
    lags, cue = np.repeat(np.linspace(-1, 1, 9), 5), rng.normal(size=400)
    idle = np.tile(np.arange(5.0), 9)
    members = [
        np.column_stack([np.sin(np.arange(400) / 3 - lag), cue + other * np.roll(cue, 1)])
        for lag, other in zip(lags, idle, strict=True)
    ]
    family = fb.Family(members, values={"lag": lags, "idle": idle})

    def said(lag, size):
        Y = size * np.sin(np.arange(400) / 3 - lag)[:, None] + rng.normal(size=(400, 300))
        return str(fb.evidence(Y, {"wave": family}, noise=None))

    beyond = said(1.3, 1)
    assert "'wave': the best 'lag' often lies at the grid's edge, at its highest value 1," in beyond
    assert "'idle'" not in beyond and "edge" not in said(0.5, 1) + said(0, 0)


def model_space(rng):
    cue, gain, other = rng.normal(size=(3, N))
    waves = (
        np.sin(np.arange(N) / 3 - np.linspace(-1, 1, 5)[:, None])
        + 0.1 * other * np.arange(5)[:, None]
    )
    widths = [rng.normal(size=(N, width)) for width in (0, 1, 2)]
    return {
        "cue": {"cue": cue},
        "waves": fb.Family(waves, fixed={"cue": cue}, values={"lag": range(5)}),
        "both": fb.Family(waves, fixed={"cue": cue, "gain": gain}),
        "member": {"cue": cue, "wave": waves[2]},
        "widths": fb.Family(widths, fixed={"cue": cue}, prior=[1, 2, 3]),
        "many": fb.Family(rng.normal(size=(14, N))),
    }


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, fb.AR1(0.3), "arma"])
def test_scores_and_comparisons_equal_the_twins(rng, noise):
    ours, theirs = [], []
    for _ in range(7):
        models = model_space(rng)
        models["more"] = fb.Family(models["many"].members, fixed=models["cue"])
        signals = np.column_stack([models["both"].fixed, models["both"].members[0]])
        Y = signals @ [[1, 1, 1, 0], [0, 0, 1, 0], [0, 1, 1, 0]] + rng.normal(size=(N, 4))
        ours.append(fb.evidence(Y, models, noise=noise))
        theirs.append(fb.reference.evidence(Y, models, noise=noise))
        close([ours[-1].lme, ours[-1].score], [theirs[-1].lme, theirs[-1].score], 1e-8)
    same(ours[0].estimates["waves"], theirs[0].estimates["waves"])
    for chosen in (
        ["cue", "waves", "both"],
        ["many", "more"],
        ["waves", "member", "widths"],
        ["waves"],
    ):
        options = {"models": chosen, "permutations": 50, "threshold": 1.5, "adjacency": False}
        found, expected = fb.compare(ours, **options), fb.reference.compare(theirs, **options)
        close([found.z, found.p], [expected.z, expected.p], 1e-7)
    assert fb.compare(ours, permutations=20).contains == {
        "cue": [],
        "waves": ["cue"],
        "both": ["cue", "waves"],
        "member": ["cue"],
        "widths": ["cue"],
        "many": [],
        "more": ["cue", "many"],
    }


def test_a_family_stands_in_by_its_mean(rng):
    Y, models = rng.normal(size=(N, 3)), model_space(rng)
    mean = np.mean(models["waves"].members, axis=0)
    circle = np.cos(np.arange(N) - np.arange(8)[:, None] * np.pi / 4)  # whose mean is rounding
    found = fb.evidence(Y, {"a": models["waves"], "b": fb.Family(circle), "c": fb.Family([mean])})
    expected = fb.evidence(Y, {"a": models["cue"] | {"mean": mean}, "c": mean})
    assert found.noise == expected.noise and np.isnan(found.weights["b"]["mean"]).all()
    twin = fb.reference.evidence(Y, {"a": models["waves"]}, noise=found.noise)
    close(list(found.weights["a"].values()), list(twin.weights["a"].values()))
    close(found.weights["c"]["mean"], expected.weights["c"][0])
    close(found.score[2], expected.score[1])
    close(found.to_frame().lag_mean["a"], found.estimates["a"].mean["lag"])
    assert found.to_xarray().lag_sd.isnull().all("voxel").values.tolist() == [False, True, True]


@pytest.mark.parametrize("kind", family_errors.idle_families())
@pytest.mark.parametrize("folds", [2, 4])
def test_idle_members_score_about_0(rng, kind, folds):
    """With the plain mean of the members' constants, the uneven blocks would score 0.4 or more."""
    family = fb.Family(family_errors.idle_families()[kind])
    found = fb.evidence(rng.normal(size=(96, 20_000)), [family], folds=folds, noise=None)
    assert abs(found.score.mean()) < 0.08


@pytest.mark.slow
def test_a_column_does_not_win_by_a_member_s_misfit():
    """Fitted beside the members' mean alone, it would win in every study."""
    ((_, (share,)),) = family_errors.added_column(30, sizes=[24], pool_size=200)
    assert share <= 0.2


def test_a_weight_does_not_take_up_a_member_s_misfit(rng):
    members = [family_errors.delayed(200, delay) for delay in family_errors.DELAYS]
    fixed = {"outcome": family_errors.delayed(200, 5)}
    Y = 20 * members[-1][:, None] + rng.normal(size=(200, 500))
    models = {"grid": fb.Family(members, fixed=fixed), "mean": fixed | {"cue": np.mean(members, 0)}}
    models["unlike"] = fb.Family(rng.normal(size=(300, 200)), fixed=fixed)
    models["within"] = fb.Family([members[0], members[-1]], fixed={"late": members[-1]})
    found = fb.evidence(Y, models, noise=None)
    in_errors = [
        of.mean() / of.std() for of in (found.weights[name]["outcome"] for name in ("grid", "mean"))
    ]
    assert abs(in_errors[0]) < 0.3 and in_errors[1] > 5
    assert np.isnan(found.weights["within"]["late"]).all()
    assert str(found).count("differ in too many ways") == 1 and "'unlike': its" in str(found)


def test_labelled_values_go_by_the_members_names(rng):
    values = pd.DataFrame({"lag": [3, 2, 1], "prior": [0, 1, 3]}, list("cba"))
    family = fb.Family(pd.DataFrame(GOOD.T, columns=list("abc")), values=values, prior=values.prior)
    close([family.values["lag"], family.prior], [[1, 2, 3], [0.75, 0.25, 0]])
    subjects = [fb.evidence(rng.normal(size=N), [model], noise=None) for model in (family, GOOD[0])]
    with pytest.raises(ValueError, match="model 0 is a Family in only one"):
        fb.compare(subjects)


def test_the_posterior_sd_covers_the_truth():
    shares = [shares for _, shares in family_errors.coverage(1000, [200], [3, 20])]
    close(shares, np.full((2, 2), 0.96), 0.025)
