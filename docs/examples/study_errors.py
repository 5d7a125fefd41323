"""How often does edition 2 find something in simulated studies in which there is nothing to find?

It makes the table of docs/results.md, from the files that ``cvlme`` and ``group`` write. Name the
data as an argument: ``regions``, ``voxels`` or ``filtered``. Each takes up to an hour.
"""

import json
import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor
from scipy import ndimage, signal

import fastbms as fb

SIZES, STUDIES = (12, 24, 60), 400
POOL = 25 * max(SIZES)  # each study draws its subjects from so many
RUNS, SCANS, TR = 2, 150, 2.0
GRID, REGIONS = (8, 8, 8), 12
MODELS = {"cue": ["cue"], "gain": ["cue", "gain"], "both": ["cue", "gain", "loss"]}
CONTRASTS = {"difference": {"weights": {"gain": 1, "loss": -1}}}


def design(rng):
    onsets = np.arange(4, TR * SCANS - 20, 9.0)
    onsets += rng.uniform(0, 4, len(onsets))
    sizes = [np.ones(len(onsets)), *rng.normal(size=(2, len(onsets)))]
    times = TR * np.arange(SCANS)
    columns = [compute_regressor([onsets, 0 * onsets + 2, size], "spm", times)[0] for size in sizes]
    return pd.DataFrame(np.hstack(columns), columns=MODELS["both"])


def noise(rng, kind):
    """Half white and half slow. Voxels are smooth, and regions share a fifth of their variance."""
    shape = GRID if kind == "voxels" else (REGIONS,)
    white, slow = rng.normal(size=(2, SCANS + 50, *shape))
    values = (white + signal.lfilter([0.53], [1, -0.85], slow, axis=0))[50:]
    if kind == "voxels":
        values = ndimage.gaussian_filter(values, 1.0, mode="wrap", axes=(1, 2, 3))
    else:
        values += 0.7 * rng.normal(size=(SCANS, 1))
    return values.reshape(SCANS, -1) / values.std()


def score(folder, rng, kind, spread, weights):
    """Write a subject's results. ``weights`` has a row for each regressor."""
    designs = [design(rng) for _ in range(RUNS)]
    runs = []
    for table in designs:
        values = table.to_numpy() @ weights + spread * noise(rng, kind)
        if kind == "filtered":  # as XCP-D does by default
            values = signal.filtfilt(*signal.butter(2, [0.01, 0.08], "band", fs=1 / TR), values, 0)
        if kind == "voxels":
            runs.append(nib.Nifti1Image(values.T.reshape(*GRID, SCANS), np.eye(4)))
        else:
            runs.append(pd.DataFrame(values).add_prefix("region "))
    models = {name: [table[columns] for table in designs] for name, columns in MODELS.items()}
    fb.neuro.cv_lme_maps(runs, models, folder, edition=2, high_pass=128, tr=TR)


def write_pool(folder, rng, kind, count):
    """Each subject has a visit with only the cue, and two that share a weak effect of gain."""
    places = np.prod(GRID) if kind == "voxels" else REGIONS
    for subject in range(count):
        spread = rng.lognormal(0, 0.3)
        weights = np.outer([rng.normal(1.5, 0.5), 0, 0], np.ones(places))
        score(folder / f"{subject}_cue", rng, kind, spread, weights)
        weights[1, : places // 2] = rng.normal(0.4, 0.2)
        for condition in ("pre", "post") if kind != "filtered" else ():
            score(folder / f"{subject}_{condition}", rng, kind, spread, weights)


def analyse(folders, kind, out, **options):
    name = "{}_cvlme.nii.gz" if kind == "voxels" else "by_region.tsv"
    maps = {model: [folder / name.format(model) for folder in folders] for model in MODELS}
    options |= {"edition": 2, "permutations": 499, "ignore_labels": True, "overwrite": True}
    return fb.neuro.group_maps(maps, out, contrasts=CONTRASTS, **options).record["results"]


def false_findings(folder, rng, kind, subjects):
    """Whether each test of one study has a finding."""
    visits = [folder / f"{subject}_cue" for subject in subjects]
    records = [json.loads((visit / "cvlme.json").read_text()) for visit in visits]
    spreads = np.array([record["results"]["residual_sd"] for record in records])
    symptom = spreads / spreads.std() + rng.normal(size=len(visits))
    covariates = {"age": rng.normal(size=len(visits)), "symptom": symptom}
    adjust = {"residual_sd": spreads}
    results = analyse(visits, kind, folder / "group", covariates=covariates, adjust=adjust)
    effects = results["voxels_with_effect"]
    found = {
        "a needless regressor's model wins": sum(results["voxels_corrected"].values())
        - results["voxels_corrected"]["cue"],
        "its weight": effects["gain"],
        "a contrast": effects["difference"],
        "an unrelated covariate, models": results["voxels_related_to_covariate_age"],
        "an unrelated covariate, a real weight": effects["cue_covariate_age"],
        "a covariate of the noise, models": results["voxels_related_to_covariate_symptom"],
        "a covariate of the noise, a real weight": effects["cue_covariate_symptom"],
    }
    if kind != "filtered":
        conditions = ["pre", "post"] * len(subjects)
        visits = [folder / f"{subject}_{name}" for subject in subjects for name in ("pre", "post")]
        results = analyse(visits, kind, folder / "group", conditions=conditions)
        found["equal conditions, models"] = results["voxels_related_to_change_post"]
        found["equal conditions, a real weight"] = results["voxels_with_effect"]["gain_change_post"]
    return {test: count > 0 for test, count in found.items()}


def error_rates(kind, sizes=SIZES, studies=STUDIES, pool=POOL):
    rng = np.random.default_rng(0)
    rates = {}
    with (
        tempfile.TemporaryDirectory() as scratch,
        # The pictures would take most of the time.
        mock.patch("fastbms.neuro._report.figures._draw_corrected", return_value=b""),
        mock.patch("fastbms.neuro._report.figures._draw_relation", return_value=b""),
        mock.patch("fastbms.neuro._group.effect_drawings", return_value={}),
    ):
        write_pool(Path(scratch), rng, kind, pool)
        for size in sizes:
            counts = Counter()
            for _ in range(studies):
                subjects = rng.choice(pool, size, replace=False)
                counts.update(false_findings(Path(scratch), rng, kind, subjects))
            rates[size] = {test: count / studies for test, count in counts.items()}
    return pd.DataFrame(rates)


if __name__ == "__main__":
    logging.getLogger("fastbms").setLevel(logging.ERROR)
    print((100 * error_rates(sys.argv[1])).round(1).to_string())
