"""What the numbers of a table show: what stands apart, and what derives from what."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array

_MOST_DECIMALS = 12
# A match of this chance needs no further sign.
CERTAIN = 1e-6
# These pick one of their inputs, as a subject who guesses or a full model does too.
_PICKS = "median", "quartile", "minimum", "maximum"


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
    is_copy: bool  # of one of the other lines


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
        tolerance, misfit = 1.001 * ours, np.abs(line - expected).max()
        if misfit > tolerance:  # it may have been computed before the others were rounded
            tolerance += errors * theirs
        if misfit <= tolerance:
            # Entries that move in step with the first, or repeat, are no further coincidence.
            centred = np.vstack([others, line])
            spreads = (centred - centred[:, :1]).std(axis=0)
            spreads[0] = centred[:, 0].std()
            spreads = spreads[np.unique(line, return_index=True)[1]]
            chance = np.prod(tolerance / np.maximum(spreads, tolerance))
            copied = (np.abs(others - line) <= tolerance).all(axis=1).any()
            return Summary(name, 1.0 if copied or name in _PICKS else float(chance), bool(copied))
    return None


def is_difference(column: Array, others: Array, *, is_expected: bool = False) -> bool:
    """Whether a column is one of the others less another, as a log Bayes factor is.

    If its name makes that ``is_expected``, it may be less each row's best, and as plain as zeros.
    """
    # Beside a baseline of zeros, all columns are differences, and nested penalties add up.
    if not 1 < others.shape[1] < 100 or (others == 0).any(axis=1).all():
        return False
    bases = np.c_[others, others.min(axis=1), others.max(axis=1)] if is_expected else others
    gaps = np.abs(others[:, :, None] - bases[:, None, :]).reshape(len(column), -1).T
    misfit = min(np.abs(factor * gaps - np.abs(column)).max(axis=1).min() for factor in (0.5, 1, 2))
    tolerance = 1.001 * _rounding(column) + 4 * _rounding(others)
    is_telling = np.abs(column).std() > 4 * tolerance or (misfit < 1e-9 and len({*column}) > 5)
    return bool(misfit <= tolerance and (is_expected or is_telling))


def _follows(column: Array, level: Array) -> bool:
    return bool(column.std() > 0.02 * level.std() > 0 and np.corrcoef(column, level)[0, 1] > 0.7)


def is_stray(column: Array, others: Array) -> bool:
    """Whether the others rise and fall together from subject to subject, and this does not."""
    level = np.median(others, axis=1)
    together = level.std() > 5 * np.abs(others - level[:, None]).mean() > 0
    return bool(len(column) > 7 and together and not _follows(column, level))


def share_of(j: int, others: Array, values: Array) -> float:
    """The greatest ratio of a column to the ``others``; 1 if it follows them, or has no scale."""
    level = np.median(values[:, others], axis=1)
    # A zero in each row is a baseline's, unless all else is large.
    rest = np.abs(values[:, values.any(axis=0)])
    is_relative = (values == 0).any(axis=1).all() and (rest < 100).any()
    has_scale = np.abs(level).min() > 1 and np.abs(np.median(level)) > 40 and not is_relative
    is_apart = has_scale and not _follows(values[:, j], level)
    return float(np.max(values[:, j] / level)) if is_apart else 1.0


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


def row_over_column_spread(values: Array) -> float:
    """Subjects usually differ far more than one subject's models, which makes this large."""
    values = finite_rows(values)
    if min(values.shape) < 2:
        return 1.0
    rows, columns = (scatter(np.median(values, axis=axis)) for axis in (1, 0))
    left = values - np.median(values, axis=1, keepdims=True)
    noise = scatter(left - np.median(left, axis=0)) + 1e-300
    return (rows + noise) / (columns + noise)
