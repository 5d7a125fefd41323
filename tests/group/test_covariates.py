"""The test of a covariate, for a table and for maps."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, sparse, special, stats

import fastbms as fb
from docs.examples import covariate_errors
from fastbms._tables.covariates import checked_covariate
from fastbms.group import covariate_test

from ..support import close, same_fields


def related(rng, models=2, shape=(), subjects=20):
    """The second model's probability rises with the score, in the first third of each axis."""
    score = rng.normal(50, 10, subjects)
    lme = rng.normal(-300, 2, (subjects, models, *shape))
    part = lme[:, 1][:, *(slice(length // 3) for length in shape)]
    part += np.expand_dims(0.4 * (score - 50), tuple(range(1, part.ndim)))
    return lme, score


@pytest.mark.parametrize("models", [2, 3, 5])
@pytest.mark.parametrize("shape", [(), (70,), (9, 7), (6, 5, 4)])
def test_matches_twin(rng, models, shape):
    lme, score = related(rng, models, shape)
    options = {"permutations": 150, "threshold": 1.8, "rng": 3}
    result = covariate_test(lme, score, **options)
    same_fields(result, fb.reference.group.covariate_test(lme, score, **options))
    assert len(np.unique(result.p)) > 1 or models == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"nan_policy": "omit"},
        {"nan_policy": "propagate"},
        {"nan_policy": "omit", "families": [0, 1, 0]},
        {"nan_policy": "omit", "adjacency": False},
        {"adjacency": sparse.eye_array(60, k=2)},
        {"mask": np.arange(80).reshape(8, 10) % 4 > 0, "values": "bic"},
    ],
)
def test_options_and_missing_evidence_match_the_twin(rng, options):
    lme, score = related(rng, 3, (60,))
    lme[rng.random(lme.shape) < 0.01] = np.nan
    lme[2:, :, -1] = np.nan
    options = options | {"permutations": 150, "threshold": 1.5}
    result = covariate_test(lme, score, **options)
    same_fields(result, fb.reference.group.covariate_test(lme, score, **options))
    assert np.isnan(result.z[:, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("function", [covariate_test, fb.reference.group.covariate_test])
def test_a_table_matches_scipy(function, rng):
    lme, score = related(rng, subjects=14)
    lme[:, 1] += rng.normal(0, 5, 14)
    probability, result = (
        special.softmax(lme, axis=1)[:, 1],
        function(lme, score, permutations=1999),
    )
    close(result.z[1], stats.pearsonr(probability, score).statistic * np.sqrt(13))
    parts = stats.zscore(probability) * stats.zscore(score)

    def p_of(values, statistic, kind):
        options = {"permutation_type": kind, "alternative": "greater", "random_state": rng}
        return stats.permutation_test([values], statistic, n_resamples=2**14, **options)

    shuffled = p_of(stats.zscore(score), lambda x: abs(x @ stats.zscore(probability)), "pairings")
    flipped = p_of(parts, lambda x, axis: abs(x.sum(axis)) * np.sqrt(14 / 13), "samples")
    by_flips = np.mean(flipped.null_distribution >= abs(parts.sum()))
    assert 0.002 < result.p[1] < 0.5
    close(result.p[1], max(shuffled.pvalue, by_flips), 4 * np.sqrt(result.p[1] / 1999))


def test_slopes_and_groups(rng):
    lme, score = related(rng, 3)
    probabilities = special.softmax(lme, axis=1)
    close(covariate_test(lme, score).slope, np.polyfit(score, probabilities, 1)[0])
    is_patient = score > 50
    result = covariate_test(lme, np.where(is_patient, "patient", "control"))
    close(result.slope, probabilities[is_patient].mean(0) - probabilities[~is_patient].mean(0))
    assert result.levels == ["control", "patient"] and "from 'control' to 'patient'" in str(result)
    close(result.p, covariate_test(lme, is_patient).p)
    close(result.standard_error, np.sqrt(result.p * (1 - result.p) / 5000))


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e9), (-1, 0)])
def test_units_do_not_matter(rng, scale, shift):
    lme, score = related(rng, 3, (30,))
    usual, other = (covariate_test(lme, x, permutations=99) for x in (score, scale * score + shift))
    close(other.z, np.sign(scale) * usual.z, 1e-6)
    close(other.p, usual.p)


def test_a_planted_relation_is_found_with_its_signs(rng):
    lme, score = related(rng, 2, (12, 12), subjects=30)
    found = [one for one in covariate_test(lme, score).clusters if one.p <= 0.05]
    assert sorted((one.model, one.sign) for one in found) == [(0, -1), (1, 1)]
    assert all(16 <= one.size <= 18 and max(one.peak) < 4 for one in found)


def test_results_do_not_depend_on_threads(rng):
    lme, score = related(rng, 3, (20, 20))
    lme = ndimage.uniform_filter(lme, 2, axes=(2, 3))
    usual, threads = covariate_test(lme, score, permutations=2000), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        close(covariate_test(lme, score, permutations=2000).p, usual.p, 0)
    finally:
        numba.set_num_threads(threads)
    assert (covariate_test(lme, score, permutations=2000, rng=1).p != usual.p).any()


def test_a_model_that_always_wins_goes_with_nothing(rng):
    lme, score = related(rng, 2, (9,))
    lme[:, 0] += 1000
    result = covariate_test(lme, score)
    assert (result.z == 0).all() and (result.p == 1).all() and result.clusters == []


@pytest.mark.slow
def test_few_studies_have_a_false_cluster():
    """With a spread that goes with the covariate too, where shuffles alone err in a third."""
    shares = covariate_errors.false_shares(100, (12, 36), (6, 6, 4), 99)
    assert shares.pop("all have the larger model, and patients have half the signal")[1] > 0.5
    assert np.max(list(shares.values())) <= 0.12 and 0.01 < np.mean(list(shares.values())) < 0.06


def test_frames_and_missing_values(rng):
    lme, score = related(rng)
    frame = pd.DataFrame(lme, [f"s{at}" for at in range(20)], ["habit", "goal"])
    expected = covariate_test(lme, score)
    for result in (
        covariate_test(frame.assign(symptom=score), "symptom"),
        covariate_test(frame, pd.Series(score, frame.index)[::-1]),
    ):
        close(result.z, expected.z)
        assert result.names == ["habit", "goal"]
    for gap in np.nan, None, "n/a", pd.NA:
        given = [gap, *score[1:]]
        with pytest.raises(ValueError, match=r"\['s0'\] have no covariate"):
            covariate_test(frame, given)
        result = covariate_test(frame, given, nan_policy="omit")
        close(result.p, covariate_test(lme[1:], score[1:]).p)
        assert result.subjects == list(frame.index[1:])


def test_a_series_is_never_paired_by_position_in_silence(rng):
    lme, score = related(rng)
    frame, expected = pd.DataFrame(lme, pd.RangeIndex(1, 21, name="id")), covariate_test(lme, score)
    with pytest.warns(UserWarning, match="by position"):
        close(covariate_test(frame, pd.Series(score)).z, expected.z)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="each of the 20 subjects"):
        covariate_test(frame, pd.Series([*score, 1, 2]))
    in_column = frame.rename(index="s{}".format, columns="m{}".format).reset_index()
    with pytest.warns(UserWarning, match="by position"):
        close(covariate_test(in_column, pd.Series(score)).z, expected.z)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="each of the 19 subjects"):
        covariate_test(in_column[:19], pd.Series(score))
    with_score = in_column.assign(score=score)
    close(covariate_test(with_score, with_score.score).z, expected.z)
    close(covariate_test(pd.DataFrame(lme), pd.Series(score)).z, expected.z)
    with pytest.raises(ValueError, match=r"lists \[1\] more than once"):
        covariate_test(frame, pd.Series(score, [1, *range(1, 20)]))
    shorter = pd.Series(score, frame.index)[:2:-1]
    with pytest.raises(ValueError, match=r"\[1, 2, 3\] have no covariate"):
        covariate_test(frame, shorter)
    close(covariate_test(frame, shorter, nan_policy="omit").z, covariate_test(lme[3:], score[3:]).z)
    filtered = pd.DataFrame(lme)[3:]
    close(covariate_test(filtered, pd.Series(score)).z, covariate_test(lme[3:], score[3:]).z)


def test_a_table_lists_the_subjects_that_it_used(rng):
    lme, score = related(rng)
    lme[0, 1] = np.nan
    assert covariate_test(lme, score, nan_policy="omit").subjects == list(range(1, 20))
    halves = pd.cut(pd.Series(score), [0, 50, 100])
    assert covariate_test(lme[1:], halves[1:]).levels == ["(0, 50]", "(50, 100]"]


@pytest.mark.parametrize("code", [-999, 99, 200])
@pytest.mark.parametrize("others", [np.linspace(6, 31, 19), [1, 2] * 9 + [1]])
def test_a_code_for_missing_gets_a_warning(rng, code, others):
    with pytest.warns(UserWarning, match=f"the value {code}"):
        covariate_test(related(rng)[0], [code, *others])


def test_honest_scores_seldom_get_one(rng):
    scores = [[0, 10, 100] * 7, np.linspace(40, 99, 21)]
    for _ in range(200):
        scores += [rng.exponential(size=20), rng.poisson(2, 20), rng.lognormal(size=20)]
    doubts = [checked_covariate(score, "score", len(score)).doubt is not None for score in scores]
    assert not any(doubts[:2]) and np.mean(doubts) < 0.005


def test_a_small_group_gets_a_warning(rng):
    lme = related(rng)[0]
    with pytest.warns(UserWarning, match="only 4 of the subjects"):
        covariate_test(lme, np.arange(20) < 4)
    assert covariate_test(lme, np.arange(20) < 5).z.shape == (2,)


@pytest.mark.parametrize(
    ("covariate", "options", "cause"),
    [
        (np.ones(20), {}, "the same in all subjects"),
        (np.arange(19), {}, "each of the 20 subjects"),
        ("age", {}, "each of the 20 subjects"),
        ([*"abcd"] * 5, {}, "labels of two groups"),
        ([*"aA"] * 10, {}, "labels of two groups"),
        (["?", *range(19)], {}, "among numbers"),
        ([np.inf, *range(19)], {}, "finite"),
        ([1, 2, *[np.nan] * 18], {"nan_policy": "omit"}, "values of 3 subjects"),
        (np.arange(20), {"permutations": 10**7}, "at most 1,000,000"),
        (np.arange(20), {"families": [0, 0]}, "from 2 to 256"),
    ],
)
def test_refusals(rng, covariate, options, cause):
    with pytest.raises(ValueError, match=cause):
        covariate_test(related(rng)[0], covariate, **options)
