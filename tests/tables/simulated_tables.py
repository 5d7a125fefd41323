"""Seeded tables of evidence, honest and flawed, and how often each is read wrongly.

``python -m tests.tables.simulated_tables`` prints the counts that docs/tables.md gives.
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from fastbms._notes import gathered
from fastbms._tables.files import read_evidence
from fastbms._tables.frames import labelled_evidence
from fastbms._tables.grid import Choices
from fastbms._tables.layout import Reading

MODELS = """rw rw2 kalman wsls sticky bias full delta mean total weight block best last first rank
score min max diff sum group session age rt acc k LL LL_bias evidence_acc urgency_acc evidence_leak
hybrid mod range average winner decay""".split()  # noqa: SIM905
PEOPLE = "ann bo cy di Max Min SD SE AB CD lee kim sam jo al eve ian JB MK TS M N pat ray".split()  # noqa: SIM905


def _bics(rng):
    """Nested learning models. A subject who guesses gains nothing under any of them."""
    subjects, models = int(np.exp(rng.uniform(np.log(5), np.log(201)))), rng.integers(2, 9)
    trials = np.full((subjects, 1), rng.choice([60, 120, 300, 800]))
    if rng.random() < 0.5:
        trials = (trials * rng.uniform(rng.choice([0.3, 0.9]), 1, trials.shape)).round()
    learns = rng.random((subjects, 1)) > rng.choice([0, 0.15, 0.6])
    skill = learns * rng.beta(*rng.choice([[2, 2], [1, 4], [8, 2]]), (subjects, 1)) * 0.95
    # A model explains a share of what the subject learnt; a poor one next to nothing.
    shares = np.where(rng.random(models) < 0.25, rng.uniform(0, 0.3, models), 1.0)
    gains = rng.chisquare(1, (subjects, models)) * rng.choice([0, 1, 10], models) * learns
    gains *= rng.random(gains.shape) < 0.7  # the added parameter is often at its bound
    chance = 2 * np.log(rng.choice([2, 4])) * trials
    deviance = np.maximum(chance * (1 - skill * shares) - np.cumsum(gains, axis=1), 0.02 * chance)
    parameters = np.sort(rng.integers(1, 7, models)) * (rng.random() < 0.85)
    bics = deviance + parameters * np.log(trials)
    if rng.random() < 0.3:
        bics[:, 0] = chance[:, 0]
    return bics[:, rng.permutation(models)] if rng.random() < 0.5 else bics


def _labels(rng, count):
    numbers = np.sort(rng.permutation(count + 5)[:count]) + 1
    kinds = [
        range(count),
        [f"sub-{number:02}" for number in numbers],
        [f"{rng.choice(['M', 'F'])}{number:02}" for number in numbers],
        [f"M{number}" for number in numbers],
        [f"S{number}{'b' if rng.random() < 0.1 else ''}" for number in numbers],
        [*(f"P{number}" for number in numbers[1:]), "pilot"],
        100 + numbers,
        rng.permutation(PEOPLE)[:count] if count <= len(PEOPLE) else range(count),
    ]
    return pd.Index(kinds[rng.integers(len(kinds))], name=rng.choice([None, "subject"]))


def honest(seed):
    """A DataFrame of subjects by models, and the kind of its values."""
    rng = np.random.default_rng(seed)
    values, kind = _bics(rng), rng.choice(["bic", "lme"])
    form = rng.choice(["whole", "baseline", "best", "sorted"], p=[0.8, 0.05, 0.05, 0.1])
    if form == "sorted":
        values = values[np.argsort(values[:, 0])]
    elif form != "whole":
        values = values - (values[:, :1] if form == "baseline" else values.min(axis=1)[:, None])
    values = (values if kind == "bic" else -values / 2).round(rng.choice([0, 1, 2, 10])) + 0.0
    names = rng.permutation(MODELS)[: values.shape[1]]
    if rng.random() < 0.2:
        names = [f"{rng.choice(['m', 'model'])}{at + 1}" for at in range(values.shape[1])]
    return pd.DataFrame(values, _labels(rng, len(values)), names), str(kind)


def _below(frame, **rows):
    added = pd.DataFrame(rows).T.round(2).rename(index={"_": ""})
    return pd.concat([frame, added]).rename_axis(frame.index.name)


FLAWS = {
    "mean and SD": lambda f, rng: _below(f, Mean=f.mean(), SD=f.std()),
    "total": lambda f, rng: _below(f, Total=f.sum()),
    "unlabelled sum": lambda f, rng: _below(f, _=f.sum()),
    "describe": lambda f, rng: pd.concat([f, f.describe()]),
    "trials": lambda f, rng: f.assign(n_trials=rng.integers(180, 200, len(f))),
    "age": lambda f, rng: f.assign(age=rng.integers(18, 40, len(f))),
    "accuracy": lambda f, rng: f.assign(accuracy=rng.uniform(0.5, 1, len(f)).round(2)),
    "difference": lambda f, rng: f.assign(dBIC=f.iloc[:, 0] - f.iloc[:, 1]),
    "row mean": lambda f, rng: f.assign(mean=f.mean(axis=1).round(2)),
    "unknown covariate": lambda f, rng: f.assign(bdi=rng.integers(0, 12, len(f))),
    "transposed": lambda f, rng: f.T,
    "long": lambda f, rng: f.reset_index().melt("subject", var_name="model").set_index("subject"),
}


def flawed(seed):
    """An honest table with plain labels, its kind, and the same with a flaw."""
    frame, kind = honest(seed)
    frame.index = pd.Index([f"sub-{at:02}" for at in range(len(frame))], name="subject")
    frame.columns = [*MODELS[:7], "decay"][: frame.shape[1]]
    flaw = list(FLAWS)[seed % len(FLAWS)]
    return frame, kind, flaw, FLAWS[flaw](frame, np.random.default_rng(seed))


def _verdict(values, told, right):
    if np.shape(values) == right.shape and np.allclose(values, right.to_numpy()):
        return "right"
    return "wrong, with a word" if told else "wrong"


def as_frame(frame, kind, right):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            return _verdict(labelled_evidence(frame, Choices(values=kind)).values, told, right)
        except ValueError:
            return "refused"


def as_file(frame, kind, right, path):
    is_numbered = isinstance(frame.index, pd.RangeIndex)
    frame.to_csv(path, index=not (is_numbered and len(frame) % 2))
    try:
        with gathered() as notes:
            table = read_evidence(path, Reading(), Choices(values=kind))
    except ValueError:
        return "refused"
    return _verdict(table.values, notes, right)


def verdicts(seeds, path, *, with_flaws=False):
    """How often DataFrames, and how often files, got each verdict."""
    frames, files = Counter(), Counter()
    for seed in seeds:
        right, kind, *rest = flawed(seed) if with_flaws else honest(seed)
        given = rest[-1] if with_flaws else right
        frames[as_frame(given, kind, right)] += 1
        files[as_file(given, kind, right, path)] += 1
    return frames, files


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    with tempfile.TemporaryDirectory() as folder:
        for title, with_flaws in ("honest", False), ("flawed", True):
            found = verdicts(range(first, first + 3000), Path(folder, "t"), with_flaws=with_flaws)
            print(title, "DataFrames", dict(found[0]), "files", dict(found[1]))
