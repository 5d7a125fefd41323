"""A user's program for what was new in fastbms 0.3.0, with its defaults.

Run in a copy of ``study/``, it prints its numbers and the signatures that it relies on.
"""

import inspect
import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import fastbms as fb

from ..release_1.program import command, flat, signatures

# The folder for results, and the options of cvlme.
FIRST_LEVELS = {
    "white": "--noise iid",
    "pooled": "--noise ar1",
    "voxel": "--noise voxel --smoothing 4",
    "arma": "--noise arma --per-run-columns drift",
}


def waves(*shape):
    """Irregular numbers that depend on no random generator."""
    return np.sin(np.arange(np.prod(shape)) ** 1.5).reshape(shape)


def noise():
    Y, X = waves(240, 5) + 0.1 * waves(240, 5).cumsum(axis=0), waves(4, 240).T[:, 1:]
    designs = {"small": X[:, :1], "large": X}
    each, pooled = (fb.glm.estimate_arma11(Y, designs, pooled=flag) for flag in (False, True))
    yield from (each, pooled, fb.glm.cv_lme(Y, designs, cov=each))
    yield fb.glm.cv_lme(Y, designs, cov=fb.ARMA11(0.4, 0.85), nuisance=np.ones(240))


def clusters():
    lme, symptom = 2 * waves(14, 4, 4, 5), np.arange(14) ** 1.2
    lme[:, 1, :2, :2] += 3
    lme[:, 2, 2:, 3:] += (symptom - symptom.mean())[:, None, None] / 3
    gaps, inside = lme.copy(), waves(5, 6).argsort(axis=None).reshape(5, 6) < 20
    gaps[3, :, 0] = np.nan
    tests = [
        fb.group.cluster_test(lme),
        fb.group.cluster_test(lme[:, :3], baseline=lme[:, 3], names=list("abc")),
        fb.group.cluster_test(lme, families=[0, 1, 0, 1], adjacency=False, threshold=2),
        fb.group.cluster_test(gaps.reshape(14, 4, -1), mask=inside, nan_policy="omit", rng=4),
        fb.group.covariate_test(lme, symptom),
        fb.group.covariate_test(gaps, ["a"] * 7 + ["b"] * 7, nan_policy="omit", permutations=300),
        fb.group.covariate_test(lme[:, :, 3, 3], symptom),
    ]
    for test in tests:
        yield from (test.z, test.p, test.to_frame().select_dtypes("number"))
    yield from (tests[1].winner(), tests[1].beats_baseline, tests[4].slope)


def planning():
    X = waves(3, 60).T
    recovered = fb.planning.recovery([X[:, :1], X[:, 1:2], X])
    yield from (recovered.confusion, fb.planning.power(20, 3).power)
    yield fb.planning.power(12, recovered, simulations=2000).power
    yield fb.planning.sample_size(2, frequencies=[0.8, 0.2]).subjects
    yield json.loads(command("power --subjects 15 --models 3 --json"))["power"]


def first_levels():
    runs = " ".join(map(str, sorted(Path("prep/sub-1/func").glob("*preproc_bold.nii.gz"))))
    design = pd.read_csv("out/sub-1/gain+motion_design.tsv", sep="\t")[["cue", "gain"]]
    design["drift"], models = waves(len(design)).cumsum(), ""
    for name, columns in {"small": ["cue"], "large": list(design)}.items():
        models += f" --model {name} {name}1.tsv {name}2.tsv"
        for run, rows in enumerate(np.split(design.index.to_numpy(), 2), 1):
            design.loc[rows, columns].to_csv(f"{name}{run}.tsv", sep="\t", index=False)
    for out, flags in FIRST_LEVELS.items():
        asked = f"{flags} --baseline --average cue gain --quiet"
        command(f"cvlme --bold {runs}{models} --out {out} {asked}")
        for name in "large_cvlme", "baseline", "cue_average", "gain_average":
            yield nib.load(f"{out}/{name}.nii.gz").get_fdata()


def further_signatures():
    """Of the topics and methods that the earlier programs do not list."""
    named = {}
    for topic in "planning", "plot", "group":
        module = getattr(fb, topic)
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isfunction(member):
                named[f"{topic}.{name}"] = member
            for method, function in inspect.getmembers(member, inspect.isfunction):
                if not method.startswith("_"):
                    named[f"{topic}.{name}.{method}"] = function
    for name, function in named.items():
        arguments = inspect.signature(function).parameters.values()
        yield name, [[each.name, each.kind.name, repr(each.default)] for each in arguments]


def report():
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = *noise(), *clusters(), *planning(), *first_levels()
    known = dict(signatures()) | dict(further_signatures())
    return {"numbers": list(map(flat, results)), "signatures": known}


if __name__ == "__main__":
    print(json.dumps(report()))
