"""Smoothing within a mask: the kernel, its twin, and the maps of simulated runs."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import smooth_img
from scipy.signal import lfilter

import fastbms as fb
from docs.examples import smoothing as example
from fastbms._arrays.smoothing import smooth
from fastbms.cli import main
from fastbms.reference._smoothing import smooth as twin

from ..neuro.small_study import analysed, record
from ..support import close

AFFINE = np.array([[0, 2.5, 0, 1], [-2, 0, 0, 2], [0, 0, 4, 3], [0, 0, 0, 1]])


@pytest.mark.parametrize("grid", [(9, 7, 6), (1, 20, 3), (5, 5, 1), (1, 1, 1), (40, 40, 30)])
@pytest.mark.parametrize("sigmas", [(1.2, 0.8, 0.5), (0.01, 3, 1), (30, 30, 30)])
def test_matches_twin(rng, grid, sigmas):
    indices = np.argwhere(rng.random(grid) < 0.8 + (np.prod(grid) == 1)) + 2
    inside = (rng.random(len(indices)) < 0.9) | (np.arange(len(indices)) == 0)
    scans = (
        rng.integers(-99, 99, (35 if len(indices) < 999 else 3, len(indices)), np.int16) * inside
    )
    found, expected = np.empty((2, *scans.shape))
    smooth(scans, indices, np.array(sigmas), inside, found)
    twin(scans, indices, np.array(sigmas), inside, expected)
    close(found, expected, 1e-11)


def test_the_twin_is_nilearns_away_from_the_edge(rng):
    volume, indices = rng.normal(size=(16, 14, 12)), np.argwhere(np.ones((16, 14, 12)))
    found, sigmas = np.empty((1, volume.size)), 5 / np.sqrt(8 * np.log(2)) / np.array([2, 2.5, 4])
    twin(volume.reshape(1, -1), indices, sigmas, np.ones(volume.size, bool), found)
    expected = smooth_img(nib.Nifti1Image(volume, AFFINE), 5).get_fdata()
    close(found.reshape(volume.shape)[4:-4, 4:-4, 4:-4], expected[4:-4, 4:-4, 4:-4], 1e-12)


def test_a_constant_stays_and_a_missing_scan_keeps_to_itself(rng):
    indices = np.argwhere(rng.random((8, 8, 8)) < 0.5)
    scans = np.ones((3, len(indices))) * [[7], [np.nan], [-2]]
    smooth(scans, indices, np.ones(3), np.ones(len(indices), bool), scans)
    close(scans, np.ones_like(scans) * [[7], [np.nan], [-2]], 1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.int16])
def test_maps_are_those_of_runs_smoothed_within_the_mask(rng, tmp_path, dtype):
    mask, designs = rng.random((7, 6, 5)) < 0.7, list(rng.normal(size=(2, 40)))
    mask[3, 3, 3] = True
    nib.save(nib.Nifti1Image(mask + 0.0, AFFINE), tmp_path / "mask.nii")
    usable, by_hand = mask.copy(), []
    usable[3, 3, 3] = False
    for run, design in enumerate(designs):
        data = 100 + rng.normal(size=(*mask.shape, 40)) + design / 3
        data[~mask], data[3, 3, 3] = 300 * rng.random(40), 5
        nib.save(nib.Nifti1Image(data, AFFINE, dtype=dtype), tmp_path / f"run{run}.nii")
        np.savetxt(tmp_path / f"design{run}.txt", design)
        stored = nib.load(tmp_path / f"run{run}.nii").get_fdata() * usable[..., None]
        # nilearn mirrors the edge, so it gets room.
        padded = np.pad(
            np.concatenate([stored, usable[..., None]], axis=3), [(6, 6)] * 3 + [(0, 0)]
        )
        sums = smooth_img(nib.Nifti1Image(padded, AFFINE), 6).get_fdata()[6:-6, 6:-6, 6:-6]
        by_hand.append(nib.Nifti1Image(sums[..., :-1] / sums[..., -1:] * usable[..., None], AFFINE))
    command = f"cvlme --bold {tmp_path}/run0.nii {tmp_path}/run1.nii --mask {tmp_path}/mask.nii"
    command += f" --model a {tmp_path}/design0.txt {tmp_path}/design1.txt --noise 0.1 --quiet --out"
    assert main([*command.split(), str(tmp_path / "smooth"), "--smoothing", "6"]) == 0
    expected = fb.neuro.cv_lme_maps(by_hand, {"a": designs}, tmp_path / "hand", noise=0.1)
    found = nib.load(tmp_path / "smooth/a_cvlme.nii.gz").get_fdata()
    close(found, nib.load(expected.files[0]).get_fdata(), 1e-8 if dtype is np.float64 else 1e-3)
    assert main([*command.split(), str(tmp_path / "plain"), "--smoothing", "0"]) == 0
    maps = {name: [tmp_path / f"{name}/a_cvlme.nii.gz"] for name in ("smooth", "plain")}
    with pytest.raises(ValueError, match="their records differ in smoothing"):
        fb.neuro.group_maps(maps, tmp_path / "group")


def test_refusals_and_notes(rng, tmp_path):
    models = {"a": list(rng.normal(size=(2, 40)))}
    regions = [pd.DataFrame(rng.normal(size=(40, 3)), columns=[*"xyz"]) for _ in range(2)]
    with pytest.raises(ValueError, match="smoothing= needs volumes"):
        fb.neuro.cv_lme_maps(regions, models, tmp_path, smoothing=6)
    with pytest.raises(ValueError, match="smoothing must be"):
        fb.neuro.cv_lme_maps(regions, models, tmp_path, smoothing=-6)
    (note,) = record(analysed(tmp_path, keys="smoothing = 1.5"))["notes"]
    assert note.startswith("--smoothing 1.5 changes next to nothing")


def test_when_it_helps():
    wide, single = (
        example.medians(f"an effect {case}", 100, 2) for case in ("18 mm wide", "in one voxel")
    )
    assert wide[1] > 10 * wide[0] > 10 and single[1] < single[0] - 1


def test_air_is_found_before_smoothing(rng, tmp_path):
    data = np.abs(rng.normal(size=(12, 12, 12, 240)))
    data[3:9, 3:9, 3:9] = 1000 + 10 * lfilter([1], [1, -0.5], rng.normal(size=(6, 6, 6, 240)))
    run, models = nib.Nifti1Image(data, np.diag([3.0, 3, 3, 1])), {"a": rng.normal(size=240)}
    found = fb.neuro.cv_lme_maps(run, models, tmp_path, smoothing=6).record
    assert f"{12**3 - 6**3} dark voxels" in str(found["notes"])
    assert "mixes the air into the edge" in str(found["notes"])
    close(found["results"]["ar1"], 0.5, 0.03)


@pytest.mark.parametrize(("size", "width", "is_noted"), [(0.003, 6, True), (0.7, 10, False)])
def test_a_header_in_metres_gets_a_note(rng, tmp_path, size, width, is_noted):
    run = nib.Nifti1Image(rng.normal(size=(4, 4, 4, 60)), np.diag([size, size, size, 1]))
    maps = fb.neuro.cv_lme_maps(run, {"a": rng.normal(size=60)}, tmp_path, smoothing=width)
    assert ("very wide" in str(maps.record["notes"])) == is_noted
