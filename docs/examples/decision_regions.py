"""Which regions need motion coherence, distance and their product? Real data, beside a t-test.

Its argument is a folder with the series of Bang and Fleming (2018), laid out as BIDS. It prints the
table of docs/compare.md.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor
from scipy import stats

import fastbms as fb

TR = 3.36
FACTORS = {"coherence": "coh", "distance": "dist", "product": "inter"}
# Each model is named by the factors that it has, beside the decision and the rating.
MODELS = {
    "+".join(chosen) or "none": chosen
    for count in range(len(FACTORS) + 1)
    for chosen in itertools.combinations(FACTORS, count)
}


def regressors(events, scans):
    def convolved(rows, sizes):
        times = TR * (np.arange(scans) + 0.5)
        return compute_regressor([rows.onset, rows.duration, sizes], "spm", times)[0][:, 0]

    columns = {
        kind: convolved(rows, np.ones(len(rows))) for kind, rows in events.groupby("trial_type")
    }
    decisions = events[events.trial_type == "decision"]
    for factor, column in FACTORS.items():
        columns[factor] = convolved(decisions, decisions[column])
    return pd.DataFrame(columns)


def load(folder, subject):
    """Its series, its regressors, and each scan's run; -1 leaves a scan out."""
    series, designs, runs = [], [], []
    for run, path in enumerate(sorted(folder.glob(f"{subject}/func/*_events.tsv"))):
        stem = (
            folder / "derivatives/regions" / subject / "func" / path.name.removesuffix("events.tsv")
        )
        series.append(pd.read_csv(f"{stem}seg-roi_timeseries.tsv", sep="\t"))
        designs.append(regressors(pd.read_csv(path, sep="\t"), len(series[-1])))
        gaps = pd.read_csv(f"{stem}desc-confounds_timeseries.tsv", sep="\t").gap
        runs.append(np.where(gaps, -1, run))
    return (
        pd.concat(series, ignore_index=True),
        pd.concat(designs, ignore_index=True),
        np.hstack(runs),
    )


def evidences(folder, **options):
    subjects = {}
    for path in sorted(folder.glob("sub-*")):
        Y, design, runs = load(folder, path.name)
        common = design.columns.difference(FACTORS)
        models = {name: design[[*common, *chosen]] for name, chosen in MODELS.items()}
        subjects[path.name] = fb.evidence(Y, models, folds=runs, **options)
    return subjects


def families(factor):
    return ["with" if factor in chosen else "without" for chosen in MODELS.values()]


def findings(subjects):
    """For each factor, the regions in which each analysis finds it, corrected for the regions."""
    regions = next(iter(subjects.values())).to_frame().index.unique("region")
    lme = np.array([subject.lme for subject in subjects.values()])
    baseline = np.array([subject.baseline for subject in subjects.values()])
    rows = {}
    for factor in FACTORS:
        weights = [subject.weights["+".join(FACTORS)][factor] for subject in subjects.values()]
        effect = fb.group.effect_test(subjects, model="+".join(FACTORS), weight=factor)
        plain = fb.group.cluster_test(
            lme, baseline=baseline, families=families(factor), adjacency=False
        )
        is_found = {
            "compare": fb.compare(subjects, families=families(factor)).winner() == 0,
            "effect_test": effect.p <= 0.05,
            "t-test, Bonferroni": stats.ttest_1samp(weights, 0).pvalue <= 0.05 / len(regions),
            "cluster_test": plain.winner() == 0,
        }
        rows[factor] = {name: list(regions[flags]) for name, flags in is_found.items()}
    return rows


if __name__ == "__main__":
    subjects = evidences(Path(sys.argv[1]))
    print(fb.compare(subjects, families=families("product")), end="\n\n")
    for factor, row in findings(subjects).items():
        for analysis, regions in row.items():
            print(f"{factor:10} {analysis:19} {', '.join(regions) or '-'}")
