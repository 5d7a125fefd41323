"""The comparison of nested and rival models across subjects."""

import pickle

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import fastbms as fb
from docs.examples import compare_errors, decision_regions
from fastbms._analysis import compare as engine
from fastbms._clusters import null

from ..support import close, same_fields

N, FEW = 48, {"permutations": 80, "threshold": 1.5}


def space(X):
    cue, a, b, c, d = X.T
    return {
        "cue": {"cue": cue},
        "a": {"cue": cue, "a": a},
        "b": {"cue": cue, "b": b},
        "ab": {"sum": cue + a, "difference": cue - a, "b": b},
        "wide": {"cue": cue, "c": c, "d": d, "b": b},
        "empty": {},
    }


def study(rng, subjects=10, voxels=24):
    """Each subject's data and models. a acts in the first third, and b in the second."""
    cases = []
    for _ in range(subjects):
        X = rng.normal(size=(N, 5))
        Y = rng.normal(size=(N, voxels)) + 0.6 * X[:, :1]
        Y[:, : voxels // 3] += 0.4 * X[:, 1:2]
        Y[:, voxels // 3 : 2 * voxels // 3] -= 0.4 * X[:, 2:3]
        cases.append((Y, X))
    return cases


def scored(cases, evidence=fb.evidence, **options):
    return [evidence(Y, space(X), **{"noise": None} | options) for Y, X in cases]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (None, {}),
        (None, {"models": ["cue", "a", "ab"], "adjacency": False}),
        (None, {"models": ["a"]}),
        (None, {"families": [0, 1, 0, 1, 2, 0], "threshold": 1.8}),
        (fb.AR1(0.2), {"families": {"x": ["cue", "a", "b"], "y": ["ab", "wide", "empty"]}}),
        (None, {"families": {"x": ["a", "b"], "y": ["wide"]}, "models": ["a", "b", "wide"]}),
        ("arma", {"models": ["cue", "a", "wide"], "nan_policy": "omit"}),
    ],
)
def test_matches_twin(rng, noise, options):
    cases = study(rng, voxels=12)
    cases[0][1][:, 1], cases[1][0][3, 2] = 0.0, np.nan  # an empty column, and a missing voxel
    cases[2][0][:, 5] += 1e7 * cases[2][1][:, 0]  # beside which the others' odds would underflow
    options = FEW | options
    result = fb.compare(scored(cases, noise=noise), **options)
    expected = fb.reference.compare(scored(cases, fb.reference.evidence, noise=noise), **options)
    close(np.delete(result.z, 5, 1), np.delete(expected.z, 5, 1), 1e-8)
    same_fields(result, expected, 0.05)
    close(result.p, expected.p)
    assert np.nanmin(result.p) < 1


@pytest.mark.slow
def test_the_twin_follows_the_definition_for_a_pair(rng):
    """With SciPy's t of a regression, and its permutation test."""
    cases = study(rng, 9, 1)
    subjects = scored([(Y[:, 0] + 0.2 * X[:, 1], X) for Y, X in cases], fb.reference.evidence)
    result, t = (
        fb.reference.compare(subjects, models=["cue", "a"], threshold=1, permutations=4000),
        [],
    )
    for subject, (_, X) in zip(subjects, cases, strict=True):
        known = np.column_stack([X[:, 0], np.repeat(np.eye(4), N // 4, axis=0)])
        rests = (np.eye(N) - known @ np.linalg.pinv(known)) @ np.column_stack([subject.Y, X[:, 1]])
        r = stats.pearsonr(*rests.T).statistic
        t.append(r * np.sqrt((N - 6) / (1 - r**2)))
    scores = np.array([subject.score[:2] for subject in subjects])
    small, lead = np.tanh(scores[:, 0] / 2), np.tanh(np.diff(scores)[:, 0] / 2)
    by_scores = [terms.sum() / np.hypot(np.linalg.norm(terms), 1) for terms in (small, lead)]
    close(result.z, [by_scores[0], max(by_scores[1], abs(sum(t)) / np.linalg.norm(t))])
    terms = stats.zscore([small, lead, t, np.negative(t)], axis=1) / 3
    flips = stats.permutation_test(
        [np.ones(9)], lambda signs: (terms @ signs).max(), permutation_type="samples"
    )
    close(result.p[1], np.mean(flips.null_distribution >= result.z[1]), 0.015)
    assert result.withdrawn.tolist() == [True, False] and result.p[0] == 1


def test_results_depend_on_the_seed_alone(rng, monkeypatch):
    subjects = scored(study(rng, voxels=600))
    expected, threads = fb.compare(subjects, **FEW), numba.get_num_threads()
    monkeypatch.setattr(null, "_LARGEST_BATCH", 7)
    monkeypatch.setattr(null, "_passing_share", lambda *_: 0.0)
    numba.set_num_threads(1)
    try:
        close(fb.compare(pickle.loads(pickle.dumps(subjects)), **FEW).p, expected.p, 0)
    finally:
        numba.set_num_threads(threads)
    assert (fb.compare(subjects, rng=1, **FEW).p != expected.p).any()


def test_units_orders_and_rounding_do_not_matter(rng):
    cases = study(rng)
    expected, regions, subjects = (
        fb.compare(scored(cases), **FEW),
        [f"r{at}" for at in range(24)],
        [],
    )
    for at, (Y, X) in enumerate(cases):
        models = {name: pd.DataFrame(model, range(N)) for name, model in space(X).items()}
        models = {name: (model * 10.0**at).astype("f4") for name, model in models.items()}
        data = pd.DataFrame(Y * 30**at, columns=regions)
        if at % 2:
            models = {name: models[name].iloc[:, ::-1] for name in reversed(models)}
            data = data.sample(frac=1, axis=1, random_state=at)
        if at == 4:
            models = {name: model.to_numpy() for name, model in models.items()}
        subjects.append(fb.evidence(data, models, noise=None))
    with pytest.warns(UserWarning, match="only some subjects name the columns"):
        found = fb.compare(subjects, adjacency=np.eye(24, k=1), **FEW)
    del subjects[4]
    close(found.z, expected.z, 1e-4)
    close(found.p, expected.p)
    assert found.contains["ab"] == ["cue", "a", "b", "empty"] and found.contains["empty"] == []
    assert {cluster.size for cluster in fb.compare(subjects, **FEW).clusters} == {1}
    rounded = [
        fb.evidence(Y, [X[:, 0].round(3), np.round(X[:, :2] @ [[1, 1], [1, -1]], 3)])
        for Y, X in cases
    ]
    assert fb.compare(rounded, **FEW).contains == {0: [], 1: [0]}


def test_few_subjects_give_no_smaller_p_than_their_signs_could(rng):
    cases = [(Y[:, 0] + X[:, 1], X) for Y, X in study(rng, 7)]
    assert fb.compare(scored(cases), models=["cue", "a"]).p[1] == 2 / 2**7
    cases[0][1][:, 1] = 0.0
    assert "'a' is empty or redundant in 1 of the" in str(
        fb.compare(scored(cases), models=["cue", "a"])
    )


def test_weights_are_tested_by_their_names(rng):
    cases, regions = study(rng, 12, 6), list("uvwxyz")
    subjects, age = {}, pd.Series(rng.normal(size=12), [f"sub-{at}" for at in range(12)])
    for at, (Y, X) in enumerate(cases):
        data = pd.DataFrame(Y, columns=regions).sample(frac=1, axis=1, random_state=at or None)
        subjects[f"sub-{at}"] = fb.evidence(data if at else data[regions], space(X), noise=None)
    options = {"model": "wide", "weight": {"b": 2, "c": -1}, "permutations": 99, "threshold": 0.5}
    found = fb.group.effect_test(
        subjects, covariate=age[::-1], adjust=(age**2).to_dict(), **options
    )
    options |= {"covariate": age, "adjust": age**2, "adjacency": False}
    same_fields(
        found, fb.reference.group.effect_test(scored(cases, fb.reference.evidence), **options)
    )
    passed = fb.group.effect_test(subjects, model="b", weight="b").to_frame().query("p <= 0.05")
    assert set(passed.peak_region) == {"w", "x"}
    for given, message in [
        ({}, "say which weight"),
        ({"weight": "a"}, "model must be one of"),
        ({"model": "a", "weight": "b"}, r"one of the columns \['cue', 'a'\]"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fb.group.effect_test(subjects, **given)


def test_xarrays_go_by_their_dims_and_labels(rng):
    cases, subjects = study(rng), []
    for at, (Y, X) in enumerate(cases):
        labels = {"y": np.arange(4) / 2, "x": np.arange(6) * 3}
        data = xr.DataArray(Y.reshape(N, 4, 6), labels, ["scan", "y", "x"])
        data = data.transpose("x", "scan", "y").isel(x=slice(None, None, -1)) if at else data
        subjects.append(fb.evidence(data, space(X), noise=None))
    found = fb.compare(subjects, models=["cue", "a"], **FEW)
    expected = fb.compare(
        scored([(Y.reshape(N, 4, 6), X) for Y, X in cases]), models=["cue", "a"], **FEW
    )
    close(found.to_xarray().z.sel(model="a").transpose("y", "x"), expected.z[1])
    close(found.to_frame().peak_x, 3 * expected.to_frame().peak_voxel_1)


def test_a_smaller_winner_has_the_interval_of_what_it_lacks(rng):
    subjects = dict(zip("abcdefghijklmn", scored(study(rng, 14)), strict=True))
    result = fb.compare(subjects, models=["cue", "a"])
    assert (result.winner()[:8] == 1).all() and np.mean(result.winner()[8:] == 0) > 0.7
    cluster = next(each for each in result.clusters if each.model == "cue")
    means = [subject.weights["a"]["a"][cluster.voxels].mean() for subject in subjects.values()]
    (lacking,), interval = cluster.lacks, stats.ttest_1samp(means, 0).confidence_interval()
    assert lacking[:3] == ("a", "a", "cue") and result.subjects == list(subjects)
    close([lacking.mean, *lacking.interval], [np.mean(means), *interval])
    row = result.to_frame().query("model == 'cue'").iloc[0]
    close([row.a_low, row.a_high], interval)
    assert f"a: {lacking.mean:.3g} ({interval.low:.3g} to" in str(result)
    assert "no larger one was shown to be needed" in result._repr_html_()
    assert all(not each.lacks for each in result.clusters if each.model == "a")


@pytest.mark.parametrize("shape", [(), (6,), (60,), (6, 10), (3, 4, 5)])
def test_figures(rng, shape):
    count = int(np.prod(shape))
    cases = [(Y[:, :count].reshape(N, *shape), X) for Y, X in study(rng, 12, max(count, 3))]
    subjects = scored(cases)
    result = fb.compare(subjects, models=["cue", "a"], adjacency=False if count < 9 else None)
    ax, won = fb.plot.findings(result, ax=Figure().subplots()), result.winner()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["cue", "a"]
    if len(shape) > 1:
        drawn = np.count_nonzero(ax.images[0].get_array().filled(-1) == 1)
    elif count > 9:
        drawn = len(ax.collections[1].get_offsets())
    else:
        drawn = sum(bar.get_facecolor()[:3] != (1, 1, 1) for bar in ax.containers[1])
    assert drawn == np.count_nonzero(won == 1) > 0
    for other in subjects[0], fb.group.effect_test([each.weights["a"]["a"] for each in subjects]):
        fb.plot.findings(other, ax=Figure().subplots()).figure.draw_without_rendering()


def test_a_mask_gives_the_lattice_and_the_figure(rng):
    cases, mask = study(rng), np.arange(30).reshape(5, 6) % 5 > 0
    result = fb.compare(scored(cases), mask=mask, **FEW)
    volumes = np.full((len(cases), N, 5, 6), np.nan)
    volumes[..., mask] = [Y for Y, _ in cases]
    whole = fb.compare(scored([(Y, X) for Y, (_, X) in zip(volumes, cases, strict=True)]), **FEW)
    close(result.p, whole.p[:, mask])
    assert (
        fb.plot.findings(result, ax=Figure().subplots()).images[0].get_array().mask == ~mask
    ).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda Y, m: (Y, m | {"new": m["a"]}), r"the models, it also has \['new'\]"),
        (lambda Y, m: (Y, {"cue": m["cue"]}), r"the models, it lacks \['a', 'b'"),
        (lambda Y, m: (Y[:, 1:], m), r"its voxels have shape \(23,\), not \(24,\)"),
        (lambda Y, m: (Y, m | {"a": m["b"]}), r"model 'a', it lacks \['a'\] and also has \['b'\]"),
        (lambda Y, m: (Y, m | {"a": np.ones(N)}), "model 'a' has 1 columns, not 2"),
    ],
)
def test_a_subject_who_differs_is_named(rng, change, message):
    cases = study(rng, 3)
    subjects = dict(zip("xyz", scored(cases), strict=True))
    subjects["y"] = fb.evidence(*change(cases[1][0], space(cases[1][1])), noise=None)
    with pytest.raises(ValueError, match=f"subject 'y' differs from subject 'x': .*{message}"):
        fb.compare(subjects)


def test_other_regions_and_missing_subjects_are_named(rng):
    cases = [(pd.DataFrame(Y, columns=list("uvw")), X) for Y, X in study(rng, 9, 3)]
    subjects = scored(cases)
    other = scored([(cases[0][0].rename(columns={"w": "W"}), cases[0][1])])
    with pytest.raises(ValueError, match=r"subject 9 .* lacks \['w'\] and also has \['W'\]"):
        fb.compare(subjects + other)
    empty = scored([(np.nan * cases[0][0], cases[0][1])])
    with pytest.raises(ValueError, match=r"subjects \[9\] have no result in any voxel"):
        fb.compare(subjects + empty)
    omitted = fb.compare(subjects + empty, nan_policy="omit")
    close(omitted.z, fb.compare(subjects).z, 0)
    assert omitted.subjects == list(range(9))


def test_errors_and_warnings(rng, monkeypatch):
    cases = study(rng, 8)
    subjects = scored(cases)
    for given, options, message in [
        ([], {}, "got none"),
        (subjects[0], {}, "got Evidence"),
        (np.zeros((8, 2, 5)), {}, "cluster_test"),
        ([subjects[0].lme], {}, "subject 0 is a ndarray"),
        (subjects, {"models": ["cue", "A"]}, r"models lists \['A'\]"),
        (subjects, {"families": {"x": ["cue"]}}, "every model needs a family"),
        (subjects, {"threshold": -1}, "threshold must be positive"),
        ([fb.evidence(cases[0][0], list(rng.normal(size=(13, N))))], {}, "at most 12"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fb.compare(given, **options)
    with pytest.warns(UserWarning, match="too few subjects"):
        fb.compare(subjects[:6])
    with pytest.warns(UserWarning, match="listed more than once"):
        fb.compare(subjects + subjects[:1], **FEW)
    with pytest.warns(UserWarning, match="0 and 1 span the same"):
        tied = fb.compare([fb.evidence(Y, [X[:, :2], X[:, 1::-1] + 1]) for Y, X in cases])
    assert not tied.clusters
    nearly = [fb.evidence(Y, [X[:, 2 * (at == 5)], X[:, :2]]) for at, (Y, X) in enumerate(cases)]
    with pytest.warns(UserWarning, match=r"1 contains 0 in most subjects, but not in \[5\]"):
        fb.compare(nearly, **FEW)
    monkeypatch.setattr(engine, "MOST_CONTRASTS", 5)
    with pytest.raises(ValueError, match="over 5 pairs and added columns"):
        fb.compare(subjects)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "least"),
    [("one added column, `t` = 1", 0.85), ("`t` = 2, with a sign that differs by subject", 0.85)],
)
def test_weak_effects_are_found(case, least):
    smallest, true = compare_errors.shares_of_region(case, 6, pool_size=100)
    assert smallest < 0.03 and true > least


@pytest.mark.slow
def test_needless_columns_seldom_win():
    shares = dict(compare_errors.false_wins(40, "arma", sizes=[12], pool_size=150))
    assert len(shares) == 3 and np.mean(list(shares.values())) < 0.1


@pytest.mark.slow
def test_estimated_noise_does_not_favour_needless_blocks(rng):
    """Without the allowance, the lead in scores is above 0 on average, which many subjects find."""
    cue, *blocks, _ = compare_errors.regressors(200, "blocks")
    models = [cue, np.column_stack([cue, *blocks])]
    subjects = [compare_errors.subject(rng, models, cue, is_slow=True) for _ in range(60)]
    leads = np.array([each.score[1] - each.score[0] for each in subjects])
    assert np.tanh((leads - 4 * subjects[0]._allowance) / 2).mean() < 0 < np.tanh(leads / 2).mean()


@pytest.mark.slow
def test_the_findings_of_real_data(data_folder):
    found = decision_regions.findings(decision_regions.evidences(data_folder / "decision_regions"))
    assert {factor: row["compare"] for factor, row in found.items()} == {
        "coherence": ["pgACC", "V5", "IPS", "vstriatum"],
        "distance": ["pgACC", "V5"],
        "product": ["pgACC"],
    }
    assert all(row["effect_test"] == row["t-test, Bonferroni"] for row in found.values())


def test_six_subjects_can_show_an_added_column_and_the_warning_says_so(rng):
    cue, gain = rng.normal(size=(2, 80))
    models = {"cue": {"cue": cue}, "both": {"cue": cue, "gain": gain}}
    subjects = [fb.evidence(cue + gain + rng.normal(size=80), models, noise=None) for _ in range(6)]
    with pytest.warns(UserWarning, match="but that of an added column: others take 7"):
        assert fb.compare(subjects).z[1] > 2.3
    with pytest.warns(UserWarning, match="any corrected finding: it takes 7"):
        assert fb.compare(subjects[:5]).z[1] < 2.3
