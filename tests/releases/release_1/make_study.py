"""Simulate a small study in the working folder, and analyse it with the installed fastbms."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import fastbms as fb

GRID, SCANS, RUNS = (3, 2, 2), 30, (1, 2)
MODELS = "simple", "full"
PLAIN = "sub-01", "sub-02", "sub-03"
# Results that a later correction affects, each named after its cause.
CORRECTED = "drifts", "dvars", "dead", "air", "residue", "sidecar", "late"
SETTINGS = {"high_pass": 40}


def simulate(name, rng):
    folder = Path("inputs", name)
    folder.mkdir(parents=True)
    mask = np.ones(GRID)
    mask[0, 0, 0] = 1e-16 if name == "residue" else 0
    nib.Nifti1Image(mask, np.eye(4)).to_filename(folder / "mask.nii")
    for run in RUNS:
        full = pd.DataFrame(rng.normal(size=(SCANS, 2)), columns=["a", "b"]).round(4)
        data = rng.normal(500 + 9 * full.a.to_numpy(), 9, (*GRID, SCANS))
        confounds = pd.DataFrame({"dvars": rng.normal(20, 1, SCANS)}).round(3)
        if name == "drifts":
            full["drift_1"] = np.linspace(-1, 1, SCANS).round(4)
        if name == "late" and run == 2:
            full["b"] = 5e-6 * (np.arange(SCANS) == SCANS - 1)
        if name == "dvars":
            confounds.iloc[0] = np.nan
        if name == "dead" and run == 2:
            data[1] = 0
        if name == "air":
            data[0] = rng.rayleigh(5, data[0].shape)
        if name == "sidecar":
            (folder / f"run-{run}_bold.json").write_text('{"RepetitionTime": 3}')
        image = nib.Nifti1Image(data.astype(np.int16), np.eye(4))
        image.header.set_zooms((1, 1, 1, 2))
        image.to_filename(folder / f"run-{run}_bold.nii")
        tables = {"simple": full.drop(columns="b"), "full": full, "confounds": confounds}
        for kind, table in tables.items():
            table.to_csv(folder / f"run-{run}_{kind}.tsv", sep="\t", index=False, na_rep="n/a")


def subject(name):
    """The runs of sub-02 are given as objects, and the designs of sub-03 as DataFrames."""

    def files(kind):
        return [f"inputs/{name}/run-{run}_{kind}" for run in RUNS]

    bold, models = files("bold.nii"), {model: files(f"{model}.tsv") for model in MODELS}
    if name == "sub-02":
        bold = [nib.load(path) for path in bold]
    if name == "sub-03":
        models = {m: [pd.read_csv(path, sep="\t") for path in own] for m, own in models.items()}
    mask = None if name in ("air", "sub-01") else f"inputs/{name}/mask.nii"
    return fb.neuro.Subject(bold, models, files("confounds.tsv"), mask)


def maps():
    return {model: [f"results/{name}/{model}_cvlme.nii.gz" for name in PLAIN] for model in MODELS}


def main():
    rng = np.random.default_rng(0)
    for name in PLAIN + CORRECTED:
        simulate(name, rng)
    subjects = {name: subject(name) for name in PLAIN + CORRECTED}
    assert not fb.neuro.run_cohort(subjects, "results", **SETTINGS).failed
    fb.neuro.group_maps(maps(), "results/group")
    for path in Path("results").glob("*/*.json"):  # as if the study lay in /study
        path.write_text(path.read_text().replace(json.dumps(str(Path.cwd()))[:-1], '"/study'))


if __name__ == "__main__":
    main()
