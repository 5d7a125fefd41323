"""Model recovery, power and sample size."""

import itertools

import numba
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import fastbms as fb
from fastbms.planning import Recovery, power, recovery, sample_size
from fastbms.planning._studies import leading_exceedance

from .support import COVARIANCE_FORMS, close, covariances, same_fields

SCANS = 48
A, B, C, DRIFT = np.random.default_rng(0).normal(size=(4, SCANS))
DESIGNS = [A[:, None], np.column_stack([A, B]), (A + C)[:, None] + 3]
NUISANCE = np.column_stack([np.ones(SCANS), DRIFT])


def noisy_fits(rng, lead, models=2, simulations=2000):
    """Calibrated log evidences, in which the true model leads each other by ``lead`` on average."""
    means = lead * np.eye(models)[:, :, None]
    return rng.normal(means, np.sqrt(lead), (models, models, simulations))


def same_distributions(ours, theirs):
    """Of each true model's evidences, and of their differences."""
    for one, other in zip(ours, theirs, strict=True):
        rows = (np.vstack([lme, np.diff(lme, axis=0)]) for lme in (one, other))
        assert stats.ks_2samp(*rows, axis=1).pvalue.min() > 1e-4


@pytest.mark.parametrize(
    "options",
    [
        *({"cov": covariances(SCANS)[form], "nuisance": NUISANCE} for form in COVARIANCE_FORMS),
        {"folds": 4},
        {"folds": np.repeat([0, 1, 2], [10, 22, 16]), "nuisance": DRIFT},
        {"r2": 0, "nuisance": NUISANCE},
        {"families": [0, 0, 1], "nuisance": NUISANCE},
    ],
)
def test_recovery_matches_the_twin_s_whole_series(options):
    options = {"r2": 0.2, "simulations": 3000} | options
    ours, twin = recovery(DESIGNS, **options), fb.reference.planning.recovery(DESIGNS, **options)
    same_distributions(ours.lme, twin.lme)
    close(ours.confusion, twin.confusion, 0.05)
    close(ours.confusion.sum(axis=1), np.ones(len(ours.names)))


@pytest.mark.parametrize("function", [recovery, fb.reference.planning.recovery])
def test_recovery_matches_a_simulation_by_hand(function, rng):
    """With one regressor each, the weight's size follows from r2, and only its sign is drawn."""
    r2, count, rivals = 0.1, 6000, [A[:, None], (A + C)[:, None]]
    by_hand = []
    for design in rivals:
        weight = np.sqrt(r2 / (1 - r2)) / design.std(ddof=1) * rng.choice([-1, 1], count)
        Y = design * weight + rng.normal(size=(SCANS, count))
        by_hand.append(fb.glm.cv_lme(Y, rivals))
    same_distributions(function(rivals, r2=r2, simulations=count).lme, by_hand)


def test_recovery_at_its_extremes():
    rivals = {"a": A, "b": B, "twice a": 2 * A}
    found = recovery(rivals, r2=0.99, nuisance=NUISANCE, simulations=200)
    close(found.confusion, np.array([[0.5, 0, 0.5], [0, 1, 0], [0.5, 0, 0.5]]))
    assert found.names == list(rivals) and "200 simulations of each at r2 = 0.99" in str(found)
    empty = recovery([np.zeros((SCANS, 0)), A], r2=0, nuisance=NUISANCE)
    close(empty.confusion[0], empty.confusion[1], 0.05)
    assert empty.confusion[1, 0] > 0.7


def test_recovery_ignores_the_units_of_columns():
    scaled = [design * [1e4, 1e-3][: design.shape[1]] for design in DESIGNS]
    close(recovery(scaled).confusion, recovery(DESIGNS).confusion, 0.05)
    close(recovery([A, B]).lme, recovery([A[:, None], B[:, None]]).lme)


def test_recovery_states_its_error():
    options = {"r2": 0.1, "nuisance": NUISANCE, "simulations": 200}
    results = [recovery(DESIGNS, rng=seed, **options) for seed in range(100)]
    spread = np.std([result.confusion for result in results], axis=0)
    close(np.mean([result.standard_error for result in results], axis=0), spread, 0, 0.25)


def test_fits_of_unequal_numbers_and_other_kinds():
    bic = [[[10, 30, 10], [20, 20, 10]], [[50, np.inf], [40, 40]]]
    found = Recovery.from_fits(bic, names=["a", "b"], values="bic")
    close(found.confusion, np.array([[0.5, 0.5], [0, 1]]))
    assert found.simulations.tolist() == [3, 2] and np.isnan(found.lme[1, :, 2]).all()
    with pytest.warns(UserWarning, match="too few simulated fits"):
        assert 0 < power(10, found, simulations=200, level=0.2).power < 1


@pytest.mark.parametrize(("subjects", "models"), [(1, 2), (3, 5), (22, 3), (410, 10), (10_000, 4)])
def test_leading_exceedance_matches_the_twin(subjects, models, rng):
    counts = rng.multinomial(subjects, rng.dirichlet(np.full(models, 30), 12))
    close(leading_exceedance(counts), fb.reference.dirichlet.exceedance(1 + counts.T).max(axis=0))


@pytest.mark.parametrize(
    ("subjects", "models", "printed"), [(30, 2, 0.64), (50, 4, 0.63), (100, 5, 0.7), (410, 10, 0.8)]
)
def test_power_reproduces_piray(subjects, models, printed):
    result = power(subjects, models)
    assert abs(result.power - printed) < 0.005 + 2 * result.standard_error < 0.011
    assert 0.03 < result.false_positive_rate <= 0.05


@pytest.mark.parametrize("function", [power, fb.reference.planning.power])
@pytest.mark.parametrize("subjects", [12, 22, 50])
def test_two_sure_models_make_a_binomial_test(function, subjects):
    counts = np.arange(subjects + 1)
    rejects = np.array([stats.binomtest(count, subjects).pvalue <= 0.05 for count in counts])
    expected = stats.binom.pmf(counts, subjects, 0.7)[rejects & (counts > subjects / 2)].sum()
    close(function(subjects, 2, frequencies=[0.3, 0.7]).power, expected, 0.007)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"frequencies": [0.2, 0.6, 0.2], "level": 0.1, "rng": 5}])
def test_power_matches_its_twin(options, rng):
    for models, more in (3, {}), (noisy_fits(rng, 2, 3), {"method": "vb"}):
        given = options | more | {"simulations": 200}
        same_fields(
            power(9, models, **given), fb.reference.planning.power(9, models, **given), 1e-7
        )


@pytest.mark.parametrize("subjects", [12, 22, 50])
def test_uncertain_subjects_cost_power_and_the_threshold_holds_in_new_studies(subjects, rng):
    options = {"frequencies": [0.8, 0.2], "simulations": 4000}
    weak, strong = (power(subjects, noisy_fits(rng, lead), **options) for lead in (0.5, 50))
    close(strong.power, power(subjects, 2, **options).power, 0.04)
    assert weak.power < strong.power - 0.2

    def exceedances(share):
        is_first = rng.random((subjects, 1, 4000)) < share
        lme = rng.normal(0.5 * np.hstack([is_first, ~is_first]), np.sqrt(0.5))
        return fb.group.rfx(lme, method="auto").exceedance

    close(np.mean(exceedances(0.5).max(axis=0) > weak.threshold), 0.05, 0.02)
    close(np.mean(exceedances(0.8)[0] > weak.threshold), weak.power, 4 * weak.standard_error)


@pytest.mark.parametrize("fits", [0, 100])
def test_power_states_its_error(fits, rng):
    results = [
        power(22, noisy_fits(rng, 2, 3, fits) if fits else 6, simulations=1000, rng=seed)
        for seed in range(60)
    ]
    stated = np.mean([result.standard_error for result in results])
    assert 0.7 < stated / np.std([result.power for result in results]) < 1.6


def test_evidence_that_favours_one_model_gets_a_warning(rng):
    biased = noisy_fits(rng, 1) + np.array([[3], [0]])
    with pytest.warns(UserWarning, match="model 0 has an exceedance above 0.95 in 100%"):
        assert power(50, biased, frequencies=[0.4, 0.6], simulations=400).power == 0
    with pytest.raises(ValueError, match=r"not reached with up to 2,000 subjects.* so biased"):
        sample_size(biased, simulations=200, level=0.2, method="vb")


@pytest.mark.slow
def test_sample_size_is_where_power_crosses_the_target():
    options = {"frequencies": [0.7, 0.2, 0.1], "simulations": 4000}
    found = sample_size(3, **options)
    assert found.subjects == fb.reference.planning.sample_size(3, **options).subjects
    reached, fewer = (power(found.subjects - less, 3, **options) for less in (0, 1))
    assert fewer.power < 0.8 <= reached.power == found.achieved.power
    assert found.power[found.sizes == found.subjects] == reached.power
    assert f"takes {found.subjects} subjects" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.8, 0.7])
def test_sample_size_is_the_first_tooth_of_the_binomial_test_s_power(share):
    sizes = np.arange(6, 70)
    exact = stats.binom.sf(stats.binom.isf(0.025, sizes, 0.5), sizes, share)
    first = sizes[exact >= 0.8][0]
    for seed in range(3):
        found = sample_size(2, frequencies=[share, 1 - share], rng=seed)
        assert found.subjects == first and (found.power[found.sizes < first] < 0.8).all()
        assert found.shortfalls == sizes[(exact < 0.8) & (sizes > first)].tolist()
    assert f"falls short again with {first + 1}, " in str(found)


def test_labelled_fits_and_frequencies_go_by_name(rng):
    fits, names = noisy_fits(rng, 2, simulations=300), ["habit", "goal"]
    frames, usual = [pd.DataFrame(block, names) for block in fits], Recovery.from_fits(fits)
    assert Recovery.from_fits(frames).names == power(9, frames, simulations=200).names == names
    named = Recovery.from_fits([frames[0], frames[1][::-1]], names=names)
    close(named.confusion, usual.confusion)
    with pytest.raises(ValueError, match="put them in the order"):
        Recovery.from_fits([frames[0], frames[1][::-1]])
    expected = power(9, usual, frequencies=[0.2, 0.8], simulations=400)
    for given in {"goal": 0.8, "habit": 0.2}, pd.Series({"goal": 0.8, "habit": 0.2}):
        assert power(9, named, frequencies=given, simulations=400).power == expected.power
    with pytest.raises(ValueError, match="but the models are"):
        power(9, named, frequencies=pd.Series({"Goal": 0.8, "habit": 0.2}))
    assert "for the method auto alone" in str(expected)
    with pytest.warns(UserWarning, match="less often than by chance"):
        Recovery.from_fits(-fits)


def test_fits_by_true_model_and_a_warning_of_swapped_ones(rng):
    fits, names = noisy_fits(rng, 4, 3, 200), ["delta", "wsls", "kalman"]
    by_true = dict(sorted(zip(names, (pd.DataFrame(one, names) for one in fits), strict=True)))
    close(Recovery.from_fits(by_true, names=names).lme, fits)
    assert Recovery.from_fits(by_true).confusion.diagonal().min() > 0.7
    with pytest.warns(UserWarning, match=r"\['wsls', 'kalman'\] win more often where the other"):
        Recovery.from_fits(list(by_true.values()))
    assert Recovery.from_fits(rng.normal(size=(30, 30, 50))).confusion.trace() < 2


@pytest.mark.slow
def test_sample_size_reproduces_piray():
    found = sample_size(10)
    assert abs(found.subjects - 410) < 2 * found.subjects_error < 25


def test_results_depend_on_the_seed_alone(rng):
    def results(seed):
        options = {"simulations": 500, "rng": seed}
        found = recovery(DESIGNS[::2], r2=0.3, **options)
        return [found.lme.sum(), power(40, 5, **options).power, power(9, found, **options).power]

    usual, threads = results(1), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert results(1) == usual
    finally:
        numba.set_num_threads(threads)
    assert all(np.not_equal(results(2), usual))
    assert results(np.random.default_rng(1))[0] == usual[0]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: recovery([A]), "at least 2 designs"),
        (lambda: recovery([A] * 257), "at most 256 designs"),
        (lambda: recovery([A] * 20, simulations=10**6), "ask for at most 375,000"),
        (lambda: recovery(DESIGNS, simulations=10**7), "at most 1,000,000"),
        (lambda: recovery(DESIGNS, r2=5), "share of the variance"),
        (lambda: recovery({"a": A, "b": B[1:]}), "model 'b'"),
        (lambda: recovery(DESIGNS, cov=fb.AR1([0.1, 0.2])), "one"),
        (lambda: power(10_001, 2), "subjects may be at most 10,000"),
        (lambda: power(2001, np.ones((2, 2, 9))), "subjects may be at most 2,000"),
        (lambda: power(0, 2), "subjects must be at least 1"),
        (lambda: power(20, 101), "models may be at most 100"),
        (lambda: power(20, 1), "models must be at least 2"),
        (lambda: power(20, 2, simulations=10**9), "at most 25,000,000"),
        (lambda: power(20, 2, simulations=100), "at least 200"),
        (lambda: power(20, 2, level=5), "between 0 and 0.5"),
        (lambda: power(20, 2, frequencies=[70, 30]), "must sum to 1"),
        (lambda: power(20, 2, frequencies=[0.5, 0.5]), "several tie"),
        (lambda: power(20, 3, frequencies=[0.7, 0.3]), "each of the 3 models"),
        (lambda: power(20, np.eye(2)), r"\(true, models, simulations\)"),
        (lambda: power(20, np.full((2, 2, 3), np.nan)), "simulation 0 of true model 0"),
        (lambda: sample_size(2, power=80), "between 0 and 1"),
        (lambda: sample_size(2, frequencies=[0.501, 0.499]), "not reached with up to 10,000"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_figures_show_the_results_and_keep_names_as_text():
    found = recovery({r"$\bad$": A, "b": B}, simulations=100)
    ax = fb.plot.confusion(found, ax=Figure().subplots())
    assert [text.get_text() for text in ax.texts] == [f"{x:.2f}" for x in found.confusion.flat]
    ax.figure.draw_without_rendering()
    size = sample_size(3, frequencies=[0.7, 0.2, 0.1], simulations=2000)
    curve = [power(n, 2, simulations=500) for n in (20, 10)]
    ax = fb.plot.power({r"$\bad$": size, "_two": curve}, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    close(ax.lines[0].get_xydata(), np.column_stack([size.sizes, size.power]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"$\bad$", "_two"]
    for draw, wrong in itertools.product([fb.plot.confusion, fb.plot.power], [np.eye(2), []]):
        with pytest.raises(TypeError, match=r"must come from fastbms\.planning"):
            draw(wrong)
    with pytest.raises(ValueError, match="one count of models"):
        fb.plot.power([*curve, size.achieved])


@pytest.mark.parametrize(("count", "length"), [(3, 8), (8, 8), (10, 20), (12, 40), (40, 12)])
def test_a_confusion_matrix_s_labels_fit(count, length, rng):
    names = [f"{at:02}{'+can+mo' * 9}"[:length] for at in range(count)]
    ax = fb.plot.confusion(Recovery.from_fits(noisy_fits(rng, 4, count, 20), names=names))
    pyplot.close(figure := ax.figure)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert min(box.min) >= 0 and (box.max <= figure.get_size_inches()).all()
    level = [one.get_window_extent() for one in ax.get_xticklabels() if not one.get_rotation()]
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(level))
