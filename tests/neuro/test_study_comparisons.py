"""Factors, comparisons and conditions, in simulated studies."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
from scipy.special import logsumexp

import fastbms as fb
from fastbms.cli import main

from ..support import Page, close
from .small_study import MODELS, VALUE, design, record, write_study

SUBJECTS = [f"sub-{number}" for number in range(1, 9)]
SPACE = """
[regressors]
cue = {}
value = { modulator = "gain" }
[common]
regressors = ["cue"]
[factors.coding]
"=b'none&" = {}
linear = { regressors = ["value"] }
[factors.motion]
plain = {}
shift = { confounds = ["trans_x"] }
[models.turned]
regressors = ["cue", "value"]
confounds = ["rot_x"]
"""
NONE = "=b'none&"


def with_value(run):
    run.sizes = run.events.gain / 2
    if (run.subject, run.number) == (3, 2):
        run.events["gain"] = run.sizes = np.where(np.arange(len(run.events)) == 0, 3, 4)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = write_study(
        tmp_path_factory.mktemp("space"), with_value, "permutations = 300", SPACE, subjects=8
    )
    return study, fb.neuro.run_study(study)


def values(folder, name):
    return nib.load(folder / f"{name}.nii.gz").get_fdata()


def by_hand(study, out, models, baselines, **options):
    """`group_maps` on the subjects' maps, with the mean of these baselines."""
    folders, baseline = [study.parent / "out" / name for name in SUBJECTS], None
    if baselines:
        means = [
            logsumexp([values(folder, name) for name in baselines], axis=0) - np.log(len(baselines))
            for folder in folders
        ]
        baseline = [nib.Nifti1Image(mean, np.diag([3.0, 3, 3, 1])) for mean in means]
    maps = {model: [folder / f"{model}_cvlme.nii.gz" for folder in folders] for model in models}
    return fb.neuro.group_maps(
        maps, out, baseline=baseline, permutations=300, method="auto", ffx=True, **options
    )


def require_same_maps(found, expected):
    names = [path.name.removesuffix(".nii.gz") for path in expected.files if path.suffix == ".gz"]
    assert "corrected_model" in names
    for name in names:
        close(values(found.folder, name), values(expected.folder, name), 1e-9)


@pytest.mark.slow
def test_each_factor_is_a_comparison_of_families(finished, tmp_path):
    study, report = finished
    assert report.failed == {} and list(report.comparisons) == ["coding", "motion"]
    models = [f"{coding}+{motion}" for coding in (NONE, "linear") for motion in ("plain", "shift")]
    assert list(report.group.record["inputs"]["models"]) == [*models, "turned"]
    coding, motion = report.comparisons.values()
    assert coding.folder == study.parent / "out/comparisons/coding"
    families = {NONE: models[:2], "linear": models[2:]}
    require_same_maps(
        coding,
        by_hand(study, tmp_path / "a", models, ["baseline_1", "baseline_2"], families=families),
    )
    assert coding.record["results"]["voxels_corrected"] == {NONE: 0, "linear": 8}
    explained = values(coding.folder, "explained_variance")
    assert explained.min() > 0.3 and explained.max() < 1
    families = {"plain": models[::2], "shift": models[1::2]}
    require_same_maps(motion, by_hand(study, tmp_path / "b", models, [], families=families))
    assert motion.record["notes"] == [] and "baseline" not in motion.record["inputs"]


@pytest.mark.slow
def test_the_report_has_each_comparison_and_the_correlations(finished):
    study, report = finished
    page = Page(report.report)
    for phrase in (
        "Comparison: coding",
        f"the families {NONE} (2 models), linear (2 models)",
        "Only confounds differ here",
        "not for the number of comparisons",
        "We crossed 2 factors into 4 models",
    ):
        assert phrase in page.text
    assert "There is no baseline. Where" not in page.text
    columns = design(study, "linear+plain", "sub-3").to_numpy()[80:]
    drifts = np.cos(np.pi / 80 * np.outer(np.arange(80) + 0.5, range(3)))
    expected = np.corrcoef((columns - drifts @ np.linalg.lstsq(drifts, columns, rcond=None)[0]).T)[
        0, 1
    ]
    found = record(study, "sub-3")["results"]["correlations"]["linear+plain"]["sub-3_task-x_run-2"]
    assert found == {
        "pair": ["cue", "value"],
        "r": round(expected, 3),
        "multiple_r": round(expected, 3),
    }
    worst = page.text.partition("worst runs")[2]
    assert worst.index("sub-") == worst.index(f"sub-3_task-x_run-2: R {found['r']:.2f}")


@pytest.mark.slow
def test_adding_a_comparison_computes_no_subject_again(finished, tmp_path, capsys):
    shutil.copytree(finished[0].parent, tmp_path / "study")
    study = tmp_path / "study/study.toml"
    reordered = (
        study.read_text().replace("plain = {}\n", "").replace("[models", "plain = {}\n[models")
    )
    study.write_text(
        reordered.replace("[factors.motion]", "[factors.moving]")
        + f'[comparisons.pair]\nmodels = ["turned", "{NONE}+s*"]\n'
        + "[comparisons.plain]\nfamilies = { with = 'linear+plain', without = ['*none*plain'] }"
    )
    with ThreadPoolExecutor(1) as pool:
        report = fb.neuro.run_study(study, executor=pool)
    assert (report.done, report.skipped, report.failed) == ([], SUBJECTS, {})
    expected = by_hand(
        study, tmp_path / "a", ["turned", f"{NONE}+shift"], ["baseline_2", "baseline_3"]
    )
    require_same_maps(report.comparisons["pair"], expected)
    assert "can win by either" in str(report.comparisons["pair"].record["notes"])
    assert report.comparisons["plain"].record["notes"] == []
    families = {"with": ["linear+plain"], "without": [f"{NONE}+plain"]}
    expected = by_hand(
        study, tmp_path / "b", [f"{NONE}+plain", "linear+plain"], ["baseline_1"], families=families
    )
    require_same_maps(report.comparisons["plain"], expected)
    moving, motion = report.comparisons["moving"].folder, finished[1].comparisons["motion"].folder
    close(values(moving, "shift_exceedance"), values(motion, "shift_exceedance"))
    assert "['motion'] in comparisons are from an earlier study file" in str(
        report.group.record["notes"]
    )
    assert main(["study", str(study), "--dry-run"]) == 0
    assert (
        "comparison plain: the families with (1 model), without (1 model)\n  with: linear+plain"
        in capsys.readouterr().out
    )


def described(finished, models):
    study = finished[0].with_name("other.toml")
    study.write_text(finished[0].read_text().partition("[regressors]")[0] + models)
    return fb.neuro.describe_study(study, participants=["1"])


def test_levels_change_regressors_and_equal_models_get_one_note(finished):
    lines = described(
        finished,
        """
        [regressors]
        cue = { duration = 3 }
        value = { like = "cue", modulator = "gain" }
        [common]
        regressors = "cue"
        hrf = "glover"
        change.cue.duration = 2
        [factors.coding]
        none = {}
        some = { regressors = "value", hrf = "spm" }
        [factors.scale]
        linear = {}
        log = { change.value.transform = "log" }
        [factors.time]
        long = {}
        short = { change.cue.duration = 0.5 }
        """,
    ).splitlines()
    assert lines[1:3] == [
        "8 models",
        "model none+linear+long: cue (all events lasting 2 s), with the HRF 'glover'",
    ]
    assert lines[9] == (
        "model some+log+short: cue (all events lasting 0.5 s), value (all events lasting 0.5 s, "
        "times the centred log(gain)), with the HRF 'spm'"
    )
    assert [line for line in lines if "same design" in line] == [
        "note: the models ['none+linear+long', 'none+log+long'] have the same design, and so tie "
        "in every voxel; so do ['none+linear+short', 'none+log+short']"
    ]


TWO = "[factors.a]\nx = { conditions = 'each' }\ny = {}\n"


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (
            "".join(f"[factors.f{at}]\na = {{}}\nb = {{}}\n" for at in range(9)),
            "the limit of 256 models",
        ),
        (
            "".join(f"[factors.f{at}]\na = {{}}\nb = {{}}\n" for at in range(5000)),
            "the limit of 256 models",
        ),
        (
            TWO + "[regressors]\n" + "".join(f"r{at} = {{}}\n" for at in range(257)),
            "the limit is 256",
        ),
        (TWO + "".join(f"[comparisons.c{at}]\n" for at in range(65)), "the limit is 64"),
        ("[factors.a]\nx = {}", "at least 2 levels"),
        (TWO + "smoothing = 6", "the study's own keys go above the first [table]"),
        (TWO + "z = { regresors = [] }", "[factors.a.z] has no key 'regresors'; the nearest"),
        (TWO + "z = { regressors = ['cue'] }", "[factors.a.z] names 'cue', which is not in"),
        (TWO + "z = { bins = 3 }", "[factors.a.z] has bins, which need"),
        (TWO + "'../z' = {}", "the level name '../z' cannot be part of a file name"),
        (TWO.replace(".a", ".'../a'"), "comparison name '../a' cannot be part of a file name"),
        (
            TWO + "z = { hrf = 'spm' }\n[factors.b]\nv = { hrf = 'glover' }\nw = {}",
            "[factors.a.z] and [factors.b.v] both set hrf",
        ),
        (
            TWO + "[factors.b]\nv = { conditions = ['face'] }\nw = {}",
            "no other conditions can be added",
        ),
        (
            "[factors.a]\nx = {}\n'x+y' = {}\n[factors.b]\n'y+z' = {}\nz = {}",
            "two combinations of levels are named 'x+y+z'",
        ),
        (TWO + "[models.x]\nconditions = []", "the factors already make a model 'x'"),
        (MODELS + "[common]\nhrf = 'spm'", "[common] is for the models of [factors]"),
        (MODELS + "[models.z]\ndesign = 'nowhere'", "nowhere, which is no folder"),
        (MODELS + "[models.z]\ndesign = 'prep'", "there are no tables such as"),
        (TWO + "[comparisons.a]\nmodels = '*'", "has the name of a factor"),
        (TWO + "[comparisons.b]\nmodels = 'x'", "[comparisons.b]: it needs at least 2"),
        (TWO + "[factors.c]\nv = {}\nw = {}\n[comparisons.b]\nmodels = ['x', 'y']", "by a pattern"),
        (TWO + "[comparisons.b]", "it needs either models or families"),
        (TWO + "[comparisons.b]\nmodels = ['x', 'z*']", "'z*' is not a model"),
        (
            TWO + "[comparisons.b]\nfamilies = { c = '*', d = 'x' }",
            "'x' is in the families 'c' and 'd'",
        ),
        ("conditions = ['pre']" + MODELS, "conditions needs at least 2"),
        ("conditions = { a = 1, b = [1, 2] }" + MODELS, "the session '1' twice"),
    ],
    ids=range(26),
)
def test_mistakes_in_a_space(finished, models, message):
    study = finished[0].with_name("mistaken.toml")
    study.write_text(finished[0].read_text().partition("permutations")[0] + models)
    with pytest.raises(ValueError, match=r"mistaken\.toml: ") as caught:
        fb.neuro.describe_study(study)
    assert message in str(caught.value)


def in_sessions(folder, keys, subjects):
    """Two runs are before, and two after, when the gain takes over from the trial type."""

    def change(run):
        run.sizes = run.events.gain if run.number > 2 else 1 + (run.events.trial_type == "face")

    comparison = "[comparisons.gain]\nfamilies = { without = ['any', 'each'], with = 'value' }"
    study = write_study(
        folder, change, keys, MODELS + VALUE + comparison, subjects=subjects, runs=4
    )
    for path in list(folder.glob("*/sub-*/func/*")):
        subject, session = (
            path.parts[-3],
            "ses-pre" if "run-1" in path.name or "run-2" in path.name else "ses-post",
        )
        target = (
            path.parents[1] / session / "func" / path.name.replace(subject, f"{subject}_{session}")
        )
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
    return study


@pytest.mark.slow
def test_conditions_are_those_of_group(tmp_path):
    study = in_sessions(tmp_path, "conditions = ['pre', 'ses-post']\nthreshold = 0.6", 4)
    for side in "raw", "prep":
        shutil.rmtree(tmp_path / side / "sub-4/ses-post")
    assert fb.neuro.run_study(study, participants=["2"]).done == ["sub-2_ses-pre", "sub-2_ses-post"]
    outlook = fb.neuro.describe_study(study)
    assert outlook.startswith("4 subjects, 14 runs") and outlook.endswith(
        "1 of 4 subjects have problems"
    )
    report = fb.neuro.run_study(study)
    assert "each subject needs all conditions" in report.failed.pop("sub-4_ses-post")
    assert report.failed == {
        "sub-4_ses-pre": "it was left out of the group, as sub-4_ses-post failed"
    }
    folders = [
        tmp_path / f"out/sub-{at}_ses-{session}" for at in (1, 2, 3) for session in ("pre", "post")
    ]
    maps = {
        model: [folder / f"{model}_cvlme.nii.gz" for folder in folders]
        for model in ("none", "any", "each", "value")
    }
    expected = fb.neuro.group_maps(
        maps, tmp_path / "direct", conditions=3 * ["pre", "post"], method="auto"
    )
    assert [path.name for path in report.group.files] == [path.name for path in expected.files]
    for name in "different_exceedance", "post_value_expected_frequency":
        close(values(report.group.folder, name), values(expected.folder, name))
    gain, text = report.comparisons["gain"].folder, Page(report.report).text
    changed = values(gain, "thresholded_model") == 2
    means = (
        values(gain, f"{part}_with_expected_frequency")[changed].mean() for part in ("pre", "post")
    )
    assert "with{:.2f}{:.2f}".format(*means) in text and "2 of 8 conditions of subjects" in text
    assert (
        values(gain, "post_with_exceedance").min()
        > 0.9
        > 0.5
        > values(gain, "pre_with_exceedance").mean()
    )
    assert "pre (session pre) and post" in text and "a subject's runs in each condition" in text
    assert values(gain, "different_expected_frequency").mean() > 0.6
    assert (
        "Conditions were compared as by Rigoux et al. (2014), uncorrected"
        in Page(report.report).text
    )
    study.write_text(
        study.read_text().replace("['pre', 'ses-post']", "{ before = 'pre', after = ['post'] }")
    )
    assert fb.neuro.run_study(study, participants=["1"]).done == ["sub-1_before", "sub-1_after"]
    study.write_text("sessions = 'pre'\n" + study.read_text())
    with pytest.raises(ValueError, match="sessions does not go with conditions"):
        fb.neuro.run_study(study)
