"""A simulated BIDS study with planted regions: `simulate_study`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Literal, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage, signal

from .._arrays.checks import Array, whole_number
from .._arrays.process import isolated
from .._paths import PathLike, expanded
from ._settings import checked_edition

_TR = 2.0
_START_TIME = 1.0  # the second of each scan to which slices are corrected
_MEAN_SIGNAL = 1000
_NOISE_SD = 10
_SMOOTHNESS = 0.7  # the SD of the noise's kernel, in voxels
_SPACE = "MNI152NLin2009cAsym"
_TRIAL_TYPES = ["face", "house", "car"]
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_PATHS = f"""\
# A simulated study. truth.tsv lists what was planted, and truth.nii.gz shows where.
bids = "raw"
derivatives = "raw/derivatives/fmriprep"
task = "bet"
space = "{_SPACE}"
out = "results"
nuisance = ["trans_?", "rot_?", "motion_outlier*"]
"""
_EDITION_1 = """\
noise = "arma"  # recommended; the default is AR(1) in each voxel
atlas = "truth.nii.gz"
average = ["stimulus", "face", "house", "gain"]
min_cluster = 10

[models.any]
conditions = { stimulus = "*" }

[models.faces]
conditions = { stimulus = "*", face = "face" }

[models.places]
conditions = { stimulus = "*", house = "house" }

[models.value]
conditions = { stimulus = "*" }
modulators = ["gain"]
"""
_EDITION_2 = """\
edition = 2
atlas = "truth.nii.gz"  # it names the clusters

[regressors]
stimulus = {}  # all pictures
face = { trial_type = "face" }
house = { trial_type = "house" }
gain = { modulator = "gain" }

[common]
regressors = ["stimulus"]

[factors.faces]
none = {}
face = { regressors = ["face"] }

[factors.places]
none = {}
house = { regressors = ["house"] }

[factors.value]
none = {}
gain = { regressors = ["gain"] }

[contrasts]
face_minus_house = { weights = { face = 1, house = -1 } }
"""


class _Region(NamedTuple):
    """A sphere, in mm, and each regressor's effect there in percent of the brain's mean signal."""

    name: str
    model: str
    x: float
    y: float
    z: float
    radius: float
    stimulus: float = 0
    face: float = 0
    house: float = 0
    gain: float = 0


_REGIONS = (
    _Region("fusiform", "faces", 38, -50, -16, 17, stimulus=1, face=3),
    _Region("parahippocampal", "places", -28, -42, -8, 17, stimulus=1, house=2.5),
    _Region("prefrontal", "value", 0, 44, -6, 17, stimulus=1.5, gain=1.2),
    _Region("occipital", "any", 0, -82, 10, 27, stimulus=2),
    # Too weak an effect of the gain for its model to win in edition 1.
    _Region("parietal", "value", 36, -42, 44, 17, stimulus=2, gain=0.15),
)


def _events(rng: np.random.Generator, scans: int) -> pd.DataFrame:
    onsets = np.arange(4, _TR * scans - 16, 12.0)
    return pd.DataFrame(
        {
            "onset": (onsets + rng.uniform(0, 6, len(onsets))).round(1),
            "duration": 4,
            "trial_type": rng.permutation(np.resize(_TRIAL_TYPES, len(onsets))),
            "gain": rng.integers(1, 6, len(onsets)),
        }
    )


def _regressors(events: pd.DataFrame, scans: int) -> Array:
    """Convolve the columns stimulus, face, house and gain."""
    from nilearn.glm.first_level import compute_regressor

    faces, houses = events.trial_type == "face", events.trial_type == "house"
    heights = np.ones(len(events)), faces, houses, events.gain - events.gain.mean()
    times = _START_TIME + _TR * np.arange(scans)
    conditions = (np.array([events.onset, events.duration, height], float) for height in heights)
    return np.hstack([compute_regressor(condition, "spm", times)[0] for condition in conditions])


def _noise(rng: np.random.Generator, scans: int, brain: Array, is_posterior: Array) -> Array:
    """Draw smooth AR(1) noise ``(scans, voxels)``, which is slower in the back of the brain."""
    white = rng.standard_normal((scans, *brain.shape), np.float32)
    smooth = ndimage.gaussian_filter(white, _SMOOTHNESS, mode="wrap", axes=(1, 2, 3))[:, brain]
    noise = smooth / smooth.std() * _NOISE_SD
    for part, rho in (is_posterior, 0.4), (~is_posterior, 0.1):
        noise[:, part] = signal.lfilter([1], [1, -rho], noise[:, part], axis=0)
    return noise


def _save(path: Path, data: Array, affine: Array) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data, affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((*image.header.get_zooms()[:3], _TR)[: data.ndim])
    image.to_filename(path)


def _plant_regions(folder: Path, brain: Array, coordinates: Array, affine: Array) -> Array:
    """Write the truth's map and table, and return the weights ``(regressors, voxels)``."""
    truth = pd.DataFrame(_REGIONS, pd.RangeIndex(1, len(_REGIONS) + 1, name="index"))
    distances = np.linalg.norm(coordinates[:, None] - truth[["x", "y", "z"]].to_numpy(), axis=2)
    inside = distances < truth.radius.to_numpy()
    labels = np.zeros(brain.shape, np.int16)
    labels[brain] = inside @ truth.index
    _save(folder / "truth.nii.gz", labels, affine)
    truth.to_csv(folder / "truth.tsv", sep="\t")
    effects = truth[["stimulus", "face", "house", "gain"]].to_numpy()
    return effects.T @ inside.T * _MEAN_SIGNAL / 100


def write_study(
    folder: Path,
    head: nib.Nifti1Image,
    subjects: int,
    runs: int,
    scans: int,
    seed: int,
    edition: int = 1,
) -> Path:
    """Write a study on the grid of ``head``, which gives the brain and its brightness."""
    rng = np.random.default_rng(seed)
    brightness, affine = head.get_fdata(), head.affine
    brain = brightness > 0.2 * brightness.max()
    coordinates = apply_affine(affine, np.argwhere(brain))
    weights = _plant_regions(folder, brain, coordinates, affine)
    baseline = brightness[brain] / brightness[brain].mean() * _MEAN_SIGNAL
    raw, derived = folder / "raw", folder / "raw/derivatives/fmriprep"
    for subject, run in np.ndindex(subjects, runs):
        name = f"sub-{subject + 1:02}/func/sub-{subject + 1:02}_task-bet_run-{run + 1}"
        events = _events(rng, scans)
        motion = rng.normal(0, 0.02, (scans, 6)).cumsum(axis=0)
        series = _noise(rng, scans, brain, is_posterior=coordinates[:, 1] < 0)
        series += baseline + _regressors(events, scans) @ weights + 20 * motion[:, :1]
        confounds = pd.DataFrame(motion, columns=_MOTION)
        if subject < subjects - 1:  # the last one lies still
            outlier = rng.integers(scans)
            confounds["motion_outlier00"] = (np.arange(scans) == outlier).astype(int)
            series[outlier] *= 0.95
        data = np.zeros((*brain.shape, scans), np.int16)
        data[brain] = series.T.round()
        _save(derived / f"{name}_space-{_SPACE}_desc-preproc_bold.nii.gz", data, affine)
        _save(derived / f"{name}_space-{_SPACE}_desc-brain_mask.nii.gz", brain.astype("u1"), affine)
        confounds.to_csv(derived / f"{name}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        (raw / name).parent.mkdir(parents=True, exist_ok=True)
        events.to_csv(raw / f"{name}_events.tsv", sep="\t", index=False)
    description = {"Name": "Simulated by fastbms", "BIDSVersion": "1.9.0"}
    sidecars = {
        raw / "dataset_description.json": description,
        raw / "task-bet_bold.json": {"TaskName": "bet", "RepetitionTime": _TR},
        derived / "dataset_description.json": description | {"DatasetType": "derivative"},
        derived / "task-bet_bold.json": {"SliceTimingCorrected": True, "StartTime": _START_TIME},
    }
    for path, contents in sidecars.items():
        path.write_text(json.dumps(contents, indent=2) + "\n")
    (folder / "study.toml").write_text(_PATHS + (_EDITION_1 if edition == 1 else _EDITION_2))
    return folder / "study.toml"


@isolated
def simulate_study(
    folder: PathLike, *, subjects: int = 10, seed: int = 0, edition: Literal[1, 2] = 1
) -> Path:
    """Write a small simulated BIDS study with derivatives, and return its study file.

    Each subject has two runs on a 6 mm grid, with smooth noise. Five regions follow four nested
    models; ``truth.tsv`` lists them with their effects, and ``truth.nii.gz`` labels them.

    Parameters
    ----------
    folder : path
        It must be new or empty.
    subjects, seed : int
        ``fastbms demo`` has 24 subjects, with whom all that was planted is found.
    edition : 1 or 2
        That of the study file. In 2, which ``fastbms demo`` writes, the models are crossed from
        the factors ``faces``, ``places`` and ``value``. The data are the same.

    See Also
    --------
    run_study, fastbms.simulate.study
    """
    from nilearn.datasets import load_mni152_template  # it comes with nilearn

    path = Path(expanded(folder))
    subjects = whole_number(subjects, "subjects", 1)
    checked_edition(edition, "edition")
    if path.exists() and any(path.iterdir()):
        raise FileExistsError(f"{path} is not empty; name a new folder for the simulated study")
    study = write_study(
        path, load_mni152_template(6), subjects, runs=2, scans=120, seed=seed, edition=edition
    )
    anatomy = load_mni152_template(2)
    name = f"raw/derivatives/fmriprep/sub-01/anat/sub-01_space-{_SPACE}_desc-preproc_T1w.nii.gz"
    _save(path / name, anatomy.get_fdata(dtype=np.float32), anatomy.affine)
    return study
