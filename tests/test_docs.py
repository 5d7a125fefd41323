"""Every example in the README and the docs runs, and the papers' results hold."""

import inspect
import itertools
import json
import os
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import nbclient
import nbformat
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib import image as pictures
from scipy import ndimage

import fastbms as fb
from docs.examples import (
    ar_orders,
    bayes_factor_and_p,
    calibration,
    correlation_roc,
    decision_regions,
    equal_correlations,
    power_check,
    t_prior_losses,
)
from fastbms.cli import main

from .support import ROOT, Page, close, python

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


# Each walk-through, and the picture that it ends in.
PICTURES = {
    "walkthrough_fmri": "simulated/results/comparisons/value/overview.png",
    "walkthrough_learning": "learning/results/comparisons/learning/overview.png",
    "walkthrough_rate": "learning/rate/group/learning_alpha.png",
    "walkthrough_prf": "fields.png",
    "walkthrough_planning": "plan.png",
    "walkthrough_table": "fits.png",
    "walkthrough_eeg": "clusters.png",
    "walkthrough_numba": "resampling.png",
}


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page not in PICTURES]
)
def test_python_examples(page, tmp_path):
    lines = "".join(blocks(page, "python")).splitlines()
    # Dask's workers import the script, which must not then run again.
    script = "\n    ".join(['if __name__ == "__main__":', *lines, "print('finished')"])
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    said = python("-W", "error::RuntimeWarning", "page.py", cwd=tmp_path, timeout=600).stdout
    assert said.endswith("finished\n")
    if page == "README":
        assert said.startswith(blocks(page, "text")[0])


def run_commands(text, folder, **variables):
    """Run each command, and check that its output starts with what the page shows."""
    prelude = f'set -eo pipefail; python() {{ "{sys.executable}" "$@"; }}\n'
    prelude += 'fastbms() { python -m fastbms "$@"; }\n'
    for entry in re.split(r"^\$ ", text.replace("\\\n", ""), flags=re.M)[1:]:
        command, _, shown = entry.partition("\n")
        done = subprocess.run(
            ["bash", "-c", prelude + command],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0 and done.stdout.startswith(shown.rstrip()), (
            done.stdout + done.stderr
        )


def run_console(page, folder, data_folder):
    (folder / "docs").symlink_to(ROOT / "docs")
    run_commands("".join(blocks(page, "console")), folder, HAXBY=str(data_folder / "haxby_pymvpa"))


@pytest.mark.slow
@pytest.mark.parametrize("page", PICTURES)
def test_walkthroughs_end_in_their_pictures(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if page == "walkthrough_prf":
        source = request.getfixturevalue("data_folder") / "prf_pyprf/retinotopy.npz"
        Path(source.name).symlink_to(source)
    text, names = PAGES[page].read_text(encoding="utf-8"), {}
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    for language, code in re.findall(r"```(python|console|toml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            for name in re.findall(r"Save this as `(.*?)`", text):
                Path(name).write_text(code)
        else:
            run_commands(code, tmp_path)
    assert pictures.imread(PICTURES[page])[..., :3].std() > 0.05
    assert text.rstrip().endswith(f"(figures/{page}.png)")
    if page == "walkthrough_fmri":  # the demo takes too long to run twice
        check_the_demo(tmp_path / "simulated")
    if page == "walkthrough_learning":
        check_the_learning_task(tmp_path / "learning")
    if page in ("walkthrough_eeg", "walkthrough_prf"):
        assert capsys.readouterr().out == blocks(page, "text")[0]
    if page == "walkthrough_eeg":
        winner = names["maps"].winner
        for model, (where, when) in enumerate([(["Fz", "Cz"], 0.25), (["Pz"], 0.4)]):
            planted, found = names["bump"](where, when), winner.values == model
            assert found[planted > 0.7].all() and not found[planted < 0.1].any()


@pytest.mark.slow
def test_the_notebook_shows_tables_and_a_figure(tmp_path):
    notebook = nbformat.read(ROOT / "docs/examples/model_fits.ipynb", as_version=4)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.execute(env=os.environ | {"MPLBACKEND": "inline", "IPYTHONDIR": str(tmp_path)})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    tables = [output.data["text/html"] for output in outputs if "execution_count" in output]
    assert len(tables) == 4 and all("Kalman filter</th>" in table for table in tables[:3])
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)


def check_the_learning_task(folder):
    """Each region has its level, nothing lies apart from them, and the study file is short."""
    regions = nib.load(folder / "truth.nii.gz").get_fdata().astype(int)
    planted = {"learning": [2, 3, 1, 1], "deciding": [1, 1, 2, 1], "hrf": [1, 1, 1, 2]}
    for factor, levels in planted.items():
        found = nib.load(
            folder / f"results/comparisons/{factor}/corrected_model.nii.gz"
        ).get_fdata()
        truth = np.array([0, *levels])[regions]
        is_wrong = (found > 0) & (found != truth)
        assert not is_wrong[regions > 0].any() and (found == truth)[truth > 1].mean() > 0.9
        # A test of clusters does not vouch for their rims, where one voxel of noise joins here.
        assert is_wrong.sum() <= 1 and (found == ndimage.maximum_filter(truth, 3))[is_wrong].all()
    assert pd.read_csv(folder / "results/group/findings.tsv", sep="\t").empty
    assert len((folder / "study.toml").read_text().splitlines()) <= 30


def check_the_demo(folder):
    """Each factor finds its regions, the weak one too, and the weights are those planted."""

    def values(name):
        return nib.load(folder / f"{name}.nii.gz").get_fdata()

    truth, labels = pd.read_csv(folder / "truth.tsv", sep="\t"), values("truth")
    for region in truth.itertuples():
        inside = labels == region.index
        for factor, name in ("faces", "face"), ("places", "house"), ("value", "gain"):
            needed = values(f"results/comparisons/{factor}/corrected_model")[inside] == 2
            assert needed.mean() > 0.8 if getattr(region, name) else not needed.any()
        for name in "stimulus", "face", "house", "gain":
            close(values(f"results/group/{name}_mean")[inside].mean(), getattr(region, name), 0.06)
    page = Page(folder / "results/report.html")
    assert all(source.startswith(("data:image/png", "#")) for source in page.sources)
    phrases = "The regressor “gain” is needed in 2 clusters", "sub-24", "5,000 random"
    assert all(phrase in page.text for phrase in phrases)
    assert main(["demo", "--bids", str(folder), "--quiet"]) == 1


@pytest.mark.slow
def test_the_real_regions_give_the_findings_of_compare(tmp_path, data_folder):
    source = data_folder / "decision_regions"
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    (study,) = blocks("walkthrough_regions", "toml")
    (tmp_path / "dots.toml").write_text(study)
    run_commands("".join(blocks("walkthrough_regions", "console")), tmp_path, DOTS=str(source))
    assert len(study.splitlines()) <= 25 and len(list(tmp_path.glob("results/**/*.*"))) <= 400
    quoted = re.search(r"^> (.*)", PAGES["walkthrough_regions"].read_text("utf-8"), re.M)[1]
    assert quoted in Page(tmp_path / "results/report.html").text
    subjects = decision_regions.evidences(source)
    for factor in decision_regions.FACTORS:
        expected = fb.compare(subjects, families=decision_regions.families(factor))
        found = pd.read_csv(tmp_path / f"results/comparisons/{factor}/by_region.tsv", sep="\t")
        assert (found.corrected_model == 2).tolist() == (expected.winner() == 0).tolist()
        close(found[f"{factor}_z"], expected.z[0], 0.3)  # the study also scales the runs


def test_the_usual_table(tmp_path):
    (tmp_path / "fits.csv").write_text(blocks("tables", "text")[0])
    run_commands("".join(blocks("tables", "console")), tmp_path)


@pytest.mark.slow
def test_the_usual_commands(tmp_path, monkeypatch, rng):
    """Those of docs/cli.md, on simulated runs with an effect in half of the voxels."""
    monkeypatch.chdir(tmp_path)
    nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)).to_filename("mask.nii.gz")
    for subject, run in itertools.product(range(9), (1, 2)):
        Path(f"sub-{subject}").mkdir(exist_ok=True)
        stem, table = f"sub-{subject}/run-{run}_", pd.DataFrame(rng.normal(size=(80, 3)))
        table.columns = ["cue", "value", "trans_x"]
        for name, columns in ("simple", [0]), ("full", [0, 1]), ("motion", [2]):
            table.iloc[:, columns].to_csv(f"{stem}{name}.tsv", sep="\t", index=False)
        values = rng.normal(100, 1, (4, 4, 4, 80))
        values[:2] += table.value.to_numpy()
        image = nib.Nifti1Image(values, np.eye(4))
        image.header.set_zooms((1, 1, 1, 2))
        image.header.set_xyzt_units("mm", "sec")
        image.to_filename(f"{stem}bold.nii.gz")
    # The shell only spells the commands out, since each new process would take a second.
    script = 'fastbms() { echo "$@"; }\n' + blocks("cli", "sh")[0]
    for step in "cvlme", "group":
        spelled = subprocess.run(["bash", "-c", script], capture_output=True, text=True).stdout
        commands = [line.split() for line in spelled.splitlines() if line.startswith(step)]
        assert {main(command) for command in commands} == {0}
    found = pd.read_csv("maps/group/findings.tsv", sep="\t")
    assert (found.model.tolist(), found.voxels.tolist()) == (["full"], [33])
    winner = nib.load("maps/group/corrected_model.nii.gz").get_fdata()
    assert (winner[:2] == 2).all() and not winner[3].any()  # one voxel of noise joins the rim


@pytest.mark.slow
def test_false_effects_in_real_noise(tmp_path, data_folder):
    run_console("glm", tmp_path, data_folder)


@pytest.mark.slow
def test_haxby_maps_equal_the_array_functions(tmp_path, data_folder, haxby):
    run_console("haxby", tmp_path, data_folder)

    def values(path):
        return nib.load(tmp_path / f"{path}.nii.gz").get_fdata()[haxby.mask]

    motion = np.vstack(
        [np.loadtxt(path) for path in sorted(data_folder.glob("haxby_pymvpa/BOLD/*/*moest.txt"))]
    )
    cov = fb.AR1(json.loads((tmp_path / "maps/cvlme.json").read_text())["results"]["ar1"])
    options = {"folds": haxby.runs, "nuisance": np.hstack([haxby.drifts, motion]), "cov": cov}
    names = "stimulus", "category"
    expected = fb.glm.cv_lme(haxby.Y, [haxby.stimulus, haxby.category], **options)
    close([values(f"maps/{name}_cvlme") for name in names], expected, 1e-8)
    runs = sorted(data_folder.glob("haxby_pymvpa/BOLD/*/bold_1slice.nii.gz"))
    fb.neuro.cv_lme_maps(
        runs,
        {name: np.split(getattr(haxby, name).to_numpy(), 12) for name in names},
        tmp_path / "apart",
        nuisance=np.split(options["nuisance"], 12),
        mask=data_folder / "haxby_pymvpa/masks/mask_1slice.nii.gz",
    )
    close([values(f"apart/{name}_cvlme") for name in names], expected, 1e-8)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", PAGES[page].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def public_names():
    names = {"cli.main"}
    for name in {*fb.__all__, "neuro", "plot"} - {"reference"}:
        members = getattr(getattr(fb, name), "__all__", None)
        names |= {f"{name}.{member}" for member in members} if members else {name}
    return names


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"^   ([\w.]+)$", PAGES["reference"].read_text(encoding="utf-8"), re.M)
    assert len(listed) > 100 and sorted(listed) == sorted(public_names())


def test_functions_have_a_summary_related_names_and_a_short_signature():
    for name in public_names():
        member = attrgetter(name)(fb)
        text = inspect.getdoc(member)
        # The reference's tables would cut a summary there.
        assert not re.search(r"\beqs?\. ", text.splitlines()[0].split(". ")[0] + ". "), name
        if name != "VoxelWarning":
            # Spelled out, one ArrayLike has over 300 characters.
            arguments = inspect.signature(getattr(member, "py_func", member)).parameters.values()
            assert max(len(str(argument)) for argument in arguments) < 100, name
        if not inspect.isclass(member):
            home = name.rpartition(".")[0]
            related = re.search(r"See Also\n-+\n(.+?)(\n\n|$)", text, re.DOTALL)[1]
            for other in re.findall(r"[\w.]+", related):
                whole = other.removeprefix("fastbms.") if "." in other else f"{home}.{other}"
                assert whole in public_names(), (name, other)


def test_names_in_the_manual_exist():
    for page in PAGES.values():
        for name in re.findall(r"`fb\.([\w.]+)", page.read_text(encoding="utf-8")):
            assert attrgetter(name)(fb) is not None


def test_the_citation_and_the_changelog_have_the_version():
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    released, *_ = re.findall(r"\n## ([\d.]+)\n", changes)
    assert f"\nversion: {released}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert "\n## Unreleased\n" in changes if "dev" in fb.__version__ else fb.__version__ == released


def test_the_guide_counts_the_subjects_that_it_takes():
    found = [fb.group.rfx([[0, -99]] * n, method="exact").protected_exceedance[0] for n in (6, 7)]
    assert found[0] < 0.95 < found[1]


@pytest.mark.parametrize("separation", [0.5, 2])
def test_only_exact_exceedances_are_calibrated(rng, separation):
    studies = calibration.studies(separation, 20_000, rng)
    errors = {}
    for method in "exact", "vb":
        claimed, right, counts = calibration.calibration(*studies, method)
        errors[method] = np.abs(claimed - right) / np.sqrt(claimed * (1 - claimed) / counts)
    assert errors["exact"].max() < 4 < errors["vb"].max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastbms.VoxelWarning")
def test_calibration_is_drawn(tmp_path):
    calibration.main(tmp_path, 1200)
    assert (tmp_path / "calibration.png").stat().st_size > 10_000


def test_a_planned_power_comes_true_with_nested_models(rng):
    plan, found, false = power_check.check([power_check.A, power_check.BOTH], 12, 3000, rng)
    close([found, false], [plan.power, 0.05], 0.03)


def test_losses():
    close(list(t_prior_losses.losses().values()), [1.51, 0.59, 1], 0.02)


def test_bayes_factor_follows_p():
    assert bayes_factor_and_p.summary(bayes_factor_and_p.tests(12, 1))[0] < -0.95
    _, significant, supported = bayes_factor_and_p.summary(bayes_factor_and_p.tests(12, 10))
    assert significant == 1 and supported > 0.5


def test_ar_orders_found():
    found = {name: table.diagonal().mean() for name, table in ar_orders.shares(draws=250).items()}
    assert found["eic"] > 0.985
    close([found["bic"], found["aic"]], [0.96, 0.72], 0.025)


def test_correlation_results():
    close(
        [correlation_roc.area(*curve) for curve in correlation_roc.scores(4000).values()],
        [0.988, 0.984, 0.92],
        0.006,
    )
    close(np.median(equal_correlations.draw(2000)[1].log_bf), 86, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [ar_orders, bayes_factor_and_p, correlation_roc, equal_correlations, t_prior_losses]
)
def test_scripts_draw_their_figures(script, tmp_path):
    script.main(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [f"{Path(script.__file__).stem}.png"]
