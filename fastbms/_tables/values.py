"""What the numbers of a table show: what lies on one scale, and what derives from what."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array

_MOST_DECIMALS = 12


def is_whole(values: Array) -> bool:
    return bool((np.isnan(values) | (values == np.round(values))).all())


def decimals(values: Array) -> int | None:
    """The decimals that these finite values were rounded to, if they were."""
    for count in range(_MOST_DECIMALS):
        if (np.abs(np.round(values, count) - values) <= 2e-16 * np.abs(values)).all():
            return count
    return None


def _rounding(values: Array) -> float:
    count = decimals(values)
    return max(0.0 if count is None else 0.5 * 10.0**-count, 1e-7 * float(np.abs(values).max()))


def finite_rows(values: Array) -> Array:
    return values[(np.abs(values) < 1e100).all(axis=1)]


def scatter(values: Array) -> float:
    """A standard deviation that a few outliers do not move."""
    return float(1.48 * np.median(np.abs(values - np.median(values))))


class Summary(NamedTuple):
    """``chance`` is roughly how often an ordinary line would match so well."""

    name: str
    chance: float


def _summaries(others: Array) -> Iterator[tuple[str, Array, float]]:
    """Each function of the lines, and how many of their rounding errors add up in it."""
    n = len(others)
    yield "count", np.full(others.shape[1], float(n)), 0
    yield "sum", others.sum(axis=0), math.sqrt(n) + 1
    yield "mean", others.mean(axis=0), 2 / math.sqrt(n)
    yield "median", np.median(others, axis=0), 1
    for spread in others.std(axis=0, ddof=1), others.std(axis=0):
        yield "standard deviation", spread, 1
        yield "standard error", spread / math.sqrt(n), 1
        yield "variance", spread**2, 1 + float(spread.max())
    for quartile in np.quantile(others, [0.25, 0.75], axis=0):
        yield "quartile", quartile, 1
    yield "minimum", others.min(axis=0), 0
    yield "maximum", others.max(axis=0), 0
    yield "range", np.ptp(others, axis=0), 2


def summary_of(line: Array, others: Array) -> Summary | None:
    """The function of the rows of ``others`` that gives ``line``, to the digits shown."""
    usable = (np.abs(line) < 1e100) & (np.abs(others) < 1e100).all(axis=0)
    line, others = line[usable], others[:, usable]
    if len(others) < 2 or len(line) < 2:
        return None
    ours, theirs = _rounding(line), _rounding(others[:, :50])
    for name, expected, errors in _summaries(others):
        tolerance = 1.001 * ours + errors * theirs
        if (np.abs(line - expected) <= tolerance).all():
            # Entries that move in step with the first, or repeat, are no further coincidence.
            centred = np.vstack([others, line])
            spreads = (centred - centred[:, :1]).std(axis=0)
            spreads[0] = centred[:, 0].std()
            spreads = spreads[np.unique(line, return_index=True)[1]]
            chance = np.prod(tolerance / np.maximum(spreads, tolerance))
            copied = (np.abs(others - line) <= tolerance).all(axis=1).any()
            return Summary(
                name, 1.0 if copied and name not in ("mean", "median") else float(chance)
            )
    return None


def is_difference(column: Array, others: Array) -> bool:
    """Whether a column is one of the others less another, as a log Bayes factor or delta BIC."""
    if len(column) < 4 or np.abs(column).max() > np.abs(others).max(axis=0).min() / 2:
        return False
    tolerance = 1.001 * _rounding(column) + 4 * _rounding(others)
    gaps = np.abs(others[:, :, None] - others[:, None, :]).reshape(len(column), -1)
    return np.abs(column).std() > 2 * tolerance and any(
        (np.abs(factor * gaps - np.abs(column)[:, None]) <= tolerance).all(axis=0).any()
        for factor in (0.5, 1, 2)
    )


def stands_apart(row: Array, others: Array) -> bool:
    """Whether a row is of another sign or size than all other rows, in every column."""
    others, usable = finite_rows(others), np.isfinite(row)
    if len(others) < 2 or not usable.any():
        return False
    row, others = row[usable], others[:, usable]
    low, high = np.abs(others).min(axis=0), np.abs(others).max(axis=0)
    one_sign = (others > 0).all(axis=0) | (others < 0).all(axis=0)
    # A few rows say little about the range of sizes.
    far = (np.abs(row - np.median(others, axis=0)) > 2 * np.ptp(others, axis=0)) | (len(others) > 7)
    other_size = (row * others[0] <= 0) | (np.abs(row) < low / 4) | (np.abs(row) > high * 4)
    return bool(one_sign.any() and (far & other_size)[one_sign].all())


def is_like_a_subject(row: Array, others: Array) -> bool:
    """Whether a row could be a subject with far fewer or more trials than the others."""
    others, usable = finite_rows(others), np.isfinite(row)
    shares = row[usable] / np.where(others.any(axis=0), np.median(others, axis=0), np.nan)[usable]
    shares = shares[np.isfinite(shares)]
    in_proportion = len(shares) and shares.min() > 1 / 30 and shares.max() < 1.5 * shares.min()
    return bool(in_proportion and is_whole(row) == is_whole(others))


class Comparison(NamedTuple):
    """One column beside the others, which are known or taken to be evidence."""

    size: float  # its typical value over theirs
    far: bool  # it is further from them than they are from each other, in nearly all rows
    related: bool  # it rises and falls with them from subject to subject
    follows: bool  # and by about as much
    ignores: bool  # they rise and fall together, and it does not
    variation: float  # its spread over subjects, over theirs
    below: float  # the share of subjects in which it is below their median


def compare(column: Array, level: Array, gap: float) -> Comparison:
    """``level`` is each row's typical evidence, and ``gap`` how far the others lie from it."""
    typical, spread = float(np.median(level)), float(level.std())
    varies = len(column) > 2 and column.std() > 0 and spread > 0
    correlation = float(np.corrcoef(column, level)[0, 1]) if varies else 0.0
    variation = float(column.std()) / spread if spread else math.inf if column.std() else 1.0
    # Differences from a baseline have no scale to lie on. They lack a subject's own level, too.
    has_scale = abs(typical) > max(8 * gap, 20 if spread > 2 * gap > 0 else 150)
    return Comparison(
        size=float(np.median(column)) / typical if has_scale else 1.0,
        far=bool(np.mean(np.abs(column - level) > max(5 * gap, 10)) >= 0.8),
        related=correlation > 0.7,
        follows=correlation > 0.7 and 0.4 < variation < 2.5,
        ignores=len(column) > 5 and spread > 3 * gap > 0 and correlation < 0.6,
        variation=variation,
        below=float(np.mean(column < level)),
    )


def row_over_column_spread(values: Array) -> float:
    """Subjects usually differ far more than one subject's models, which makes this large."""
    values = finite_rows(values)
    if min(values.shape) < 2:
        return 1.0
    rows, columns = (scatter(np.median(values, axis=axis)) for axis in (1, 0))
    left = values - np.median(values, axis=1, keepdims=True)
    noise = scatter(left - np.median(left, axis=0)) + 1e-300
    return (rows + noise) / (columns + noise)
