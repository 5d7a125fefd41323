"""The plain analysis of docs/walkthrough_regions.md: nilearn's GLM, and a t-test of its weights.

Its argument is a folder with the series of Bang and Fleming (2018), laid out as BIDS. Nothing of
fastbms takes part.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from decision_regions import FACTORS, load
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import stats

folder = Path(sys.argv[1])
weights = {factor: [] for factor in FACTORS}
for subject in sorted(folder.glob("sub-*")):
    Y, design, runs = load(folder, subject.name)
    X = design[runs >= 0].join(pd.get_dummies(runs, dtype=float).drop(columns=-1, errors="ignore"))
    fit = run_glm(Y[runs >= 0].to_numpy(), X.to_numpy(), noise_model="ar1")
    for factor, rows in weights.items():
        rows.append(compute_contrast(*fit, (X.columns == factor) + 0.0).effect_size().ravel())

for factor, rows in weights.items():
    p = stats.ttest_1samp(rows, 0).pvalue * len(Y.columns)  # Bonferroni's correction
    found = zip(Y.columns[p <= 0.05], np.mean(rows, axis=0)[p <= 0.05], strict=True)
    print(f"{factor}:", ", ".join(f"{region} {weight:.2f}" for region, weight in found))
