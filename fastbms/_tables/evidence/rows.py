"""Tell the rows of subjects from summaries. A row labelled like the other subjects is a subject."""

import re

import numpy as np

from ..._arrays.checks import Array
from ..values import CERTAIN, Summary, finite_rows, stands_apart, summary_of
from ..words import in_series, may_name_summary, names_mean, names_summary
from .choices import Choices, doubt

# Summaries stand among this many rows at either end, unless their labels give them away.
_EDGE = 12
# For a row that also stands apart, a match of this chance is enough.
_UNLIKELY = 1e-3


def _is_stale(label: str, row: Array, subjects: Array) -> bool:
    """Whether a row lies where the summary of its name would, as after the table was edited."""
    if len(subjects := finite_rows(subjects)) < 2 or not names_summary(label):
        return False
    if names_mean(label):
        return bool((np.abs(row - subjects.mean(axis=0)) <= subjects.std(axis=0)).all())
    return bool(np.mean((row < subjects.min(axis=0)) | (row > subjects.max(axis=0))) > 0.5)


def _labelled_summaries(values: Array, labels: list[str], odd: dict[int, bool]) -> dict[int, str]:
    """``odd`` has the rows that are not labelled as subjects, and if theirs is a summary's word."""
    subjects = [i for i in range(len(values)) if i not in odd]
    others, found, dropped = values[subjects], dict[int, Summary](), dict[int, str]()
    suspects = sorted(sorted(odd, key=odd.__getitem__)[-4 * _EDGE :])  # named ones go first
    for i in suspects:
        start = max((j for j in odd if j < i and j + 1 not in odd), default=-1)
        block = [j for j in subjects if start < j < i]
        above = [j for j in range(i) if not (j in found or names_summary(labels[j]))]
        for rows in block, subjects, above:
            if i not in found and (summary := summary_of(values[i], values[rows])):
                found[i] = summary
    for i in suspects:
        is_named, summary, is_apart = odd[i], found.get(i), stands_apart(values[i], others)
        follows, pair = i - 1 in dropped, {found[j].name for j in (i, i + 1) if j in found}
        is_marked = is_named or follows or not labels[i] or pair == {"minimum", "maximum"}
        if summary and (is_marked or is_apart or summary.chance < 10 * CERTAIN):
            dropped[i] = f"the {summary.name} of other rows"
        elif (is_apart and (is_named or follows)) or _is_stale(labels[i], values[i], others):
            dropped[i] = "a summary"
    return dropped


def _summaries_at_end(values: Array, order: list[int]) -> dict[int, str]:
    """The last rows, from the first that sums up those before it beyond chance."""
    for start in range(max(3, len(order) - _EDGE), len(order)):
        row, others = values[order[start]], values[order[:start]]
        first = summary_of(row, others)
        if first and first.chance < (_UNLIKELY if stands_apart(row, others) else CERTAIN):
            found = {i: summary_of(values[i], others) for i in order[start:]}
            if found[order[-1]]:
                return {i: f"the {one.name} of other rows" for i, one in found.items() if one}
    return {}


def subject_rows(
    values: Array, labels: list[str], places: list[str], choices: Choices, notes: list[str]
) -> list[int]:
    """The rows of ``values`` that are subjects. A row without a label has an empty one."""
    numbered, odd, dropped, doubts = in_series(labels), {}, {}, {}
    for i, label in enumerate(labels):
        if np.isnan(values[i]).all() and re.search(r"^[*#(]|:|\s\S+\s", label):
            dropped[i] = "a remark"
        is_unlike = numbered[i] is False or (not label and any(labels))
        if is_unlike or i in dropped or (not numbered[i] and may_name_summary(label)):
            # Among names, SD and Max may be people.
            odd[i] = names_summary(label) or (is_unlike and may_name_summary(label))
    dropped |= _labelled_summaries(values, labels, odd)
    are_counts = labels == [str(i) for i in range(len(labels))]  # as pandas numbers any row
    for step in 1, -1:
        order = [i for i in range(len(values)) if i not in dropped][::step]
        for i, what in _summaries_at_end(values, order).items():
            if not any(labels) or (are_counts and stands_apart(values[i], values[order[1:-1]])):
                dropped[i] = what
            else:
                doubts[i] = f"equals {what}"
    kept = [i for i in range(len(values)) if i not in dropped]
    doubts |= {i: "is labelled like a summary" for i in kept if odd.get(i)}
    for i in kept[:1] + kept[-3:]:
        # Small values are likely differences from a baseline, which have no scale.
        others, least = values[[j for j in kept if j != i]], 20 * np.abs(values[i]).max(initial=1)
        is_tiny = not numbered[i] and (np.abs(others) > least).sum() > 0.75 * others.size
        is_apart = numbered[i] is False and stands_apart(values[i], others)
        if len(others) > 2 and (is_tiny or is_apart):
            doubts[i] = "lies on another scale than the subjects"
        elif numbered[i] is False and i - 1 in dropped:
            doubts[i] = "follows a summary, and is not labelled like a subject"
    for i, cause in doubts.items():
        kind, _, number = places[i].partition(" ")
        option = "{id_column}" if kind == "column" else "{skip_line}"
        remedy = f"pass {option} to leave it out, " + "or {all_rows} to keep it"
        if i == 0 and kind == "line":
            remedy += ", or {header=yes} if it names the columns"
        line = int(number) if kind == "line" else None
        doubt(f"{places[i]} {cause}", remedy, choices, notes, skip_line=line)
    notes.extend(f"{places[i]} is {why}, not a subject" for i, why in sorted(dropped.items()))
    return kept
