import json
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import signal

import fastbms as fb
from fastbms.cli import main

from ..support import close

AFFINE = np.array([[-2.0, 0, 0, 9], [0, 3, 0, -5], [0, 0, 2.5, 1], [0, 0, 0, 1]])
GRID, SCANS = (6, 5, 4), 30
RUNS = np.repeat([0, 1, 2], SCANS)
BOLD, DESIGNS = [f"run{r}.nii.gz" for r in range(3)], [f"design{r}.tsv" for r in range(3)]
COMMAND = ["cvlme", "--bold", *BOLD, "--model", "m", *DESIGNS, "--out", "out"]


def save(data, path, affine=AFFINE):
    nib.Nifti1Image(data, affine).to_filename(path)


@pytest.fixture
def X(rng, tmp_path, monkeypatch):
    """Simulated runs and designs in the working folder; gives the stacked design."""
    monkeypatch.chdir(tmp_path)
    stacked = pd.DataFrame(rng.normal(size=(3 * SCANS, 2)), columns=["a", "b"])
    for run in range(3):
        rows = stacked[run == RUNS]
        rows.to_csv(DESIGNS[run], sep="\t", index=False)
        save((rng.normal(500, 9, (*GRID, SCANS)) + 5 * rows.a.to_numpy()).astype("f4"), BOLD[run])
    return stacked


def expected(X, bold=BOLD, **options):
    Y = np.moveaxis(np.concatenate([nib.load(path).get_fdata() for path in bold], 3), 3, 0)
    return fb.glm.cv_lme(Y, X, **{"folds": RUNS, "nuisance": np.ones(len(Y))} | options)


def result():
    return nib.load("out/m_cvlme.nii.gz").get_fdata()


def record():
    return json.loads(Path("out/cvlme.json").read_text())


def test_maps_equal_the_array_function_and_keep_the_geometry(X, capsys):
    assert main([*COMMAND, "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")
    close(result(), expected(X, cov=fb.AR1(record()["results"]["ar1"])))
    image = nib.load("out/m_cvlme.nii.gz")
    assert image.get_data_dtype() == np.float64 and np.array_equal(image.affine, AFFINE)
    assert record()["format_version"] == 2 and record()["versions"]["numpy"] == np.__version__
    assert sorted(path.name for path in Path("out").iterdir()) == ["cvlme.json", "m_cvlme.nii.gz"]


@pytest.mark.parametrize("form", ["nii", "analyze", "scaled", "big-endian", "nifti2"])
def test_image_forms(X, form):
    paths = [f"copy{run}.{'img' if form == 'analyze' else 'nii'}" for run in range(3)]
    for run, path in enumerate(paths):
        data = nib.load(BOLD[run]).get_fdata() * (run + 1)
        header = nib.Nifti1Header(endianness=">") if form == "big-endian" else None
        kind = {"analyze": nib.AnalyzeImage, "nifti2": nib.Nifti2Image}.get(form, nib.Nifti1Image)
        image = kind(data, AFFINE, header)
        image.set_data_dtype(np.int16 if form == "scaled" else np.float32)
        image.to_filename(path)
    fb.neuro.cv_lme_maps(paths, {"m": DESIGNS}, "out", noise=0.2)
    close(result(), expected(X, paths, cov=fb.AR1(0.2)))
    close(nib.load("out/m_cvlme.nii.gz").affine, nib.load(paths[0]).affine)


def test_automatic_and_given_masks(X):
    for run, value in (0, 7.0), (1, np.nan), (2, 3.0):
        data = nib.load(BOLD[run]).get_fdata()
        data[run, 0, 0] = value
        save(data, BOLD[run])
    reference = expected(X)
    reference[:3, 0, 0] = np.nan
    assert (
        fb.neuro.cv_lme_maps(BOLD, {"m": DESIGNS}, "out", noise="iid").record["results"]["voxels"]
        == 117
    )
    close(result(), reference)
    save(np.where(np.arange(4) > 1, 1.0, np.nan) * np.ones(GRID), "mask.nii")
    assert main([*COMMAND, "--noise", "iid", "--mask", "mask.nii", "--overwrite"]) == 0
    reference[..., :2] = np.nan
    close(result(), reference)


def test_columns_are_matched_by_name(X, caplog):
    full = X.assign(b=X.b * (RUNS != 1), spike=np.arange(90) == 70).astype(float)
    for run, columns in enumerate([["b", "a"], ["a"], ["spike", "a", "b"]]):
        full.loc[run == RUNS, columns].to_csv(DESIGNS[run], sep=";", decimal=",")
    assert main([*COMMAND, "--noise", "iid"]) == 0
    close(result(), expected(full, unseen="unit-information"))
    assert "['spike'] vary in one fold only" in caplog.text


def test_nilearn_frames_and_high_pass(X):
    events = pd.DataFrame({"onset": [4, 30], "duration": 8, "trial_type": ["x", "y"]})
    frame = make_first_level_design_matrix(2.0 * np.arange(SCANS), events, high_pass=0.025)
    stacked = pd.concat([frame] * 3)
    reference = expected(stacked[["x", "y"]], nuisance=stacked.drop(columns=["x", "y"]))
    frame.to_csv("nilearn.csv")
    for design, cutoff in (frame, 40), ("nilearn.csv", 0.025):
        options = {"noise": "iid", "high_pass": cutoff, "tr": 2, "overwrite": True}
        fb.neuro.cv_lme_maps(
            [nib.load(path) for path in BOLD], {"m": [design] * 3}, "out", **options
        )
        close(result(), reference)


def test_fmriprep_confounds(X, data_folder):
    newer, older = sorted((data_folder / "fmriprep_confounds").glob("*.tsv"))
    tables, patterns = [newer, older, newer], ["trans_?_derivative1", "framewise_displacement"]
    assert (
        main(
            [
                *COMMAND,
                "--noise",
                "0",
                "--nuisance",
                *map(str, tables),
                "--nuisance-columns",
                *patterns,
            ]
        )
        == 0
    )
    confounds = pd.concat(pd.read_csv(path, sep="\t") for path in tables).copy().assign(one=1)
    size = confounds.framewise_displacement.groupby(RUNS).transform(
        lambda column: column.fillna(column.mean())
    )
    changes = confounds.filter(regex="^(trans_._derivative1|one)$").fillna(0)
    close(result(), expected(X, nuisance=np.column_stack([changes, size])))


def test_a_single_run_is_split_with_a_gap(X):
    fb.neuro.cv_lme_maps(BOLD[0], {"m": DESIGNS[0]}, "out", noise="iid", gap=5)
    close(result(), expected(X[:SCANS], BOLD[:1], folds=np.repeat([0, -1, 1], [12, 6, 12])))


@pytest.mark.parametrize("rho", [-0.2, 0.0, 0.5])
def test_ar1_estimate_is_unbiased_by_many_regressors(rng, tmp_path, rho):
    noise = signal.lfilter([1], [1, -rho], rng.normal(size=(3, 12, 12, 6, 180)))[..., 30:]
    runs = [nib.Nifti1Image(run, AFFINE) for run in noise]
    designs = list(rng.normal(size=(3, 150, 8)).cumsum(axis=1))
    maps = fb.neuro.cv_lme_maps(runs, {"m": designs}, tmp_path, high_pass=50, tr=2)
    close(maps.record["results"]["ar1"], rho, 0.015)


def truncate(path, keep):
    Path(path).write_bytes(Path(path).read_bytes()[:keep])


def edit(path, change):
    change(pd.read_csv(path, sep="\t")).to_csv(path, sep="\t", index=False, na_rep="n/a")


@pytest.mark.parametrize(
    ("damage", "extra", "message"),
    [
        (lambda: save(np.ones((2, 2, 2, SCANS)), BOLD[1]), [], "run1.nii.gz has the grid"),
        (
            lambda: save(np.ones((*GRID, SCANS)), BOLD[1], np.eye(4)),
            [],
            "run1.nii.gz has another affine",
        ),
        (
            lambda: save(np.ones((*GRID, SCANS)), BOLD[1]),
            [],
            "mask is empty: no voxel is finite and varies in run1",
        ),
        (lambda: truncate(BOLD[2], 5000), [], "run2.nii.gz cannot be read"),
        (lambda: truncate(BOLD[2], -5), [], "run2.nii.gz cannot be read"),
        (lambda: truncate(BOLD[0], 20), [], "run0.nii.gz cannot be read"),
        (lambda: Path(BOLD[0]).unlink(), [], "run0.nii.gz: no such file"),
        (lambda: Path(DESIGNS[0]).unlink(), [], "design0.tsv: No such file"),
        (lambda: save(np.zeros(GRID), "mask.nii"), ["--mask", "mask.nii"], "mask.nii is empty"),
        (lambda: edit(DESIGNS[1], lambda t: t[1:]), [], "design1.tsv: it has 29 rows, but run1"),
        (lambda: edit(DESIGNS[1], lambda t: t.shift()), [], "design1.tsv: line 2, column 'a'"),
        (lambda: np.savetxt(DESIGNS[1], np.ones((SCANS, 2))), [], "design1.tsv has no header"),
        (lambda: np.savetxt(DESIGNS[1], np.vander(range(SCANS), 2)), [], "index or a drift"),
        (None, ["--model", "../up", *DESIGNS], "cannot be part of a file name"),
        (None, ["--model", "M", *DESIGNS], "would share a file"),
        (None, ["--model", "m", *DESIGNS], "given twice"),
        (None, ["--bold", BOLD[0]], "given twice"),
        (None, ["--model", "n", DESIGNS[0]], "1 tables for 3 runs"),
        (None, ["--nuisance", *DESIGNS, "--nuisance-columns", "rot*"], "'rot*' matches no column"),
        (None, ["--high-pass", "128"], "--tr"),
        (None, ["--noise", "1.5"], "between -1 and 1"),
    ],
)
def test_errors_are_one_message_and_write_nothing(X, capsys, damage, extra, message):
    if damage:
        damage()
    assert main([*COMMAND, *extra, "--quiet"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


def test_results_are_replaced_whole_and_only_on_request(X, monkeypatch):
    fb.neuro.cv_lme_maps(BOLD, {"m": DESIGNS, "old": DESIGNS}, "out")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert main(COMMAND) == 1

    def disk_full(path, contents):
        Path(path).write_text("half")
        raise OSError("disk full")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", disk_full)
        assert main([*COMMAND, "--overwrite"]) == 1
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert main([*COMMAND, "--overwrite"]) == 0
    assert not Path("out/old_cvlme.nii.gz").exists()


@contextmanager
def executor_of(kind):
    if kind == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            LocalCluster(n_workers=2, processes=True, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()
    elif kind == "none":
        yield None
    else:
        with (
            ThreadPoolExecutor(2)
            if kind == "threads"
            else ProcessPoolExecutor(2, get_context("spawn")) as pool
        ):
            yield pool


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["none", "threads", "processes", "dask"])
def test_cohort(X, kind):
    shutil.copy(BOLD[2], "own.nii.gz")
    truncate("own.nii.gz", 5000)
    good, other = (
        fb.neuro.Subject(bold, {"m": DESIGNS}) for bold in (BOLD, [*BOLD[:2], "own.nii.gz"])
    )
    subjects = {"a": good, "b": other, "c": good}
    with executor_of(kind) as executor:

        def run(**options):
            report = fb.neuro.run_cohort(
                subjects, "cohort", executor=executor, **{"noise": "iid"} | options
            )
            return "".join(report.done), "".join(report.skipped), report.failed

        done, _, failed = run()
        assert done == "ac" and "own.nii.gz cannot be read" in failed["b"]
        close(nib.load("cohort/c/m_cvlme.nii.gz").get_fdata(), expected(X))
        shutil.copy(BOLD[2], "own.nii.gz")
        Path("cohort/c/m_cvlme.nii.gz").unlink()
        assert run() == ("bc", "a", {})
        save(nib.load(BOLD[2]).get_fdata() * 2, "own.nii.gz")
        assert "overwrite" in run()[2]["b"]
        assert run(overwrite=True) == ("b", "ac", {})
        assert run(overwrite=True, noise=0.1) == ("abc", "", {})
