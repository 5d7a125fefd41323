"""One regressor for all stimuli, or one for each category? Real fMRI (Haxby et al., 2001).

Usage: python docs/examples/haxby.py HAXBY_FOLDER [TABLE_FOLDER]

With TABLE_FOLDER, it also saves each run's designs for the command line.
"""

import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix

import fastbms as fb

TR = 2.5


def designs(events, scans):
    """One run's two designs as nilearn makes them, with drifts and a constant."""
    times = TR * np.arange(scans)
    return {
        name: make_first_level_design_matrix(times, table, high_pass=1 / 128)
        for name, table in (("stimulus", events.assign(trial_type="any")), ("category", events))
    }


def load(folder):
    mask = nib.load(folder / "masks/mask_1slice.nii.gz").get_fdata() > 0
    runs = sorted((folder / "BOLD").iterdir())
    series = [np.asarray(nib.load(run / "bold_1slice.nii.gz").dataobj)[mask].T for run in runs]
    each = [
        designs(pd.read_csv(run / "bold_events.tsv", sep="\t"), len(Y))
        for run, Y in zip(runs, series, strict=True)
    ]
    stacked = {name: pd.concat([run[name] for run in each]) for name in each[0]}
    drifts = stacked["category"].filter(regex="^(drift_|constant)")
    return SimpleNamespace(
        Y=np.vstack(series),
        runs=np.repeat(np.arange(len(runs)), [len(Y) for Y in series]),
        tables=each,
        mask=mask,
        drifts=drifts,
        **{name: table.drop(columns=drifts.columns) for name, table in stacked.items()},
    )


def main(folder, table_folder=None):
    study = load(Path(folder))
    cvlme = fb.glm.cv_lme(
        study.Y, [study.stimulus, study.category], folds=study.runs, nuisance=study.drifts
    )
    log_bf = fb.models.log_bayes_factor(cvlme, 1, 0)
    print(f"categories win in {(log_bf > 0).sum()} of {log_bf.size} voxels")
    print(f"log Bayes factor above 3 in {(log_bf > 3).sum()}, at most {log_bf.max():.1f}")
    if table_folder:
        Path(table_folder).mkdir(parents=True, exist_ok=True)
        for number, run in enumerate(study.tables, 1):
            for name, table in run.items():
                table.to_csv(Path(table_folder, f"{name}_{number:02}.tsv"), sep="\t")


if __name__ == "__main__":
    main(*sys.argv[1:])
