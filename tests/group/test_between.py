"""Groups, conditions, names and figures."""

import itertools
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

import fastbms as fb
from fastbms.cli import main
from fastbms.reference import group as twin

from ..support import close, python, same_fields
from ..tables.test_evidence_tables import MODELS, fits, rfx  # noqa: F401


def sure(*models):
    return np.where(np.eye(2)[list(models)], 0, -np.inf)


@pytest.mark.parametrize("implementation", [fb.group, twin])
def test_groups_of_sure_subjects_give_the_beta_binomial_bayes_factor(implementation):
    result = implementation.between_groups(sure(0, 0, 0, 1, 1, 1, 1, 0, 1), list("aaaabbbcc"))
    expected = special.betaln([4, 1, 2], [2, 4, 2]).sum() - special.betaln(5, 6)
    close(result.log_bf, expected)
    close(result.probability_same, 1 / (1 + np.exp(expected)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ep"},
        {"method": "vb", "values": "nll"},
        {"families": [0, 1, 1], "nan_policy": "omit"},
    ],
)
def test_groups_match_twin(rng, options):
    lme, groups = 3 * rng.normal(size=(9, 3, 2, 3)), rng.permutation(np.arange(9) % 3)
    lme[2, 1, 0, 0] = np.nan
    result = fb.group.between_groups(lme, groups, **options)
    same_fields(result, twin.between_groups(lme, groups, **options), 1e-7)
    alone = fb.group.rfx(lme[groups == 1], **{"method": "auto"} | options)
    close(result.groups[1].attribution, alone.attribution)


@pytest.mark.parametrize(
    "options", [{}, {"families": [0, 1, 1]}, {"nan_policy": "omit", "method": "vb"}]
)
@pytest.mark.parametrize("conditions", [2, 4])
def test_conditions_match_twin(rng, conditions, options):
    lme = rng.normal(size=(6, conditions, 3, 18)) * np.logspace(-1, 3, 18) - 500
    lme[2, 1, 0, 3], lme[3, 0, 1, 4], lme[..., 0, 5] = np.nan, -np.inf, 1000
    same_fields(*(module.between_conditions(lme, **options) for module in (fb.group, twin)), 1e-8)


@pytest.mark.parametrize("implementation", [fb.group, twin])
def test_conditions_by_hand(implementation):
    result = implementation.between_conditions(np.log([[[1, 2], [3, 5]]]))
    same, different = (1 * 3 + 2 * 5) / 2, (1 * 5 + 2 * 3) / 2
    close(result.attribution[0, 0], same / (same + different))


def test_many_conditions_and_models_need_no_tuples():
    result = fb.group.between_conditions(np.zeros((5, 300, 40)))
    close(result.exceedance, [0.5, 0.5])
    close(result.log_evidence, 0)


def test_bad_groups_and_conditions():
    for call, message in (
        (lambda: fb.group.between_groups(np.zeros((4, 2)), [0] * 4), "at least 2"),
        (lambda: fb.group.between_groups(np.zeros((4, 2)), [0, 1]), "each of the 4 subjects"),
        (lambda: fb.group.between_conditions(np.zeros((4, 1, 2))), "at least 2 conditions"),
        (lambda: fb.group.between_conditions(fits(0)), "subject and condition"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_names_travel():
    frame = fits(0)
    result = fb.group.rfx(-2 * frame, values="bic", method="auto")
    assert (result.names, result.subjects) == (MODELS, list(frame.index))
    close(
        result.to_frame().loc["wsls", "exceedance"],
        fb.group.rfx(frame.to_numpy(), method="exact").exceedance[2],
    )
    close(result.to_frame("attribution").loc["sub-03"], result.attribution[2], 0)
    assert all(word in str(result) and word in repr(result) for word in ("kalman", "sub-10"))
    by_name = fb.group.rfx(frame, families={"learn": ["kalman", "rw"], "heuristic": ["wsls"]})
    by_series = fb.group.rfx(frame, families=pd.Series(["a", "b", "b"], MODELS[::-1]))
    assert (by_name.names, by_series.names) == (["learn", "heuristic"], ["a", "b"])
    close(by_name.alpha, by_series.alpha[::-1])
    close(by_name.alpha, fb.group.rfx(frame.to_numpy(), families={"x": [0, 1], "y": [2]}).alpha)
    assert fb.group.rfx(frame.set_axis([5, 6, 7], axis=1)).names == [5, 6, 7]
    voxels = fb.group.rfx(np.random.default_rng(0).normal(size=(4, 3, 2, 5)))
    close(voxels.to_frame().loc[(2, 7), "alpha"], voxels.alpha[2, 1, 2], 0)


def test_names_need_no_pandas():
    code = "import sys; sys.modules['pandas'] = None; import fastbms as fb; "
    assert (
        "['a', 'b']"
        in python("-c", code + "print(fb.group.rfx([[0, 1]], families=[*'ab']).names)").stdout
    )


GROUPS = np.array(["patient", "control"] * 5)


def sessions():
    return pd.concat({"pre": fits(0), "post": fits(3)}, names=["session"])


def test_frames_with_groups_and_conditions():
    frame = fits(0).assign(group=GROUPS)
    expected = fb.group.between_groups(fits(0).to_numpy(), GROUPS)
    for result in (
        fb.group.between_groups(frame, "group"),
        fb.group.between_groups(fits(0), frame.group[::-1]),
    ):
        close(result.log_bf, expected.log_bf)
        assert result.groups["patient"].subjects[:2] == ["sub-01", "sub-03"] and "control" in str(
            result
        )
    with pytest.warns(UserWarning, match="pooled"):
        fb.group.rfx(frame)
    expected = fb.group.between_conditions(np.stack([fits(0), fits(3)], axis=1))
    for given in sessions(), sessions().reset_index():
        close(fb.group.between_conditions(given).exceedance, expected.exceedance)
    with pytest.warns(UserWarning, match="between_conditions"):
        assert len(fb.group.rfx(sessions()).subjects) == 20


@pytest.mark.parametrize("form", ["wide", "coded", "long", "named"])
def test_the_command_compares_groups(rfx, form):  # noqa: F811
    frame, options = fits(0).assign(group=GROUPS), []
    if form == "coded":
        frame["group"] = (GROUPS == "patient") + 1
    if form == "long":
        frame = frame.reset_index().melt(["subject", "group"], var_name="model")
    if form == "named":
        frame, options = frame.rename(columns={"group": "arm"}), ["--group-column", "arm"]
    report, expected = rfx(frame.to_csv(), *options), fb.group.between_groups(fits(0), GROUPS)
    close(report["between_groups"]["log_bf"], expected.log_bf)
    close(list(report["groups"].values())[1]["exceedance"], expected.groups["patient"].exceedance)
    close(report["alpha"], fb.group.rfx(fits(0), method="auto" if options else "vb").alpha)
    assert bool(report["notes"]) != bool(options)


@pytest.mark.parametrize("form", ["wide", "long", "named"])
def test_the_command_compares_conditions(rfx, form):  # noqa: F811
    frame, options = sessions().reset_index().sample(frac=1, random_state=0), []
    if form == "long":
        frame = frame.melt(["subject", "session"], var_name="model")
    if form == "named":
        frame, options = frame.rename(columns={"session": "when"}), ["--condition-column", "when"]
    report = rfx(frame.to_csv(index=False), *options)
    close(
        report["between_conditions"]["exceedance"],
        fb.group.between_conditions(sessions()).exceedance,
    )
    close(report["conditions"]["post"]["alpha"], fb.group.rfx(fits(3), method="exact").alpha)
    assert "--nan-policy" in rfx(frame[1:].to_csv(index=False), *options)
    assert rfx(frame[1:].to_csv(index=False), "--nan-policy", "omit", *options)["subjects"] == 9


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_the_command_prints_and_draws(tmp_path, capsys, suffix):
    frames = {"png": fits(0), "pdf": fits(0).assign(group=GROUPS), "svg": sessions()}
    frames[suffix].rename(columns={"rw": "$_a^$"}).to_csv(tmp_path / "fits.csv")
    arguments = ["rfx", str(tmp_path / "fits.csv"), "--method", "auto", "--plot"]
    assert main([*arguments, str(tmp_path / f"fits.{suffix}")]) == 0
    assert (tmp_path / f"fits.{suffix}").stat().st_size > 5000
    assert "by method exact" in capsys.readouterr().out
    assert main([*arguments, str(tmp_path / "fits.csv")]) == 1


def test_figures_show_the_result():
    result = fb.group.rfx(fits(0), method="exact")
    left, right = Figure().subplots(2)
    assert fb.plot.frequencies(result, ax=left) is left
    close([bar.get_width() for bar in left.patches], result.expected_frequency)
    close(np.array(left.collections[0].get_segments())[..., 0].T, result.interval())
    assert [label.get_text() for label in left.get_yticklabels()] == MODELS
    assert f"{result.exceedance[1]:.3f}" in [text.get_text() for text in left.texts]
    close(fb.plot.attribution(result, ax=right).images[0].get_array().data, result.attribution.T)
    with pytest.raises(ValueError, match="one voxel"):
        fb.plot.frequencies(fb.group.rfx(np.zeros((3, 2, 4))))


@pytest.mark.slow
def test_maps_of_groups_and_conditions(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lme = rng.normal(-500, 3, (6, 2, 2, 3, 3, 2))
    for subject, session, model in np.ndindex(lme.shape[:3]):
        nib.Nifti1Image(lme[subject, session, model], np.eye(4)).to_filename(
            f"sub-{subject}_ses-{session}_m{model}.nii"
        )

    def run(pattern, *options, order=sorted):
        models = [
            word
            for m in "01"
            for word in ("--model", f"m{m}", *order(map(str, Path().glob(f"{pattern}_m{m}.nii"))))
        ]
        return main(["group", *models, "--out", "out", "--overwrite", "--quiet", *options])

    def values(name):
        return nib.load(f"out/{name}.nii.gz").get_fdata()

    assert run("*ses-0", "--groups", *"aabbba") == 0
    expected = fb.group.between_groups(lme[:, 0], [*"aabbba"])
    close(values("groups_log_bf"), expected.log_bf)
    close(values("b_m1_exceedance"), expected.groups["b"].exceedance[1])
    assert json.loads(Path("out/group.json").read_text())["results"]["method"] == "exact"
    assert run("*", "--conditions", *["pre", "post"] * 6) == 0
    close(values("different_exceedance"), fb.group.between_conditions(lme).exceedance[1])
    close(values("post_m0_exceedance"), fb.group.rfx(lme[:, 1], method="exact").exceedance[0])
    assert not Path("out/groups_log_bf.nii.gz").exists()

    def crossed(paths):
        paths = sorted(paths)
        return paths[::2] + paths[::-2]

    assert run("*", "--conditions", *"10" * 6) == 1
    assert run("*", "--conditions", *"01" * 6) == 0
    assert run("*") == run("*", "--conditions", *["pre"] * 6, *["post"] * 6, order=crossed) == 1


@pytest.mark.slow
def test_labels_that_the_paths_contradict(rng, tmp_path):
    paths = {model: [] for model in "ab"}
    for subject, session, model in itertools.product("123", ["post", "pre"], "ab"):
        paths[model].append(tmp_path / f"sub-{subject}_ses-{session}_{model}.nii")
        nib.Nifti1Image(rng.normal(size=(2, 2, 2)), np.eye(4)).to_filename(paths[model][-1])
    with pytest.raises(ValueError, match="labelled 'Pre', but its path says 'post'"):
        fb.neuro.group_maps(paths, tmp_path / "out", conditions=["Pre", "Post"] * 3)
    for labels in ["post", "pre"], ["b", "a"]:
        maps = fb.neuro.group_maps(paths, tmp_path / "out", conditions=labels * 3, overwrite=True)
        assert maps.record["results"]["subjects"] == 3


def test_a_series_of_groups_goes_by_its_index():
    frame, codes = fits(0).reset_index(), (GROUPS == "patient") + 0
    shuffled = frame.sample(frac=1, random_state=0)
    for lme, groups in (
        (shuffled, pd.Series(codes)),
        (shuffled, pd.Series(codes, frame.subject)),
        (shuffled.set_index("subject"), pd.Series(codes, frame.subject)),
        (shuffled.assign(group=pd.Series(codes)), "group"),
    ):
        result = fb.group.between_groups(lme, groups)
        assert sorted(result.groups[1].subjects) == list(frame.subject[::2])
    with pytest.raises(ValueError, match="neither"):
        fb.group.between_groups(fits(0), pd.Series(codes, range(5, 15)))


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_a_missing_label_is_no_group(missing):
    labels = [missing, *GROUPS[1:].tolist()]
    with pytest.raises(ValueError, match="no label"):
        fb.group.between_groups(fits(0).assign(group=labels), "group")
    with pytest.raises((TypeError, ValueError), match="missing"):
        fb.group.between_groups(fits(0), labels)


def test_frames_of_conditions_that_are_unclear_or_incomplete():
    with pytest.raises(TypeError, match=r"pd\.concat"):
        fb.group.between_conditions([fits(0), fits(3)])
    with pytest.warns(UserWarning, match="nan_policy"):
        assert np.isnan(fb.group.between_conditions(sessions()[1:]).exceedance).all()


def test_the_command_names_what_is_wrong_with_groups(rfx):  # noqa: F811
    named, frame = ("--group-column", "group"), fits(0).assign(group=GROUPS)
    for label, message in ("NA", "no label"), ("Patient", "both 'Patient' and 'patient'"):
        text = frame.assign(group=[label, *GROUPS[1:]]).to_csv()
        assert message in rfx(text, *named) and message in str(rfx(text)["notes"])
    long = frame.reset_index().melt(["subject", "group"], var_name="model")
    long.loc[0, "group"] = "control"
    assert "'sub-01' has 'control'" in rfx(long.to_csv(index=False), *named)
    assert "not compared" in str(rfx(long.to_csv(index=False))["notes"])
    assert "different people" in str(rfx(sessions().to_csv(), "--group-column", "session")["notes"])
    both = sessions().assign(group=[*GROUPS] * 2).to_csv()
    assert "line 2 and line 12" in rfx(both, *named)
