"""A report's table of how correlated each model's regressors are."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .records import SubjectState

_WORST_RUNS = 3


class InRun(NamedTuple):
    run: str
    pair: tuple[str, ...]  # the most correlated regressors
    r: float
    multiple_r: float  # the greatest of one regressor with all others


class Row(NamedTuple):
    model: str
    pair: tuple[str, ...]  # the one that is most often the closest
    r: float  # its median in those runs
    multiple_r: float  # the median over all runs
    worst: list[InRun]


def _row(model: str, runs: list[InRun]) -> Row:
    ((pair, _),) = Counter(run.pair for run in runs).most_common(1)
    return Row(
        model=model,
        pair=pair,
        r=statistics.median(run.r for run in runs if run.pair == pair),
        multiple_r=statistics.median(run.multiple_r for run in runs),
        worst=sorted(runs, key=lambda run: (-run.multiple_r, -abs(run.r)))[:_WORST_RUNS],
    )


def correlation_rows(subjects: Sequence[SubjectState]) -> list[Row]:
    """For the models with several regressors, the most correlated first."""
    models: dict[str, list[InRun]] = {}
    for subject in subjects:
        for model, folds in subject.record.get("results", {}).get("correlations", {}).items():
            for fold, found in folds.items():
                name = fold if fold.startswith("sub-") else f"{subject.name}, {fold}"
                run = InRun(name, tuple(sorted(found["pair"])), found["r"], found["multiple_r"])
                models.setdefault(model, []).append(run)
    rows = [_row(model, runs) for model, runs in models.items()]
    return sorted(rows, key=lambda row: -row.worst[0].multiple_r)
