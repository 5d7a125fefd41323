"""Trial-wise values, ready-made designs and models' own confounds, in simulated studies."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy.linalg import block_diag
from scipy.special import logsumexp

import fastbms as fb

from ..support import close
from .small_study import design, events_of, evidence, failure, record, write_study

LEARNING = """
[regressors]
fitted = { modulator = "pe" }
given = { modulator = "gain" }
[models.fitted]
conditions = { cue = "*" }
regressors = ["fitted"]
[models.given]
conditions = { cue = "*" }
regressors = ["given"]
"""


def save(path, table, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, **({"sep": "\t", "index": False} | options))


def run(study):
    assert fb.neuro.run_study(study, participants=["1"]).failed == {}
    return record(study)["notes"]


def with_fits(
    folder, edit=None, change=None, name="sub-1/func/sub-1_task-x_run-{}_events.tsv", **options
):
    """The fits repeat the events' gain, as pe."""
    study = write_study(folder, change, "events = 'fits'", LEARNING)
    for number in 1, 2:
        events = events_of(study, number)
        table = events.assign(pe=events.gain)
        table = edit(table) if edit and number == 2 else table[["onset", "pe"]]
        save(folder / "fits" / name.format(number), table, **options)
    return study


def twice_at_each_onset(run):
    run.events = pd.concat(
        [run.events, run.events.assign(trial_type="tone", gain=7 * run.events.gain)]
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"edit": lambda table: table},
        {"edit": lambda table: table[["pe", "onset"]][::-1]},
        {"edit": lambda table: table.assign(onset=table.onset + 0.004)},
        {"edit": lambda table: table.rename(columns=str.upper)},
        {"name": "sub-1_task-x_run-0{}_desc-rw_events.csv", "sep": ";", "decimal": ","},
        {"name": "sub-1/run-{}_events.tsv", "index": True},
        {"change": twice_at_each_onset},
        {"change": twice_at_each_onset, "edit": lambda table: table[::-1]},
    ],
    ids=range(9),
)
def test_values_join_their_events(tmp_path, options):
    study = with_fits(tmp_path, **options)
    assert run(study) == [
        "the models ['fitted', 'given'] have the same design, and so tie in every voxel"
    ]
    close(design(study, "fitted").to_numpy(), design(study, "given").to_numpy(), 0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda t: t.assign(onset=t.onset + 0.02 * (t.index == 3)),
            "line 5: no event of sub-1_task-x_run-2 has the onset",
        ),
        (lambda t: t.assign(onset=t.onset * 1000), "in seconds and to within 5 ms"),
        (lambda t: t.assign(onset=t.onset.where(t.index != 3)), "line 5: the row has no onset"),
        (lambda t: t.assign(trial_type="face"), "has the trial type 'house', unlike this row"),
        (lambda t: pd.concat([t, t[:1]]), "several rows have the onset"),
        (
            lambda t: t.assign(gain=-t.gain),
            "the column 'gain', which the events of sub-1_task-x_run-2 already have",
        ),
        (
            lambda t: t.assign(pe="high"),
            "fits/sub-1/func/sub-1_task-x_run-2_events.tsv, line 2: 'high'",
        ),
        (lambda t: t[:0], "has no rows"),
        (lambda t: t.drop(columns="onset"), "has no column 'onset'"),
    ],
    ids=range(9),
)
def test_a_row_that_does_not_match_names_its_run(tmp_path, edit, message):
    study = with_fits(tmp_path, edit)
    cause = failure(study)
    assert message in cause and 'add "sub-1_task-x_run-2" to exclude' in cause
    assert message in fb.neuro.describe_study(study)


def test_absent_rows_tables_and_columns(tmp_path):
    study = with_fits(tmp_path, lambda table: table[2:].assign(duration=0))
    notes = run(study)
    assert "other durations than the events" in notes[0]
    assert notes[1].startswith(
        "sub-1_task-x_run-2: 2 of the 13 events that 'pe' modulates have no row"
    )
    picking = study.with_name("picking.toml")
    picking.write_text(study.read_text().replace('modulator = "pe"', "where.pe = 1"))
    assert "run-2: 2 events have no row in the table with 'pe'" in fb.neuro.describe_study(picking)
    table = next(tmp_path.glob("fits/*/*/*run-1*"))
    table.write_text(table.read_text().replace("\t1\n", "\t1.5\n"))
    assert "made with other models or events" in failure(study)
    table.unlink()
    assert "fits has no sub-1_task-x_run-1_events.tsv" in failure(study)
    study.write_text(study.read_text().replace('"pe"', '"pee"'))
    with pytest.raises(ValueError, match="column 'pee'; the nearest is 'pe'"):
        fb.neuro.run_study(study)


READY = "[models.mine]\ndesign = 'designs'\n[models.each]\nconditions = 'each'\n"


def with_designs(
    folder, name, keys="", models=READY, high_pass=1 / 128, edit=None, change=None, **options
):
    study = write_study(folder, change, keys, models)
    for number in 1, 2:
        path = next(folder.glob(f"prep/*/*/*run-{number}*.tsv"))
        confounds = pd.read_csv(path, sep="\t")[["trans_x", "rot_x"]]
        events, times = events_of(study, number).iloc[:, :3], 2.0 * np.arange(80)
        table = make_first_level_design_matrix(
            times, events, "spm", high_pass=high_pass, add_regs=confounds
        )
        save(folder / "designs" / name.format(number), edit(table) if edit else table, **options)
    return study


def with_dummies(run):
    run.confounds["non_steady_state_outlier00"] = (np.arange(80) == 0) + 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sub-1/sub-1_task-x_run-{}_space-MNI_design.tsv", {}),
        ("sub-1/run-{}_design.tsv", {"edit": lambda table: table.rename(columns=str.upper)}),
        ("node-run/sub-1/sub-1_task-x_run-0{}_design.tsv", {"index": True}),
        (
            "sub-1_run-{}_design.csv",
            {"sep": ",", "change": with_dummies, "edit": lambda table: table[1:]},
        ),
    ],
)
def test_nilearns_designs_give_the_evidence_of_the_same_model(tmp_path, name, options):
    study = with_designs(tmp_path, name, "nuisance = ['trans_x', 'rot_x']", **options)
    save(tmp_path / "designs/sub-2/sub-2_task-x_run-1_design.tsv", pd.DataFrame({"other": [1]}))
    save(tmp_path / "designs/group/design.tsv", pd.DataFrame({"intercept": [1]}))
    assert run(study) == [
        "the models ['mine', 'each'] have the same design, and so tie in every voxel"
    ]
    close(evidence(study)["mine"], evidence(study)["each"], 1e-5)
    assert f"design: designs/{name.format(2)}" in fb.neuro.describe_study(study)


def test_a_design_with_nilearns_own_filter_still_ties(tmp_path):
    study = with_designs(tmp_path, "sub-1_run-{}_design.tsv", "nuisance = '*_x'", high_pass=0.01)
    run(study)
    close(evidence(study)["mine"], evidence(study)["each"], 1e-5)


def test_a_designs_own_drifts_and_confounds_get_weights_for_each_run(tmp_path):
    def renamed(table):
        return table.rename(columns={"rot_x": "pulse"})

    models = READY.replace("'designs'", "'designs'\nconfounds = 'pul*'")
    study = with_designs(tmp_path, "sub-1_run-{}_design.tsv", "", models, 0.01, renamed)
    drifts, confounds = run(study)
    assert drifts.startswith("the drifts ['drift_3'] of ready-made designs were left out")
    assert "have the confounds ['trans_x'] beyond" in confounds
    assert record(study)["results"]["regressors"]["mine"] == ["face", "house"]
    assert sorted(record(study)["settings"]["per_run_columns"]) == ["pulse", "trans_x"]
    study.write_text(study.read_text().replace("'pul*'", "['pul*', 'drift*']"))
    assert fb.neuro.run_study(study, participants=["1"], overwrite=True).done
    assert "drift_3" in record(study)["settings"]["per_run_columns"]


def test_ready_made_designs_need_no_events(tmp_path):
    models = "[models.a]\ndesign = 'designs/*desc-a*'\n[models.b]\ndesign = 'designs/*desc-b*'"
    study = with_designs(tmp_path, "sub-1_run-{}_desc-a_design.tsv", "nuisance = '*_x'", models)
    table = pd.read_csv(tmp_path / "designs/sub-1_run-1_desc-a_design.tsv", sep="\t")
    save(tmp_path / "designs/sub-1_desc-b_design.tsv", table[["face"]])
    for path in tmp_path.glob("raw/*/*/*events.tsv"):
        path.unlink()
    (note,) = run(study)
    assert note.endswith("sub-1_desc-b_design.tsv names no run, so 2 runs have that design")
    assert evidence(study)["a"] > evidence(study)["b"] + 10


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sub-2_run-{}_design.tsv", {}, "designs has no sub-1_task-x_run-1_design.tsv"),
        ("sub-1_desc-{}_design.tsv", {}, "has several designs for sub-1_task-x_run-1"),
        ("sub-1_run-{}_design.tsv", {"edit": lambda t: t[3:]}, "it has 77 rows, but"),
        (
            "sub-1_run-{}_design.tsv",
            {"edit": lambda t: t.set_axis(t.index * 1.5), "index": True},
            "a row every 3 s",
        ),
        (
            "sub-1_run-{}_design.tsv",
            {"models": READY.replace("'designs'", "'designs'\nconditions = 'each'")},
            "two columns named ['face', 'house']",
        ),
    ],
)
def test_designs_that_do_not_fit(tmp_path, name, options, message):
    assert message in failure(with_designs(tmp_path, name, **options))


DENOISING = """
[common]
conditions = { cue = "*" }
[factors.denoising]
none = {}
shift = { confounds = "trans_?" }
both = { confounds = ["trans_?", "rot_?", "motion_outlier*"] }
"""


def test_own_confounds_have_weights_for_each_run_and_are_averaged_over(tmp_path):
    keys = "noise = 'iid'\nhigh_pass = false\nscale_runs = false\naverage = 'cue'"
    study = write_study(tmp_path, None, keys, DENOISING)
    runs = [pd.read_csv(path, sep="\t") for path in sorted(tmp_path.glob("prep/*/*/*.tsv"))]
    series = []
    for path, table, weight in zip(
        sorted(tmp_path.glob("prep/*/*/*bold.nii")), runs, (0.4, -0.4), strict=True
    ):
        image = nib.load(path, mmap=False)
        data = (image.get_fdata() + weight * table.trans_x.to_numpy()).astype(np.float32)
        nib.save(nib.Nifti1Image(data, image.affine, image.header), path)
        series.append(data.reshape(8, -1).T)
    assert run(study) == []
    Y, cue = np.vstack(series).astype(float), design(study, "none").to_numpy()
    sets = [block_diag(*(table.to_numpy()[:, :count] for table in runs)) for count in range(3)]
    designs = [np.hstack([cue, columns]) for columns in sets]
    options = {"nuisance": np.ones(160), "unseen": "unit-information"}
    expected = fb.reference.glm.cv_lme(Y, designs + sets, **options)

    def values(*names):
        return np.array(
            [nib.load(tmp_path / f"out/sub-1/{name}.nii.gz").get_fdata().ravel() for name in names]
        )

    close(values("none_cvlme", "shift_cvlme", "both_cvlme"), expected[:3], 1e-7)
    close(values("baseline_1", "baseline_2", "baseline_3"), expected[3:], 1e-7)
    close(values("baseline")[0], logsumexp(expected[3:], axis=0) - np.log(3), 1e-7)
    assert expected[:3].mean(axis=1).argmax() == 1
    means = block_diag(np.ones((80, 1)), np.ones((80, 1)))
    weights = [np.linalg.lstsq(np.hstack([X, means]), Y, rcond=None)[0][0] for X in designs]
    chances = np.exp(expected[:3] - logsumexp(expected[:3], axis=0))
    close(values("cue_average")[0], (chances * weights).sum(axis=0), 1e-7)


def test_confounds_that_are_absent_or_nuisance_already(tmp_path):
    def change(run):
        run.confounds = run.confounds.drop(columns="rot_x") if run.subject == 2 else run.confounds

    study = write_study(tmp_path, change, "nuisance = 'trans_x'", DENOISING, subjects=2)
    assert run(study) == [
        "the confounds ['trans_?'] add no column to the nuisance",
        "the models ['none', 'shift'] have the same design, and so tie in every voxel",
    ]
    cause = fb.neuro.run_study(study, participants=["2"]).failed["sub-2"]
    assert "sub-2_task-x_run-1 has no column for the confounds 'rot_?' of model 'both'" in cause
    study.write_text(study.read_text().replace("rot_?", "rott_x"))
    with pytest.raises(ValueError, match="no confounds table has a column 'rott_x'; the nearest"):
        fb.neuro.run_study(study)
