"""How often do made-up blocks seem to explain real fMRI (Haxby et al., 2001)?

Usage: python docs/examples/haxby_noise.py HAXBY_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from haxby import TR, load
from nilearn.glm.first_level import compute_regressor

import fastbms as fb

DRAWS, BLOCKS, SECONDS, SLOW = 200, 4, 22.5, 0.5


def random_blocks(rng, scans):
    onsets = rng.uniform(0, TR * scans - SECONDS, BLOCKS)
    events = onsets, np.full(BLOCKS, SECONDS), np.ones(BLOCKS)
    return compute_regressor(events, "glover", TR * np.arange(scans))[0]


def main(folder):
    study, rng = load(Path(folder)), np.random.default_rng(0)
    real, options = study.category.to_numpy(), {"folds": study.runs, "nuisance": study.drifts}
    designs = [real]
    for _ in range(DRAWS):
        made_up = np.vstack([random_blocks(rng, scans) for scans in np.bincount(study.runs)])
        designs.append(np.hstack([real, made_up]))
    by_voxel = fb.glm.estimate_ar1(study.Y, real, **options)
    pooled = fb.glm.estimate_ar1(study.Y, real, pooled=True, **options)
    slow = by_voxel.rho >= SLOW
    print(f"{slow.sum()} of {slow.size} voxels have a coefficient of at least {SLOW}")
    for name, noise in {
        f"the pooled {pooled.rho:.2f}": pooled,
        "each voxel's own": by_voxel,
        "each voxel's ARMA(1,1)": fb.glm.estimate_arma11(study.Y, real, **options),
    }.items():
        cvlme = fb.glm.cv_lme(study.Y, designs, cov=noise, **options)
        fooled = cvlme[1:] - cvlme[0] > 3
        print(f"under {name}: {fooled[:, slow].mean():.1%} of those, {fooled.mean():.1%} of all")


if __name__ == "__main__":
    main(*sys.argv[1:])
