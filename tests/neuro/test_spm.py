"""Models of SPM."""

import gzip
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fastbms as fb
from fastbms.cli import main
from fastbms.neuro._sources import spm

from ..support import close


def values(path):
    return np.atleast_3d(nib.load(path).get_fdata())


@pytest.fixture
def study(data_folder):
    return data_folder / "spm_haxby_macs"


def test_like_macs_gives_its_maps(study, tmp_path):
    models = [w for m in ("stim", "cat") for w in ("--spm", m, f"{study}/glm_{m}/SPM.mat")]
    assert main(["cvlme", *models, "--like-macs", "--out", str(tmp_path), "--quiet"]) == 0
    for name in "stim", "cat":
        ours = values(tmp_path / f"{name}_cvlme.nii.gz")
        close(ours, values(study / f"glm_{name}/MA_cvLME.nii"), 1e-3)
        close(ours, values(study / f"glm_{name}/macs_float64/Ky/MA_cvLME.nii"), 1e-4)


def test_defaults_equal_the_array_function(study, tmp_path):
    maps = fb.neuro.spm_maps({"stim": study / "glm_stim"}, tmp_path, noise=0.2)
    model = loadmat(study / "glm_stim/SPM.mat", simplify_cells=True)["SPM"]
    inside = values(study / "glm_stim/mask.nii") > 0
    Y = np.vstack([values(study / f"func/run{run}_slice.nii")[inside].T for run in range(1, 5)])
    expected = fb.glm.cv_lme(
        Y * model["xGX"]["gSF"][:, None],
        sum(np.split(model["xX"]["X"][:, :28], 4, axis=1)),
        folds=4,
        cov=fb.AR1(0.2),
        nuisance=np.column_stack([np.ones(484), np.vstack([K["X0"] for K in model["xX"]["K"]])]),
    )
    close(values(maps.files[0])[inside], expected, 1e-7)
    assert maps.record["results"]["voxels"] == 414
    on_columns, on_noise = maps.record["notes"]
    assert "--per-run-columns" in on_columns and "--noise arma" in on_noise


def test_how_the_defaults_differ_from_macs(study, tmp_path):
    """The figures of docs/migration.md."""
    models, found = {name: study / f"glm_{name}" for name in ("stim", "cat")}, []
    for options in {"like_macs": True}, {}:
        maps = fb.neuro.spm_maps(models, tmp_path, log_bf="stim", overwrite=True, **options)
        found.append(values(maps.files[-1])[values(study / "glm_stim/mask.nii") > 0])
    figures = [
        [
            (result > 0).sum(),
            (result > 3).sum(),
            np.median(result).round(1),
            np.corrcoef(result, found[0])[0, 1].round(2),
        ]
        for result in found
    ]
    assert figures == [[23, 9, -7.8, 1], [78, 36, -3.3, 0.47]]


@pytest.mark.slow
def test_version_73_and_the_mask_of_an_unestimated_model(study, tmp_path):
    """Without mask.nii beside it, the mask comes from the thresholds."""
    shutil.copytree(study / "func", tmp_path / "func")
    (tmp_path / "glm_stim").mkdir()
    packed = (study / "glm_stim/SPM_v73_matio.mat.gz").read_bytes()
    (tmp_path / "glm_stim/SPM.mat").write_bytes(gzip.decompress(packed))
    for like_macs in False, True:
        new, old = (
            fb.neuro.spm_maps(
                {"m": folder / "glm_stim"}, tmp_path / out, like_macs=like_macs, overwrite=True
            )
            for folder, out in ((tmp_path, "new"), (study, "old"))
        )
        close(values(new.files[0]), values(old.files[0]), 0)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_scans_that_were_saved_anew(study, tmp_path, dtype):
    (tmp_path / "func").mkdir()
    for run in study.glob("func/*.nii"):
        image = nib.load(run)
        nib.Nifti1Image(image.get_fdata(), image.affine, dtype=dtype).to_filename(
            tmp_path / f"func/{run.name}.gz"
        )
    maps = fb.neuro.spm_maps(
        {"m": study / "glm_stim"}, tmp_path, like_macs=True, scans_folder=tmp_path
    )
    assert maps.record["inputs"]["bold"][0]["path"].endswith(".gz") and not maps.record["notes"]
    close(
        values(maps.files[0]),
        values(study / "glm_stim/MA_cvLME.nii"),
        0.2 if dtype == np.int16 else 1e-3,
    )


def test_single_sessions_and_unestimated_models(study, tmp_path):
    maps = fb.neuro.spm_maps({"m": study / "glm1_stim"}, tmp_path / "a", like_macs=True)
    assert "between the halves" in str(maps.record["notes"])
    above = values(maps.files[0]) - values(study / "glm1_stim/MA_cvLME.nii")
    assert round(np.nanmedian(above)) == 6
    maps = fb.neuro.spm_maps({"m": study / "glm_unestimated"}, tmp_path / "b")
    assert maps.record["results"]["fold_scans"] == [121, 121]
    with pytest.raises(ValueError, match="not estimated"):
        fb.neuro.spm_maps({"m": study / "glm_unestimated"}, tmp_path / "c", like_macs=True)
    with pytest.raises(ValueError, match="differ in their scans"):
        fb.neuro.spm_maps({"a": study / "glm_stim", "b": study / "glm1_stim"}, tmp_path / "c")


def test_files_that_matlab_wrote(data_folder):
    for version in 5, 8, 12:
        model = spm.read_spm_model(data_folder / f"pyhrf_localizer/SPM_v{version}.mat.gz")
        assert [session.names for session in model.sessions] == [["audio", "video"]] * 2
        assert model.covariance is None and model.sessions[1].drifts.shape == (125, 4)
    model = spm.read_spm_model(data_folder / "spm_bidspm/SPM_facerep.mat")
    assert model.sessions[0].design.shape == (351, 18) and model.sessions[0].names[1].endswith(
        "_bf2"
    )
    assert spm.read_spm_model(data_folder / "spm_bidspm").covariance.shape == (252, 252)
    with pytest.raises(ValueError, match="lacks the field"):
        spm.read_spm_model(data_folder / "spm_bidspm/SPM_with_different_nb_regressor_per_run.mat")
    with spm.matlab_variable(data_folder / "matlab_v73_layout/testfile1.mat", "data") as data:
        assert data["char_"].text() == "x" and data["sparse_"].sparse().nnz == 2
        assert [node.text() for node in data["struct2_"].each("type")] == ["big", "little"]


def specify(folder, X, scans, home=r"D:\lab\study\glm", drifts=2):
    """As SPM on Windows would, for two sessions of 3-D files."""
    folder.mkdir(parents=True, exist_ok=True)
    fields = [(name, object) for name in ("fname", "n", "pinfo", "dim", "dt")]
    VY = [
        (rf"D:\lab\study\func\f{at}.img", [1, 1], [[0.5], [0], [0]], [3, 2, 2], [16, 0])
        for at in range(60)
    ]
    rows, X0 = (
        np.arange(1, 61).reshape(2, 30),
        np.linalg.qr(np.vander(np.arange(30.0), 4)[:, ::-1])[0],
    )
    whole = np.column_stack(
        [X * (np.arange(60) < 30), X * (np.arange(60) >= 30), np.repeat(np.eye(2), 30, 0)]
    )
    names = ["Sn(1) go*bf(1)", "Sn(2) go*bf(1)", "Sn(1) constant", "Sn(2) constant"]
    K = np.array(
        [(scans, X0[:, 1 : 1 + drifts]) for scans in rows], [("row", object), ("X0", object)]
    )
    model = {
        "xY": {"VY": np.array(VY, fields)},
        "xX": {"X": whole, "name": np.array(names, object), "iB": [3, 4], "K": K},
        "Sess": np.array(list(zip(rows, [1, 2], strict=True)), [("row", object), ("col", object)]),
        "xGX": {"rg": scans.mean(axis=(0, 1, 2))},
        "xM": {"TH": np.full(60, 10.0), "I": 0, "VM": np.zeros((0, 0))},
        "xVi": {"form": "i.i.d"},
    }
    savemat(folder / "SPM.mat", {"SPM": model | ({"swd": home} if home else {})})
    return folder / "SPM.mat", np.tile(X0[:, : 1 + drifts], (2, 1))


@pytest.mark.parametrize("home", [r"D:\lab\study\glm", None])
def test_a_study_that_moved_from_windows(rng, tmp_path, home):
    scans, X = rng.normal(100, 3, (3, 2, 2, 60)).astype(np.float32), rng.normal(size=60)
    (tmp_path / "func").mkdir()
    for at in range(60):
        nib.Nifti1Pair(scans[..., at], np.eye(4)).to_filename(tmp_path / f"func/f{at}.img")
    path, nuisance = specify(tmp_path / "glm", X, scans, home)

    def run(**options):
        return fb.neuro.spm_maps(
            {"m": path}, tmp_path / "out", noise="iid", overwrite=True, **options
        )

    maps = run()
    expected = fb.glm.cv_lme(np.moveaxis(scans, 3, 0) / 2, X, nuisance=nuisance)
    close(values(maps.files[0]), expected, 1e-9)
    assert not maps.record["notes"] and json.dumps(maps.record["inputs"]["spm"])
    with pytest.raises(ValueError, match="high-pass"):
        other = specify(tmp_path / "other", X, scans, home, drifts=1)[0]
        fb.neuro.spm_maps({"a": path, "b": other}, tmp_path / "no")
    (tmp_path / "func").rename(tmp_path / "elsewhere")
    with pytest.raises(FileNotFoundError, match=r"f0\.img.*scans_folder="):
        run()
    nib.Nifti1Pair(2 * scans[..., 0], np.eye(4)).to_filename(tmp_path / "elsewhere/f0.img")
    assert "another mean" in str(run(scans_folder=tmp_path / "elsewhere").record["notes"])
    nib.Nifti1Pair(scans[..., 0].astype(np.int16), np.eye(4)).to_filename(
        tmp_path / "elsewhere/f0.img"
    )
    with pytest.raises(ValueError, match="data type differs"):
        run(scans_folder=tmp_path / "elsewhere")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"SPM\.mat cannot be read"):
        run()
