"""Each kind of named regressor, against a design that is built by hand from simulated events."""

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy.stats import rankdata

import fastbms as fb

from ..support import Page, close
from .small_study import analysed, design, events_of, failure, record, response, write_study

TIMES = 2.0 * np.arange(80)
NULL = "\n[models.null]\nconditions = []\n"


def richer(run):
    rng, count = np.random.default_rng(run.number), len(run.events)
    run.events["rt"] = rng.uniform(0.5, 3, count).round(2)
    run.events["feedback"] = run.events.onset + rng.uniform(3, 5, count).round(1)
    run.events["pe"] = rng.normal(run.number / 2, size=count).round(3)
    run.events["correct"] = np.resize([True, True, False], count)
    run.events["hand"] = np.resize([1, 2, 2, 3, 1], count)


def centred(values):
    return values - values.mean()


def as_given(events):
    return events


def faces(events):
    return events[events.trial_type == "face"]


# Each regressor's keys, its events, and their sizes from all runs' events.
KINDS = {
    "every": ("", as_given, None),
    "picked": ("trial_type = 'fa*'", faces, None),
    "listed": ("trial_type = ['house', 'face']", as_given, None),
    "flagged": ("where = { correct = true }", lambda e: e[e.correct], None),
    "coded": (
        "where = { hand = [1, 3.0], correct = false }",
        lambda e: e[(e.hand != 2) & ~e.correct],
        None,
    ),
    "ranged": (
        "where = { rt = { above = 1, below = 2.5 } }",
        lambda e: e[e.rt.between(1.001, 2.499)],
        None,
    ),
    "others": (
        "like = 'flagged', where.hand.not = 2",
        lambda e: e[e.correct & (e.hand != 2)],
        None,
    ),
    "later": ("onset = 'feedback'", lambda e: e.assign(onset=e.feedback), None),
    "fixed": ("onset = 20, duration = 9", lambda e: e[:1].assign(onset=20, duration=9), None),
    "shifted": ("delay = 2.5", lambda e: e.assign(onset=e.onset + 2.5), None),
    "pressed": ("delay = 'rt'", lambda e: e.assign(onset=e.onset + e.rt), None),
    "lasting": ("duration = 'rt'", lambda e: e.assign(duration=e.rt), None),
    "block": ("duration = 4", lambda e: e.assign(duration=4), None),
    "scaled": ("modulator = 'pe'", as_given, lambda e: centred(e.pe)),
    "uncentred": ("like = 'scaled', centre = false", as_given, lambda e: e.pe),
    "some": ("like = 'picked', modulator = 'pe'", faces, lambda e: centred(e.pe)),
    "abs": ("like = 'scaled', transform = 'abs'", as_given, lambda e: centred(e.pe.abs())),
    "square": ("like = 'abs', transform = 'square'", as_given, lambda e: centred(e.pe**2)),
    "log": ("modulator = 'rt', transform = 'log'", as_given, lambda e: centred(np.log(e.rt))),
    "sqrt": ("modulator = 'rt', transform = 'sqrt'", as_given, lambda e: centred(e.rt**0.5)),
    "rank": (
        "like = 'picked', modulator = 'gain', transform = 'rank'",
        faces,
        lambda e: centred(rankdata(e.gain)),
    ),
    "sign": ("like = 'scaled', transform = 'sign'", as_given, lambda e: centred(np.sign(e.pe))),
    "gains": ("like = 'scaled', transform = 'positive'", as_given, lambda e: centred(e.pe.clip(0))),
    "losses": (
        "like = 'scaled', transform = 'negative'",
        as_given,
        lambda e: centred(e.pe.clip(None, 0)),
    ),
    "z": (
        "like = 'scaled', transform = 'zscore'",
        as_given,
        lambda e: centred(e.pe) / e.pe.std(ddof=0),
    ),
    "u": (
        "like = 'scaled', transform = ['centre', 'square']",
        as_given,
        lambda e: centred(centred(e.pe) ** 2),
    ),
}


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    regressors = "".join(f"{name} = {{ {keys} }}\n" for name, (keys, _, _) in KINDS.items())
    models = "".join(f"[models.{name}]\nregressors = '{name}'\n" for name in KINDS)
    text = f"[regressors]\ninstant = {{ duration = 0 }}\n{regressors}{models}"
    return analysed(
        tmp_path_factory.mktemp("kinds"),
        richer,
        models=text + "[models.instant]\nregressors = ['instant']",
    )


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_equals_its_design_by_hand(kinds, name):
    _, pick, sizes_of = KINDS[name]
    first, second = (pick(events_of(kinds, run)) for run in (1, 2))
    both = pd.concat([first, second])
    sizes = np.split(np.asarray(sizes_of(both)) if sizes_of else np.ones(len(both)), [len(first)])
    expected = np.concatenate([response(first, TIMES, sizes[0]), response(second, TIMES, sizes[1])])
    close(design(kinds, name)[name].to_numpy(), expected, 0.05 * np.abs(expected).max())


def test_an_instant_and_the_notes(kinds):
    expected = [response(events_of(kinds, run).assign(duration=0), TIMES) for run in (1, 2)]
    close(25 * design(kinds, "instant").instant.to_numpy(), np.concatenate(expected), 0.01)
    (note,) = record(kinds)["notes"]
    assert "['every', 'listed'] have the same design" in note and "['scaled', 'z']" in note


def test_fir_bins(tmp_path):
    models = """
        [regressors]
        press = { delay = "rt", duration = 0, hrf = "fir", bins = 3, bin_seconds = 3 }
        cue = {}
        [models.plain]
        conditions = "each"
        hrf = "FIR"
        bins = 4
        [models.mixed]
        regressors = ["press", "cue"]
    """
    study = analysed(tmp_path, richer, "average = 'face_delay_1'", models)
    events, found = events_of(study, 1), design(study, "plain")[:80]
    expected = make_first_level_design_matrix(
        TIMES, events.iloc[:, :3], "fir", None, fir_delays=range(4)
    )
    close(found.to_numpy(), expected[found.columns].to_numpy(), 1e-8)
    assert len(found.columns) == 8
    found = design(study, "mixed")[:80]
    assert list(found) == ["press_delay_0", "press_delay_1", "press_delay_2", "cue"]
    lags = np.subtract.outer(TIMES, (events.onset + events.rt).to_numpy())
    expected = np.column_stack([(np.ceil(lags.round(6) / 3) == at).sum(axis=1) for at in range(3)])
    close(75 * found.iloc[:, :3].to_numpy(), expected, 1e-6)


@pytest.mark.parametrize("duration", [0, 0.8, 5])
def test_bins_have_one_width_in_runs_of_different_repetition_times(tmp_path, duration):
    def change(run):
        run.events["onset"], run.events["duration"] = 6.5 + 11 * run.events.index, duration
        if run.number == 3:
            run.tr, run.times, run.confounds = 1.0, np.arange(160.0), None

    models = "[models.fir]\nconditions = { cue = '*' }\nhrf = 'fir'\nbins = 3" + NULL
    found = design(analysed(tmp_path, change, models=models, runs=3), "fir").to_numpy()
    close(found[160::2], found[:80], 0.021 if duration else 1e-9)
    assert found[:80].max() > 0.019


def test_transforms_follow_the_centre_of_each_run(tmp_path):
    models = (
        "[regressors]\nx = { modulator = 'pe', transform = 'rank' }\n[models.a]\nregressors = 'x'"
    )
    study = analysed(tmp_path, richer, "modulator_centre = 'run'", models + NULL)
    runs = events_of(study, 1), events_of(study, 2)
    expected = np.concatenate([response(run, TIMES, centred(rankdata(run.pe))) for run in runs])
    close(design(study, "a").x.to_numpy(), expected, 0.05)


def of_one(keys):
    return f"[regressors]\nx = {{ {keys} }}\n[models.a]\nregressors = ['x']{NULL}"


def test_events_without_a_time_or_a_value(tmp_path):
    def change(run):
        richer(run)
        run.written = run.events.copy()
        run.written.loc[2, "rt"] = run.written.loc[4, "pe"] = np.nan

    keys = [
        "delay = 'rt'",
        "duration = 'rt'",
        "like = 'x1', where = { rt = '*' }",
        "modulator = 'pe'",
    ]
    regressors = "".join(f"x{at} = {{ {text} }}\n" for at, text in enumerate(keys))
    models = "".join(f"[models.m{at}]\nregressors = 'x{at}'\n" for at in range(4))
    study = analysed(tmp_path, change, models=f"[regressors]\n{regressors}{models}")
    assert [note.partition(": ")[2] for note in record(study)["notes"]] == 2 * [
        "1 events have no rt, and were left out",
        "1 events have no rt, and were taken as instants",
    ]
    events = events_of(study, 1)
    timed = events.dropna(subset="rt")
    close(
        design(study, "m2").x2.to_numpy()[:80],
        response(timed.assign(duration=timed.rt), TIMES),
        0.02,
    )
    valued, centre = events.dropna(subset="pe"), pd.concat([events, events_of(study, 2)]).pe.mean()
    close(design(study, "m3").x3.to_numpy()[:80], response(valued, TIMES, valued.pe - centre), 0.02)


@pytest.mark.parametrize(
    ("key", "column", "code"),
    [("onset", "feedback", 0), ("delay", "rt", -1), ("duration", "rt", 0)],
)
def test_a_code_for_missed_trials_gets_a_note(tmp_path, key, column, code):
    def change(run):
        richer(run)
        run.events.loc[[4, 7], column] = code

    study = write_study(tmp_path, change, models=of_one(f"{key} = '{column}'"))
    assert f"run-1: 2 events have {code} as their {column}" in fb.neuro.describe_study(study)
    study.write_text(study.read_text().replace(" }", f", where.{column}.above = 0 }}"))
    assert "marks missed" not in fb.neuro.describe_study(study)


def test_averages_of_regressors_that_differ_between_models(tmp_path):
    models = "[regressors]\nx = {}\n[common]\nregressors = 'x'\n[factors.f]\na = {}\nb = "
    study = write_study(tmp_path, None, "average = 'x'", models + "{ change.x.duration = 0 }")
    assert "its average mixes weights" in fb.neuro.describe_study(study)
    study.write_text(study.read_text().replace("change.x.duration = 0", "hrf = 'fir', bins = 2"))
    with pytest.raises(ValueError, match="'x' has FIR bins in some models and an HRF in others"):
        fb.neuro.describe_study(study)


def test_a_note_on_many_models_is_given_once(tmp_path):
    def change(run):
        run.events["trial_type"] = "house" if run.number == 3 else run.events.trial_type

    levels = "".join(f"d{at} = {{ change.x.delay = {at} }}\n" for at in range(5))
    models = "[regressors]\nx = { trial_type = 'face' }\n[common]\nregressors = 'x'\n[factors.f]\n"
    notes = record(analysed(tmp_path, change, models=models + levels, runs=3))["notes"]
    assert [note for note in notes if "lacks" in note] == [
        "model 'd0': sub-1_task-x_run-3 lacks ['x'], which are zero there; likewise for "
        "['d1', 'd2', 'd3', 'd4']"
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("duration = 'ms'", "by the duration 'ms', most events last longer than the whole run"),
        ("delay = 200", "and the delay 200, most events start after its end"),
        ("delay = 'ms'", "and the delay 'ms', most events start after its end"),
        ("onset = 'rt'", "give that column as the delay"),
        ("duration = 'pe'", "s has a negative one"),
        ("modulator = 'pe', transform = 'log'", "s has no log of 'pe', whose value there is -"),
        ("modulator = 'trial_type'", "'face' in column 'trial_type' is not a number"),
        ("modulator = 'duration'", "values that vary within it, which leaves it empty"),
    ],
)
def test_a_subject_fails_on_what_its_events_cannot_give(tmp_path, keys, message):
    def change(run):
        richer(run)
        run.events["ms"] = 1000 * run.events.rt

    cause = failure(write_study(tmp_path, change, models=of_one(keys)))
    assert message in cause and ("run-1" in cause or "no run" in cause)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("onset = 'feedbak'", "no events file has the column 'feedbak'; the nearest is 'feedback'"),
        ("modulator = 'abs(pe)'", "no events file has the column 'abs(pe)'"),
        ("modulator = 'pe', transform = '__import__(\"os\")'", "formulas are never evaluated"),
        ("trial_type = 'faces'", "trial type 'faces' of the regressor 'x'; the nearest is 'face'"),
        ("where = { hand = [1, 7] }", "no event has the hand '7'"),
        ("where = { hand = [] }", "where.hand must be a value or a list"),
        ("where = { rt = '>1' }", "write { above = 1 }"),
        ("where.rt.over = 1", "where.rt has no key 'over'"),
        ("transform = 'abs'", "has a transform, but no modulator"),
        ("like = 'x'", "in a circle"),
        ("like = 'y'", "names 'y', which is not in [regressors]"),
        ("onset = 3", "To move each event, give a delay"),
        ("duration = -1", "is negative"),
        ("delay = nan", "a finite number"),
        ("hrf = 'fir'", "needs bins, from 1 to 64"),
        ("hrf = 'fir', bins = 1000000", "needs bins, from 1 to 64"),
        ("hrf = 'fir', bins = 4, bin_seconds = 2000", "bin_seconds must be from 0.1 to 30"),
        ("bins = 4", "which need hrf"),
        ("modulators = 'pe'", "[regressors.x] has no key 'modulators'; the nearest is 'modulator'"),
        ("modulator = ['pe']", "to let [regressors.x] range over a grid, write as in modulator"),
    ],
)
def test_mistakes_in_a_regressor(kinds, keys, message):
    study = kinds.with_name("mistaken.toml")
    study.write_text(kinds.read_text().partition("[regressors]")[0] + of_one(keys))
    with pytest.raises(ValueError, match=r"mistaken\.toml: ") as caught:
        fb.neuro.describe_study(study)
    assert message in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("centre", ["true", "false"])
def test_the_methods_speak_of_centring_only_where_it_was_done(tmp_path, centre):
    models = of_one(f"modulator = 'pe', centre = {centre}")
    report = fb.neuro.run_study(write_study(tmp_path, richer, models=models, subjects=2))
    assert ("were centred over" in Page(report.report).text) == (centre == "true")


@pytest.mark.parametrize(
    ("where", "is_noted"),
    [("'left'", True), ("{ not = 'l*' }", True), ("['left', 'Left']", False), ("'right'", False)],
)
def test_a_value_in_another_case_gets_a_note(tmp_path, where, is_noted):
    def change(run):
        run.events["side"] = np.resize(["left", "right"], len(run.events))
        run.events.loc[[2, 4], "side"] = "Left"

    study = write_study(tmp_path, change, models=of_one(f"where.side = {where}"))
    assert ("2 events have the side ['Left']" in fb.neuro.describe_study(study)) == is_noted
