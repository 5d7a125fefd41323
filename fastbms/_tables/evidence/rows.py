"""Tell the rows of subjects from summaries and footnotes."""

import re

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..grid import Doubt
from ..values import is_like_a_subject, stands_apart, summary_of
from ..words import in_series, may_name_summary, names_summary

# Summaries stand among this many rows at either end, unless their labels give them away.
_EDGE = 12
# Values below this are likely differences from a baseline, which have no scale.
_SMALL = 20
_CERTAIN, _SUSPECT = 1e-5, 2e-3


class _Rows:
    """Each row is a subject until ``dropped`` holds the reason why it is not."""

    def __init__(self, values: Array, labels: list[str], places: list[str]) -> None:
        self.values, self.labels, self.places = values, labels, places
        self.numbered = in_series(labels)
        self.dropped: dict[int, str] = {}

    def kept(self) -> list[int]:
        return [i for i in range(len(self.values)) if i not in self.dropped]

    def doubt(self, i: int, cause: str) -> Doubt:
        place = self.places[i]
        kind, _, number = place.partition(" ")
        option = "{id_column}" if kind == "column" else "{skip_line}"
        remedy = f"pass {option} to leave it out, " + "or {all_rows} to keep it"
        if i == 0 and kind == "line":
            remedy += ", or {header=yes} if it names the columns"
        return Doubt(f"{place} {cause}", remedy, skip_line=int(number) if kind == "line" else None)

    def is_odd(self, i: int) -> bool:
        """Whether the label is unlike a subject's."""
        if self.numbered[i] is not None:
            return not self.numbered[i]
        return may_name_summary(self.labels[i]) or (not self.labels[i] and any(self.labels))

    def drop_by_label(self) -> None:
        for i, label in enumerate(self.labels):
            if self.numbered[i]:
                continue
            if names_summary(label):
                self.dropped[i] = "a summary"
            elif np.isnan(self.values[i]).all() and re.search(r"^[*#(]|:|\s\S+\s", label):
                self.dropped[i] = "a remark"

    def drop_summary(self, i: int, others: list[int], *, beside_summary: bool) -> bool:
        found = summary_of(self.values[i], self.values[others])
        if found is None:
            return False
        apart = stands_apart(self.values[i], self.values[others]) and found.chance < _SUSPECT
        certain = (apart or found.chance < _CERTAIN) and len(others) > 2
        if certain or self.is_odd(i) or (beside_summary and not self.numbered[i]):
            self.dropped[i] = f"the {found.name} of other rows"
        elif found.chance < _SUSPECT and not self.numbered[i] and i == len(self.values) - 1:
            raise self.doubt(i, f"equals the {found.name} of the other rows, so may be no subject")
        return i in self.dropped

    def drop_block_at_end(self, order: list[int]) -> None:
        """Find the first of the last rows that sums up those before it."""
        for start in range(max(2, len(order) - _EDGE), len(order)):
            core = order[:start]
            if self.drop_summary(order[start], core, beside_summary=False):
                for i in order[start + 1 :]:
                    self.drop_summary(i, core, beside_summary=True)
                return

    def drop_subtotals(self) -> None:
        """Rows that sum up the block above them, or all other subjects."""
        kept = self.kept()
        odd = {i for i in kept if self.is_odd(i)}
        if len(odd) > 4 * _EDGE:
            return
        subjects, start = [i for i in kept if i not in odd], 0
        for i in sorted(odd):
            if subjects and i - 1 not in odd:
                start = max((j for j in odd | {*self.dropped} if j < i - 1), default=-1)
            block = [j for j in subjects if start < j < i]
            if not self.drop_summary(i, block, beside_summary=True):
                self.drop_summary(i, subjects, beside_summary=True)

    def judge_strays(self, notes: list[str]) -> None:
        """Rows that no function explains, but whose label or scale is not a subject's."""
        kept = self.kept()
        inner = [i for i in kept[1:-1] if not self.is_odd(i)]
        suspects = [i for i in kept if self.is_odd(i)][: 4 * _EDGE]
        for i in dict.fromkeys([*suspects, *kept[:1], *kept[-3:]]):
            row, others = self.values[i], self.values[[j for j in inner if j != i]]
            named = may_name_summary(self.labels[i]) and not self.numbered[i]
            apart = len(others) > 2 and stands_apart(row, others)
            if named and (apart or i - 1 in self.dropped or i + 1 in self.dropped):
                self.dropped[i] = "a summary"
            elif named and self.numbered[i] is False:
                raise self.doubt(i, f"is labelled {quoted(self.labels[i])}, like a summary")
            elif apart and not self.numbered[i] and np.nanmedian(np.abs(others)) > _SMALL:
                if self.is_odd(i) or not is_like_a_subject(row, others):
                    raise self.doubt(i, "lies on another scale than the subjects")
                notes.append(f"{self.places[i]} is far from the others, but was kept as a subject")
            elif self.numbered[i] is False and i - 1 in self.dropped and i > max(inner, default=i):
                raise self.doubt(i, "follows a summary, and is not labelled like a subject")
            elif self.numbered[i] is False and i > max(inner, default=i) and len(suspects) < 4:
                if i + 1 in suspects:
                    raise self.doubt(i, "and the next are not labelled like the subjects above")
                notes.append(
                    f"{self.places[i]} is labelled unlike the others, but was kept as a subject"
                )


def subject_rows(
    values: Array, labels: list[str], places: list[str], notes: list[str]
) -> list[int]:
    """The rows of ``values`` that are subjects. A row without a label has an empty one."""
    rows = _Rows(values, labels, places)
    rows.drop_by_label()
    rows.drop_subtotals()
    rows.drop_block_at_end(rows.kept())
    rows.drop_block_at_end(rows.kept()[::-1])
    rows.judge_strays(notes)
    for i, reason in sorted(rows.dropped.items()):
        notes.append(f"{places[i]} is {reason}, not a subject")
    return rows.kept()
