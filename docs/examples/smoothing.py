"""When smoothing helps, on simulated runs: ``python smoothing.py``."""

import tempfile

import nibabel as nib
import numpy as np
from scipy import ndimage

import fastbms as fb

GRID, SIZE, WIDTH = (16, 16, 16), 3.0, 6
STEPS = np.indices(GRID)
CENTRES = (STEPS % 8 == 4).all(axis=0)
BALLS = np.linalg.norm(STEPS % 8 - 4, axis=0) <= 3
# The regressor's weights, and the noise's own smoothness as an SD in voxels.
CASES = {
    "an effect 18 mm wide": (BALLS, 0),
    "the same, in noise that is already 8 mm smooth": (BALLS, 8 / SIZE / 2.355),
    "an effect in one voxel": (CENTRES, 0),
    "one whose sign alternates between voxels": (BALLS * (-1.0) ** STEPS.sum(axis=0), 0),
    "no effect": (0, 0),
    "no effect, beside a region that has one": (BALLS & (STEPS[0] % 8 > 4), 0),
}


def log_bayes_factors(weights, smoothness, scans, rng):
    """For a regressor against the nuisance alone, at the centres: without smoothing, and with."""
    regressors, runs = rng.normal(size=(2, scans)), []
    for regressor in regressors:
        noise = rng.normal(size=(*GRID, scans))
        noise = ndimage.gaussian_filter(noise, smoothness, mode="wrap", axes=(0, 1, 2))
        series = noise / noise.std() + 0.2 * np.multiply.outer(weights, regressor)
        runs.append(nib.Nifti1Image(series, np.diag([SIZE, SIZE, SIZE, 1])))
    found = []
    for width in None, WIDTH:
        with tempfile.TemporaryDirectory() as out:
            options = {"baseline": True, "noise": "iid", "smoothing": width}
            maps = fb.neuro.cv_lme_maps(runs, {"effect": list(regressors)}, out, **options)
            model, baseline = (nib.load(path).get_fdata()[CENTRES] for path in maps.files)
            found.append(model - baseline)
    return found


def medians(case, scans, subjects):
    (weights, smoothness), rng = CASES[case], np.random.default_rng(0)
    each = [log_bayes_factors(weights, smoothness, scans, rng) for _ in range(subjects)]
    return np.median(each, axis=(0, 2))


if __name__ == "__main__":
    for case in CASES:
        cells = ["{:z.1f} to {:z.1f}".format(*medians(case, scans, 25)) for scans in (100, 300)]
        print(f"| {case} | {' | '.join(cells)} |")
