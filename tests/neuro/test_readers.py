"""Simulated files: SPM's concatenated runs, GIFTI's lists of vertices, and gaps in designs."""

import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage
from scipy.io import savemat
from scipy.linalg import block_diag

import fastbms as fb
from fastbms.cli import main
from fastbms.neuro._store import files as map_files

from ..support import close
from .small_study import GRID, save_image

SCANS = 40


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, values in fields.items():
        for at, value in enumerate(values):
            array[name][0, at] = value
    return array


def write_spm(folder, *, concatenated=False, ending=".nii", modulators=None, orth=1):
    """Two runs, of which the second is twice as bright."""
    rng, files = np.random.default_rng(0), [folder / f"run{run}{ending}" for run in (1, 2)]
    folder.mkdir(exist_ok=True)
    designs, rows = rng.normal(size=(2, SCANS, 1)), np.arange(1.0, 2 * SCANS + 1).reshape(2, -1)
    for gain, file, design in zip((1, 2), files, designs, strict=True):
        save_image(file, gain * (1000 + design[:, 0] + rng.normal(size=(*GRID, SCANS))))
    means = np.array([nib.load(file).get_fdata().mean(axis=(0, 1, 2)) for file in files])
    gains = 100 / np.repeat([means.mean()] * 2 if concatenated else means.mean(axis=1), SCANS)
    X = np.vstack(designs) if concatenated else block_diag(*designs)
    names = [f"Sn({at + 1}) cue*bf(1)" for at in range(X.shape[1])] + ["constant"] * 2
    sessions = (
        {"row": [rows.ravel()], "col": [1.0]} if concatenated else {"row": rows, "col": [1, 2]}
    )
    if modulators:
        parts = [structs(name=["gain"], P=[np.array(values, float)]) for values in modulators]
        label = np.array(["cue", "cuexgain^1"], object)
        sessions["U"] = [structs(name=[label], P=[part], orth=[orth]) for part in parts]
    scans = structs(
        fname=[str(file) for file in files for _ in range(SCANS)],
        n=[[at % SCANS + 1.0, 1] for at in range(2 * SCANS)],
        dim=[GRID] * 2 * SCANS,
        dt=[[16, 0]] * 2 * SCANS,
        pinfo=[[[gain], [0], [0]] for gain in gains],
    )
    design = {"X": np.hstack([X, np.repeat(np.eye(2), SCANS, axis=0)]), "K": 1}
    model = {
        "xX": design | {"name": np.array(names, object), "iB": [len(names) - 1, len(names)]},
        "Sess": structs(**sessions),
        "nscan": [SCANS, SCANS],
        "xY": {"VY": scans},
        "xGX": {"rg": means.ravel(), "gSF": gains},
        "xVi": {"form": "none"},
        "xM": {"TH": np.zeros(2 * SCANS), "I": 0},
    }
    savemat(folder / "SPM.mat", {"SPM": model})
    return folder


def scored(folder):
    maps = fb.neuro.spm_maps({"m": folder}, folder / "out", overwrite=True)
    return nib.load(maps.files[0]).get_fdata(), maps.record


def test_concatenated_runs_give_the_result_of_sessions(tmp_path):
    values, record = scored(write_spm(tmp_path / "a", concatenated=True))
    close(values, scored(write_spm(tmp_path / "b"))[0], 1e-6)
    assert record["results"]["fold_scans"] == [SCANS, SCANS] and "SPM.nscan" in record["notes"][0]


@pytest.mark.parametrize(
    ("second", "orth", "is_noted"),
    [([2, 3, 4, 4], 1, True), ([4, 3, 2, 1], 1, False), ([4, 4], 0, False)],
)
def test_sessions_whose_modulator_has_other_means(tmp_path, second, orth, is_noted):
    notes = scored(write_spm(tmp_path, modulators=[[1, 2, 3, 4], second], orth=orth))[1]["notes"]
    assert len(notes) == is_noted and all("'cuexgain'" in note for note in notes)


def test_pairs_that_are_links_into_different_folders(tmp_path):
    expected = scored(write_spm(tmp_path, ending=".img"))[0]
    for at, path in enumerate(sorted(tmp_path.glob("run*"))):
        (tmp_path / str(at)).mkdir()
        path.symlink_to(path.rename(tmp_path / f"{at}/key{path.suffix}"))
    close(scored(tmp_path)[0], expected, 0)
    (tmp_path / "1/key.img").unlink()
    with pytest.raises(FileNotFoundError, match="link without content"):
        scored(tmp_path)


def gifti(path, rows, vertices=None):
    arrays = [GiftiDataArray(row.astype("f4")) for row in np.atleast_2d(rows)]
    if vertices is not None:
        arrays.insert(0, GiftiDataArray(np.array(vertices, "i4"), "NIFTI_INTENT_NODE_INDEX"))
    GiftiImage(darrays=arrays).to_filename(path)
    return path


def test_a_list_of_vertices_is_no_scan(tmp_path, rng):
    data, X = rng.normal(size=(2, SCANS, 4)).astype("f4"), rng.normal(size=(2, SCANS))
    runs = [
        gifti(tmp_path / "a.func.gii", data[0], [3, 5, 8, 9]),
        gifti(tmp_path / "b.func.gii", data[1][:, ::-1], [9, 8, 5, 3]),
    ]
    mask = gifti(tmp_path / "mask.func.gii", np.arange(12) != 5)
    maps = fb.neuro.cv_lme_maps(runs, {"m": list(X)}, tmp_path / "out", noise="iid", mask=mask)
    vertices, values = (array.data for array in nib.load(maps.files[0]).darrays)
    expected = fb.glm.cv_lme(np.vstack(data), X.reshape(-1, 1), nuisance=np.ones(2 * SCANS))
    assert vertices.tolist() == [3, 5, 8, 9]
    close(values, np.where([1, 0, 1, 1], expected, np.nan), 1e-4)
    gifti(runs[1], data[1], [3, 5, 8, 10])
    with pytest.raises(ValueError, match="lists other vertices"):
        fb.neuro.cv_lme_maps(runs, {"m": list(X)}, tmp_path / "other")


@pytest.mark.parametrize(("columns", "row"), [(1, 7), (1, SCANS - 1), (2, 7)])
@pytest.mark.parametrize("drop_first", [0, 1])
def test_an_empty_row_does_not_shift_a_design(tmp_path, rng, columns, row, drop_first):
    table = pd.DataFrame(rng.normal(size=(SCANS, columns))).add_prefix("x")
    table.iloc[row] = np.nan
    table.to_csv(tmp_path / "design.csv", index=False)
    run = nib.Nifti1Image(rng.normal(size=(*GRID, SCANS)), np.eye(4))
    with pytest.raises(ValueError, match=f"line {row + 2}"):
        fb.neuro.cv_lme_maps(run, {"m": tmp_path / "design.csv"}, tmp_path, drop_first=drop_first)


def test_equal_noise_maps_need_not_be_equal_files(tmp_path, rng, monkeypatch):
    models, paths = {name: list(rng.normal(size=(2, SCANS))) for name in "ab"}, {"a": [], "b": []}
    for subject in range(2):
        runs = [nib.Nifti1Image(rng.normal(size=(*GRID, SCANS)), np.eye(4)) for _ in range(2)]
        for at, name in enumerate(paths):
            monkeypatch.setattr(
                map_files, "deflated", lambda raw, at=at: gzip.compress(raw, mtime=at)
            )
            out = tmp_path / f"{name}{subject}"
            paths[name].append(fb.neuro.cv_lme_maps(runs, models, out, noise="voxel").files[at])
    assert fb.neuro.group_maps(paths, tmp_path / "group").record["results"]["subjects"] == 2


def test_a_design_gets_no_advice_that_only_rfx_can_follow(tmp_path, rng, capsys):
    np.savez(tmp_path / "x.npz", a=rng.normal(size=(SCANS, 2)), b=np.ones((SCANS, 2)))
    save_image(tmp_path / "run.nii", rng.normal(size=(*GRID, SCANS)))
    run, design = str(tmp_path / "run.nii"), str(tmp_path / "x.npz")
    assert main(["cvlme", "--bold", run, "--model", "m", design, "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().err.endswith("['a', 'b']; keep one\n")
