"""Edition 2: its findings are those of fb.compare, and its effects those of effect_test."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import linalg

import fastbms as fb
from docs.examples import study_errors
from fastbms.cli import main
from fastbms.cli._arguments import parse

from ..support import Page, close
from .region_study import MODELS, REGIONS, SCANS, table, write_regions
from .small_study import record, response, write_study

SUBJECTS = [f"sub-{number}" for number in range(1, 21)]
AGE = np.random.default_rng(0).permutation(np.arange(20.0, 60, 2))
SITE = np.resize(["north", "south", "east"], len(SUBJECTS))
COLUMNS = {"cue": ["cue"], "gain": ["cue", "gain"], "both": ["cue", "gain", "loss"]}
PLAIN = "scale_runs = false\nhigh_pass = false\n"
CONTRAST = "[contrasts]\nnet = { weights = { gain = 1, loss = -1 } }\n"
WEAK = 0.2
TEST = {"permutations": 499, "nan_policy": "omit"}


def evidences(study, names, columns=COLUMNS):
    """Score the stored designs and the files' series by the functions for arrays."""
    found = {}
    for name in names:
        folder = study.parent / "xcp" / name.replace("_", "/")
        runs = [pd.read_csv(path, sep="\t") for path in sorted(folder.glob("func/*seg-*.tsv"))]
        design = table(study, f"{name}/designs.tsv").reindex(columns=COLUMNS["both"], fill_value=0)
        models = {model: design[picked] for model, picked in columns.items()}
        found[name] = fb.evidence(pd.concat(runs), models, folds=np.repeat([1, 2], SCANS))
    return found


def maps(study, folder="group"):
    return table(study, f"{folder}/by_region.tsv").set_index("region")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Gain acts in the insula too, by age. One subject has no losses, and one has no site."""

    def change(run):
        run.series["insula"] += (AGE[run.subject - 1] - AGE.mean()) / 3 * run.gain
        run.tables["motion.tsv"] = pd.DataFrame(
            {"framewise_displacement": [np.nan, run.subject**0.5 + run.number]}
        )
        if run.subject == 2:
            run.events["loss"] = 0

    folder = tmp_path_factory.mktemp("regions")
    keys = PLAIN + 'covariate = ["age", "bdi.total"]\nadjust = ["site", "mean_fd"]'
    models = MODELS + CONTRAST + '[comparisons.value]\nmodels = ["cue", "gain"]'
    study = write_regions(folder, change, keys, models, len(SUBJECTS))
    people = pd.DataFrame({"participant_id": SUBJECTS, "age": AGE, "site": ["n/a", *SITE[1:]]})
    people[::-1].to_csv(folder / "raw/participants.tsv", sep="\t", index=False)
    (folder / "raw/phenotype").mkdir()
    for name, total in ("bdi", np.arange(20) % 5), ("stai", np.arange(20)):
        scores = pd.DataFrame({"participant_id": SUBJECTS, "total": total})
        scores.to_csv(folder / f"raw/phenotype/{name}.tsv", sep="\t", index=False)
    report = fb.neuro.run_study(study)
    assert report.failed == {}
    return study, report, evidences(study, SUBJECTS)


@pytest.mark.slow
def test_findings_are_those_of_compare(finished):
    study, _, subjects = finished
    for folder, models in ("group", list(COLUMNS)), ("comparisons/value", ["cue", "gain"]):
        expected = fb.compare(subjects, models=models, **TEST)
        found = maps(study, folder)
        close(found[[f"{model}_z" for model in models]].T, expected.z, 1e-6)
        close(found[[f"{model}_cluster_p" for model in models]].T, expected.p, 1e-12)
        assert found.corrected_model.tolist() == (expected.winner() + 1).tolist()
    findings = table(study, "comparisons/value/findings.tsv").set_index("peak_region")
    assert findings.model.to_dict() == {"V1": "cue", "striatum": "gain", "insula": "gain"}
    assert findings.lacks["V1"].startswith("gain: ")


@pytest.mark.slow
def test_effects_and_covariates_are_those_of_the_array_tests(finished):
    study, report, subjects = finished
    adjust = {"site": [None, *SITE[1:]], "motion": np.arange(1, 21) ** 0.5 + 1.5}
    effects = table(study, "group/effects.tsv").set_index(["regressor", "test", "peak_region"])
    for name, weight in ("gain", "gain"), ("net", {"gain": 1, "loss": -1}):
        for test, covariate in ("mean", None), ("age", AGE), ("bdi.total", np.arange(20) % 5):
            options = TEST | {"covariate": covariate, "adjust": adjust, "threshold": 1e-9}
            expected = fb.group.effect_test(subjects, model="both", weight=weight, **options)
            rows = expected.to_frame().set_index("peak_region").loc[REGIONS]
            found = effects.sort_index().loc[name, test].loc[REGIONS]
            close(found[["estimate", "low", "high", "p"]], rows[["mean", "low", "high", "p"]], 1e-6)
            assert set(found.subjects) == {19 if name == "gain" else 18}
    assert effects.p["gain", "age", "insula"] < 0.05 < effects.p["gain", "age", "V1"]
    lme = np.array([subject.lme for subject in subjects.values()])
    expected = fb.group.covariate_test(lme, AGE, adjust=adjust, adjacency=False, **TEST)
    close(maps(study)[[f"{model}_covariate_age_z" for model in COLUMNS]].T, expected.z, 1e-6)
    notes = " ".join(report.group.record["notes"])
    assert "['sub-1'], who have no site" in notes and "'net' leaves out ['sub-2']" in notes


@pytest.mark.slow
def test_the_report_leads_with_the_result(finished):
    study, report, _ = finished
    html = report.report.read_text(encoding="utf-8")
    text = " ".join(Page(report.report).text.partition("pre-wrap; }")[2].split())
    opening = text.partition("Contents")[0]
    assert len(opening.split()) < 250 and "The regressor “gain” is needed in" in opening
    assert re.search(
        r"In striatum, the weight of “gain” is [\d.]+ \(95 % interval .*?per unit of gain", opening
    )
    assert "The weight of “gain” rises with age in insula" in opening
    places = [html.index(mark) for mark in ("<img", "<nav", 'id="effects"', 'id="caveats"')]
    assert places == sorted(places) and "Without correction" not in text
    assert set(re.findall(r'href="#(.*?)"', html)) <= set(re.findall(r'id="(.*?)"', html))
    for phrase in "repetition time was 2 s", "sampled at 0 of", "adjusted for site and mean_fd":
        assert phrase in text
    assert "confounds" not in text.partition("Methods The")[2].partition("Soch J")[0]
    assert len(list(study.parent.glob("out/sub-1/*"))) == 4
    assert not [name for name in maps(study) if "exceedance" in name]


@pytest.mark.slow
def test_the_commands_give_the_study_s_results(finished, tmp_path, capsys):
    study, *_ = finished
    tables = [str(study.parent / "out" / name / "by_region.tsv") for name in SUBJECTS]
    arguments = [
        "group",
        "--edition",
        "2",
        "--permutations",
        "499",
        "--out",
        str(tmp_path / "out/group"),
    ]
    for model in COLUMNS:
        arguments += ["--model", model, *tables]
    arguments += ["--contrast", "net", "both", "gain=1", "loss=-1", "--uncorrected", "--ffx"]
    arguments += ["--covariates", "age", *map(str, AGE), "--adjust", "site", "n/a", *SITE[1:]]
    arguments += ["--adjust", "motion", *map(str, np.arange(1, 21) ** 0.5), "--report"]
    assert main(arguments) == 0 and "net has a corrected effect in" in capsys.readouterr().out
    found, expected = maps(tmp_path / "study.toml"), maps(study)
    shared = [name for name in expected if "bdi" not in name]
    close(found[shared], expected[shared], 1e-9)
    assert "gain_protected_exceedance" in found and "gain_ffx_probability" in found
    assert "Without correction" in Page(tmp_path / "out/group/report.html").text


@pytest.mark.slow
def test_fits_that_changed_or_are_absent_are_refused(finished, tmp_path):
    folders = [
        shutil.copytree(finished[0].parent / "out" / name, tmp_path / name) for name in SUBJECTS[:3]
    ]
    models = {model: [folder / "by_region.tsv" for folder in folders] for model in COLUMNS}
    shutil.copy(folders[0] / "fits.npz", folders[1])
    with pytest.raises(ValueError, match=r"sub-2.fits.npz is gone, or is not the file"):
        fb.neuro.group_maps(models, tmp_path / "group", edition=2)
    (folders[1] / "cvlme.json").unlink()
    with pytest.raises(ValueError, match=r"not made by edition 2.*with edition=2 too"):
        fb.neuro.group_maps(models, tmp_path / "group", edition=2)
    with pytest.raises(ValueError, match="no column 'gian_cvlme'; the nearest is 'gain_cvlme'"):
        fb.neuro.group_maps(models | {"gian": models["gain"]}, tmp_path / "group", edition=2)


@pytest.mark.slow
def test_a_contrast_under_white_noise_is_nilearn_s(tmp_path):
    models = '[models]\nany.conditions = { cue = "*" }\neach.conditions = "each"\n[contrasts]\n'
    models += 'faces = { model = "each", weights = { face = 1, house = -1 } }'
    study = write_regions(tmp_path, None, 'noise = "iid"\nscale_runs = false', models, subjects=3)
    fb.neuro.run_study(study)
    contrasts = []
    for subject in SUBJECTS[:3]:
        designs = []
        for path in sorted(tmp_path.glob(f"raw/{subject}/func/*")):
            events = pd.read_csv(path, sep="\t")[["onset", "duration", "trial_type"]]
            times = 2.0 * np.arange(SCANS)
            designs.append(
                make_first_level_design_matrix(times, events, "spm", high_pass=1 / 128).to_numpy()
            )
        X = np.hstack(
            [np.vstack(designs)[:, :2], linalg.block_diag(*(run[:, 2:] for run in designs))]
        )
        Y = pd.concat(
            pd.read_csv(path, sep="\t") for path in sorted(tmp_path.glob(f"xcp/{subject}/func/*"))
        )
        vector = np.r_[1, -1, np.zeros(len(X.T) - 2)]
        contrasts.append(compute_contrast(*run_glm(Y.to_numpy(), X, "ols"), vector).effect_size())
        residual_sd = np.sqrt(np.linalg.lstsq(X, Y, rcond=None)[1] / (len(X) - len(X.T)))
        close(record(study, subject)["results"]["residual_sd"], np.median(residual_sd), 1e-6)
    close(maps(study).faces_mean, np.mean(contrasts, axis=0).ravel(), 1e-6, 0)


@pytest.mark.slow
def test_two_conditions_get_a_corrected_map_of_their_change(tmp_path):
    def change(run):
        if run.session == "post":
            run.series["insula"] += 2 * run.gain

    keys = PLAIN + 'conditions = ["pre", "post"]'
    models = MODELS.replace('both = { regressors = ["cue", "gain", "loss"] }', "")
    study = write_regions(tmp_path, change, keys, models, 10, ("pre", "post"))
    report = fb.neuro.run_study(study)
    columns = {model: COLUMNS[model] for model in ("cue", "gain")}
    pre, post = (
        evidences(study, [f"{name}_ses-{session}" for name in SUBJECTS[:10]], columns)
        for session in ("pre", "post")
    )
    pairs = list(zip(pre.values(), post.values(), strict=True))
    leads = [np.diff(after.score - before.score, axis=0)[0] for before, after in pairs]
    weights = [
        after.weights["gain"]["gain"] - before.weights["gain"]["gain"] for before, after in pairs
    ]
    found = maps(study)
    close(found.gain_change_post_p, fb.group.effect_test(leads, adjacency=False, **TEST).p, 1e-9)
    close(found.gain_change_post_mean, np.mean(weights, axis=0), 1e-6)
    close(found.post_gain_z, fb.compare(post, **TEST).z[1], 1e-6)
    assert found.change_post_model.tolist() == [0, 0, 2, 0]
    assert set(table(study, "group/findings.tsv").condition) == {"pre", "post"}
    assert "The weight of “gain” is higher in post in insula" in Page(report.report).text


@pytest.mark.slow
def test_only_sides_that_differ_in_their_confounds_keep_the_plain_evidence(tmp_path):
    def change(run):
        breath = np.random.default_rng([run.subject, run.number]).normal(size=SCANS)
        run.series += 0.7 * breath[:, None]
        confounds = {"breath": breath} | ({"breath_2": breath**2} if run.subject % 2 else {})
        run.tables["desc-confounds_timeseries.tsv"] = pd.DataFrame(confounds)

    models = MODELS.partition("[models]")[0] + (
        '[common]\nregressors = ["cue"]\n[factors]\n'
        'value = { none = {}, gain = { regressors = ["gain"] } }\n'
        'denoising = { raw = {}, breath = { confounds = ["breath*"] } }'
    )
    study = write_regions(tmp_path, change, "", models, subjects=12)
    report = fb.neuro.run_study(study)
    # The confound explains much in the ventricle, and yet no model of the task may win there.
    assert maps(study, "comparisons/value").corrected_model.tolist() == [1, 2, 1, 0]
    lme = [table(study, f"{name}/by_region.tsv").filter(like="_cvlme").T for name in SUBJECTS[:12]]
    expected = fb.group.cluster_test(
        lme=np.array(lme), families=[0, 1, 0, 1], adjacency=False, **TEST
    )
    close(maps(study, "comparisons/denoising")[["raw_z", "breath_z"]].T, expected.z, 1e-9)
    assert "compared by their plain evidence" in Page(report.report).text


@pytest.mark.slow
def test_images_and_the_upgrade_of_an_older_study(tmp_path, capsys):
    def change(run):
        run.events["trial_type"] = run.events.trial_type.replace("house", "house/car")
        run.sizes = np.where(run.events.trial_type == "face", 1.0, 0.5)

    study = write_study(tmp_path, change, "permutations = 199", subjects=8)
    assert main(["study", str(study)]) == 0 and capsys.readouterr().err.count("edition = 2") == 1
    before = {path: path.read_bytes() for path in tmp_path.glob("out/**/*.*")}
    assert "edition" not in record(study)["settings"]
    study.write_text("edition = 2\ncluster_threshold = 2.5\n" + study.read_text())
    assert main(["study", str(study)]) == 1
    assert "those of edition 1; pass --overwrite" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.glob("out/**/*.*")} == before

    assert (
        main(["study", str(study), "--overwrite"]) == 0 and "edition" not in capsys.readouterr().err
    )
    assert not list(tmp_path.glob("out/group/*exceedance*")) and not list(
        tmp_path.glob("out/*/ar1*")
    )
    (finding,) = table(study, "group/findings.tsv").itertuples()
    assert (finding.model, finding.voxels) == ("each", 8) and finding.mass < 8 * (8**0.5 - 2.5)
    # The runs' mean is 1,000, a face adds 15, and an instant of the closed form lasts a second.
    effects = table(study, "group/effects.tsv").set_index("regressor")
    close(effects.estimate[["face", "house/car"]], [1.5, 0.75], 0.05)
    assert set(effects.unit) == {"% of the mean signal"}
    close(nib.load(tmp_path / "out/group/house_car_mean.nii.gz").get_fdata().mean(), 0.75, 0.05)
    assert fb.neuro.run_study(study).skipped == SUBJECTS[:8]


def test_edition_2_changes_only_the_defaults_that_were_left(tmp_path, rng):
    def settings(name, **options):
        run, design = pd.DataFrame(rng.normal(size=(200, 2))), rng.normal(size=200)
        made = fb.neuro.cv_lme_maps(run, {"m": design}, tmp_path / name, **options)
        return [made.record["settings"][key] for key in ("noise", "splits", "baseline")]

    assert settings("first") == ["ar1", 2, False]
    assert settings("second", edition=2) == ["arma", 4, True]
    assert settings("stated", edition=2, noise="ar1", splits=2) == ["ar1", 2, True]
    for name in "series", "design":
        pd.DataFrame({name: rng.normal(size=200)}).to_csv(tmp_path / f"{name}.tsv", index=False)
    arguments = ["--bold", tmp_path / "series.tsv", "--model", "m", tmp_path / "design.tsv"]
    assert main(["cvlme", *map(str, [*arguments, "--out", tmp_path]), "--edition", "2"]) == 0
    assert json.loads((tmp_path / "cvlme.json").read_text())["settings"]["splits"] == 4


def test_a_weight_that_stands_in_for_a_dropped_column_is_not_given(tmp_path, rng):
    folders = [tmp_path / name for name in "abc"]
    for folder in folders:
        columns = pd.DataFrame(rng.normal(size=(200, 3)), columns=["face", "house", "gain"])
        models = {
            "all": columns.assign(any=columns.face + columns.house),
            "gain": columns[["gain"]],
        }
        fb.neuro.cv_lme_maps(pd.DataFrame(rng.normal(size=(200, 2))), models, folder, edition=2)
    tables = {model: [folder / "by_region.tsv" for folder in folders] for model in models}
    made = fb.neuro.group_maps(tables, tmp_path / "group", edition=2, permutations=19)
    assert list(made.record["results"]["voxels_with_effect"]) == ["gain"]
    assert "the effect of 'face' leaves out all subjects" in str(made.record["notes"])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("cluster_threshold = 0.001", "must be a z of at least 1, such as 3.1"),
        ("contrasts.a.weights = { gian = 1 }", "regressor 'gian' .* the nearest is 'gain'"),
        ("contrasts.a = { model = 'cue', weights.gain = 1 }", "model 'cue' lacks the regressor"),
        ("contrasts.a = { model = 'bth', weights.gain = 1 }", "not a model; the nearest is 'both'"),
        ("contrasts.a = { gain = 1 }", "needs weights for regressors"),
        ("contrasts.a.weights = { gain = 0 }", "all weights of the contrast 'a' are 0"),
        ("covariate = 'total'", r"\['bdi.tsv', 'stai.tsv'\] .* as in 'bdi.total'"),
        ("covariate = 'agee'", "the nearest is 'age'"),
        ("adjust = 'mean_fd'", "mean_fd needs 'framewise_displacement', but sub-1.* has neither"),
        ("adjust = 'age'\nconditions = ['a', 'b']", "adjust does not go with conditions"),
        ("nuisance = 'csf'", "no series has a _desc-confounds_timeseries.tsv"),
        ("regions = 'median'", "regions must be one of 'mean'"),
    ],
)
def test_a_bad_key_is_refused_before_anything_is_computed(tmp_path, keys, cause):
    study = write_regions(tmp_path, None, keys)
    (tmp_path / "raw/phenotype").mkdir()
    for name, column in (
        ("participants", "age"),
        ("phenotype/bdi", "total"),
        ("phenotype/stai", "total"),
    ):
        (tmp_path / f"raw/{name}.tsv").write_text(f"participant_id\t{column}\nsub-1\t3\n")
    with pytest.raises(ValueError, match=cause):
        fb.neuro.run_study(study)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "key",
    ["uncorrected = true", "adjust = 'a'", "covariate = ['a', 'b']", "contrasts.a.weights.b = 1"],
)
def test_a_newer_key_asks_for_its_edition(tmp_path, key):
    with pytest.raises(ValueError, match=r"new in edition 2; set the study's key edition = 2$"):
        fb.neuro.run_study(write_study(tmp_path, None, key))


def test_what_would_fail_the_group_is_refused_at_once(tmp_path):
    study = write_regions(tmp_path, None, 'covariate = "age"\nadjust = "months"', subjects=5)
    people = pd.DataFrame({"participant_id": SUBJECTS, "age": AGE, "months": 12 * AGE})
    people.to_csv(tmp_path / "raw/participants.tsv", sep="\t", index=False)
    with pytest.raises(ValueError, match=r"the test of age: .* a mix of what is adjusted for"):
        fb.neuro.describe_study(study)
    study.write_text(study.read_text().replace('"months"', '"participant_id"'))
    with pytest.raises(ValueError, match="adjust: 5 subjects are too few"):
        fb.neuro.describe_study(study)


@pytest.mark.slow
def test_the_report_says_where_a_withdrawn_model_left_no_winner(tmp_path):
    def change(run):  # an effect of loss that is too weak to pass
        loss = response(run.events, 2.0 * np.arange(SCANS), run.events.loss)
        run.series["striatum"] += 2 * run.gain + WEAK * loss

    study = write_regions(tmp_path, change, PLAIN + "threshold = 0.9", subjects=14)
    report = fb.neuro.run_study(study)
    assert maps(study).corrected_model.striatum == 0 and maps(study).gain_z.striatum > 3.5
    assert (
        "In striatum, “gain” leads all smaller ones"
        in Page(report.report).text.partition("Contents")[0]
    )
    assert "--threshold does nothing unless you pass --uncorrected" in report.group.record["notes"]


@pytest.mark.parametrize("flag", [["--contrast", "a=1", "b=-1"], ["--covariates", "53", "41"]])
def test_a_forgotten_name_is_refused(flag, capsys):
    assert main(["group", "--model", "a", "b", "--out", "c", "--edition", "2", *flag]) == 1
    assert f"{flag[0]} starts with " in capsys.readouterr().err


def test_shortened_flags_mean_what_they_did():
    group = parse(["group", "--model", "a", "b", "--out", "c", "--con", "x", "--cov", "1"])
    assert (group.conditions, group.covariate) == (["x"], ["1"])
    assert parse(["cvlme", "--spm", "a", "b", "--out", "c", "--re"]).resample_mask


@pytest.mark.slow
def test_the_simulation_of_null_studies_runs():
    rates = study_errors.error_rates("regions", sizes=[10], studies=3, pool=12)
    assert len(rates) == 9 and rates[10].mean() < 0.2
