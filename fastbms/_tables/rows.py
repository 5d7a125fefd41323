"""Tell the rows of subjects from summaries, such as a mean below them.

`subject_rows` suspects a row for its label, or for standing at either end of the table, and then
asks whether its values are a function of other rows. A row that is labelled like the other
subjects is never left out.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._notes import note
from .grid import Choices, finite_rows, refuse_or_note, rounding_error, stands_apart
from .names import in_series, is_mean_label, is_summary_label, may_be_summary_label

# A match with a summary that is less likely than this is no coincidence, and needs no other sign.
NO_COINCIDENCE = 1e-6
# For a row that also stands apart, this is enough.
_UNLIKELY = 1e-3
# Summaries stand among this many rows at either end, unless their labels give them away.
_EDGE = 12
# These pick one of their inputs, as a subject who guesses or a full model does too.
_ORDER_STATISTICS = "median", "quartile", "minimum", "maximum"


class SummaryMatch(NamedTuple):
    name: str  # such as "mean"
    chance: float  # roughly how often an ordinary row would match so well
    is_copy: bool  # whether the row also equals one of the others


def _summaries(others: Array) -> Iterator[tuple[str, Array, float]]:
    """Yield each summary of the rows: its name, its values, and the rounding errors that add up."""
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


def _chance_of_match(row: Array, others: Array, tolerance: float) -> float:
    """Multiply, over the columns, the chances of hitting a given value within the tolerance."""
    # Entries that move in step with the first, or repeat, are no further coincidence.
    table = np.vstack([others, row])
    spreads = (table - table[:, :1]).std(axis=0)
    spreads[0] = table[:, 0].std()
    spreads = spreads[np.unique(row, return_index=True)[1]]
    return float(np.prod(tolerance / np.maximum(spreads, tolerance)))


def matching_summary(row: Array, others: Array) -> SummaryMatch | None:
    """Find the summary of the rows of ``others`` that equals ``row``, to the digits shown."""
    usable = (np.abs(row) < 1e100) & (np.abs(others) < 1e100).all(axis=0)
    row, others = row[usable], others[:, usable]
    if len(others) < 2 or len(row) < 2:
        return None
    error_of_row = rounding_error(row)
    error_of_others = rounding_error(others[:, :50])
    for name, expected, error_count in _summaries(others):
        misfit = np.abs(row - expected).max()
        tolerance = 1.001 * error_of_row
        if misfit > tolerance:  # it may have been computed before the others were rounded
            tolerance += error_count * error_of_others
        if misfit <= tolerance:
            chance = _chance_of_match(row, others, tolerance)
            is_copy = bool((np.abs(others - row) <= tolerance).all(axis=1).any())
            if is_copy or name in _ORDER_STATISTICS:
                chance = 1.0
            return SummaryMatch(name, chance, is_copy)
    return None


def _is_outdated_summary(label: str, row: Array, subjects: Array) -> bool:
    """Whether a row lies near the summary that it is named for, as after the table was edited."""
    subjects = finite_rows(subjects)
    if len(subjects) < 2 or not is_summary_label(label):
        return False
    if is_mean_label(label):
        return bool((np.abs(row - subjects.mean(axis=0)) <= subjects.std(axis=0)).all())
    return bool(np.mean((row < subjects.min(axis=0)) | (row > subjects.max(axis=0))) > 0.5)


def _summaries_by_label(
    values: Array, labels: list[str], suspects: dict[int, bool]
) -> dict[int, str]:
    """Return the suspects whose values show them to be summaries, and what each one is.

    ``suspects`` has the rows that are not labelled as subjects, and says of each whether its label
    names a summary.
    """
    subjects = [i for i in range(len(values)) if i not in suspects]
    # Of very many suspects, those that name a summary are checked in preference.
    checked = sorted(sorted(suspects, key=suspects.__getitem__)[-4 * _EDGE :])
    matches: dict[int, SummaryMatch] = {}
    for i in checked:
        # It may sum up the subjects since the last summary, or all subjects, or the rows above it.
        start = max((j for j in suspects if j < i and j + 1 not in suspects), default=-1)
        block = [j for j in subjects if start < j < i]
        above = [j for j in range(i) if not (j in matches or is_summary_label(labels[j]))]
        for rows in block, subjects, above:
            if match := matching_summary(values[i], values[rows]):
                matches[i] = match
                break
    others = values[subjects]
    summaries: dict[int, str] = {}
    for i in checked:
        match = matches.get(i)
        is_expected = suspects[i] or i - 1 in summaries
        is_apart = stands_apart(values[i], others)
        with_next = {matches[j].name for j in (i, i + 1) if j in matches}
        has_other_sign = (
            is_expected or is_apart or not labels[i] or with_next == {"minimum", "maximum"}
        )
        if match and (has_other_sign or match.chance < 10 * NO_COINCIDENCE):
            summaries[i] = f"the {match.name} of other rows"
        elif (is_apart and is_expected) or _is_outdated_summary(labels[i], values[i], others):
            summaries[i] = "a summary"
    return summaries


def _summaries_at_end(values: Array, rows: list[int]) -> dict[int, str]:
    """Return those of the last ``rows`` that sum up the earlier ones, and what each one is.

    The first of them must match beyond chance, and the last row must be among them.
    """
    for start in range(max(3, len(rows) - _EDGE), len(rows)):
        row, others = values[rows[start]], values[rows[:start]]
        first = matching_summary(row, others)
        if first and first.chance < (_UNLIKELY if stands_apart(row, others) else NO_COINCIDENCE):
            matches = {i: matching_summary(values[i], others) for i in rows[start:]}
            if matches[rows[-1]]:
                return {
                    i: f"the {match.name} of other rows" for i, match in matches.items() if match
                }
    return {}


def _doubts_at_ends(
    values: Array, kept: list[int], numbered: list[bool | None], dropped: dict[int, str]
) -> dict[int, str]:
    """Return what speaks against the first and the last few rows that were kept."""
    doubts = {}
    for i in kept[:1] + kept[-3:]:
        others = values[[j for j in kept if j != i]]
        # Small values are likely differences from a baseline, which have no scale.
        large = 20 * np.abs(values[i]).max(initial=1)
        is_tiny = not numbered[i] and (np.abs(others) > large).sum() > 0.75 * others.size
        is_apart = numbered[i] is False and stands_apart(values[i], others)
        if len(others) > 2 and (is_tiny or is_apart):
            doubts[i] = "lies on another scale than the subjects"
        elif numbered[i] is False and i - 1 in dropped:
            doubts[i] = "follows a summary, and is not labelled like a subject"
    return doubts


def _doubt_row(place: str, cause: str, choices: Choices, *, is_first: bool) -> None:
    kind, _, number = place.partition(" ")
    option = "{id_column}" if kind == "column" else "{skip_line}"  # a turned table's row
    remedy = "pass " + option + " to leave it out, or {all_rows} to keep it"
    if is_first and kind == "line":
        remedy += ", or {header=yes} if it names the columns"
    line = int(number) if kind == "line" else None
    refuse_or_note(f"{place} {cause}", remedy, choices, skip_line=line)


def subject_rows(
    values: Array, labels: list[str], places: list[str], choices: Choices
) -> list[int]:
    """Return the rows of ``values`` that are subjects. A row without a label has an empty one."""
    numbered = in_series(labels)
    has_labels = any(labels)
    dropped = {}  # what each row is, that is no subject
    suspects = {}
    for i, label in enumerate(labels):
        if np.isnan(values[i]).all() and re.search(r"^[*#(]|:|\s\S+\s", label):
            dropped[i] = "a remark"
        is_unlike = numbered[i] is False or (has_labels and not label)
        if is_unlike or i in dropped or (not numbered[i] and may_be_summary_label(label)):
            # Among names, SD and Max may be people.
            suspects[i] = is_summary_label(label) or (is_unlike and may_be_summary_label(label))
    dropped |= _summaries_by_label(values, labels, suspects)

    doubts = {}
    are_row_numbers = labels == [str(i) for i in range(len(labels))]  # pandas numbers a mean too
    for step in 1, -1:  # the bottom of the table, and then its top
        rows = [i for i in range(len(values)) if i not in dropped][::step]
        for i, summary in _summaries_at_end(values, rows).items():
            if not has_labels or (are_row_numbers and stands_apart(values[i], values[rows[1:-1]])):
                dropped[i] = summary
            else:
                doubts[i] = f"equals {summary}"
    kept = [i for i in range(len(values)) if i not in dropped]
    doubts |= {i: "is labelled like a summary" for i in kept if suspects.get(i)}
    doubts |= _doubts_at_ends(values, kept, numbered, dropped)

    for i, cause in doubts.items():
        _doubt_row(places[i], cause, choices, is_first=i == 0)
    for i in sorted(dropped):
        note(f"{places[i]} is {dropped[i]}, not a subject")
    return kept
