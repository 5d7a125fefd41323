"""What a BIDS dataset says of its subjects: their groups, their covariates and their motion."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import numpy as np

from ..._analysis.selection import mean_of_present
from ..._arrays.messages import listed, quoted
from ..._notes import muted, note
from ..._options import message_of
from ..._tables.covariates import checked_adjustment, checked_covariate
from ..._tables.text import is_number
from .._names import MEAN_FD, spelling_key
from .bids import RunFiles
from .tables import TextTable, read_text_table

_DISPLACEMENT = "framewise_displacement"
_MOST_TABLES_NAMED = 6


def subject_name(label: str) -> str:
    return f"sub-{label.removeprefix('sub-')}"


def _cells_by_subject(
    table: TextTable, cells: list[str], subjects: Collection[str]
) -> dict[str, str]:
    """Each subject's cell in a column of ``participants.tsv``, unless it is empty."""
    found: dict[str, str] = {}
    for label, cell in zip(table.texts("participant_id"), cells, strict=True):
        name = subject_name(label)
        if name in subjects and cell and (other := found.setdefault(name, cell)) != cell:
            raise ValueError(
                f"{table.path} lists {name} twice, as {quoted(other)} and {quoted(cell)}; keep one "
                "row"
            )
    return found


def groups_of(subjects: Collection[str], bids: Path, column: str) -> dict[str, str]:
    """Each subject's group, from a column of ``participants.tsv``."""
    table = read_text_table(bids / "participants.tsv", ["participant_id", column])
    spellings: dict[str, str] = {}
    path = table.path
    groups = _cells_by_subject(table, table.labels(column), subjects)
    for group in groups.values():
        if (other := spellings.setdefault(spelling_key(group), group)) != group:
            raise ValueError(
                f"{path} has the groups {quoted(other)} and {quoted(group)}; spell them alike"
            )
    if lacking := [name for name in subjects if name not in groups]:
        raise ValueError(
            f"{path} has no {quoted(column)} for {listed(lacking)}; give them one, or list "
            "them under exclude"
        )
    for key in spellings.keys() & {"na", "nan", "n/a"}:
        note(f"{path.name}: {quoted(spellings[key])} was read as a group; a missing one is n/a")
    return groups


def _tables_of(bids: Path) -> list[Path]:
    """The tables of subjects. ``participants.tsv`` comes first, and may be absent beside others."""
    participants = bids / "participants.tsv"
    others = sorted(bids.glob("phenotype/[!.]*.tsv"))
    return others if others and not participants.exists() else [participants, *others]


def table_with(bids: Path, name: str) -> tuple[Path, str] | None:
    """Find a variable's table and column: in ``participants.tsv``, or else in ``phenotype``.

    Where several of those tables have the column, its name starts with that of the table.
    """
    found = []
    for path in _tables_of(bids):
        with suppress(OSError, ValueError), muted():  # a damaged table may be of no concern
            table = read_text_table(path, ["participant_id"])
            columns = dict.fromkeys([name, name.removeprefix(f"{path.stem}.")])
            found += [(path, column) for column in columns if table.has(column)][:1]
        if found and path.parent == bids:
            break
    if len(found) > 1:
        raise ValueError(
            f"the tables {listed(path.name for path, _ in found)} in phenotype have the column "
            f"{quoted(name)}; name one, as in {quoted(f'{found[0][0].stem}.{name}')}"
        )
    return found[0] if found else None


def _refuse_unknown(bids: Path, name: str) -> NoReturn:
    """Give each table's reason for lacking a variable: a near name, or its damage."""
    tables = _tables_of(bids)
    causes = []
    for path in tables[:_MOST_TABLES_NAMED]:
        try:
            read_text_table(path, ["participant_id", name])
        except (OSError, ValueError) as error:
            if len(tables) == 1:
                raise
            causes.append(message_of(error))
    raise ValueError(". ".join(causes))


def variable_of(
    subjects: Collection[str], bids: Path, name: str, *, is_covariate: bool
) -> dict[str, str]:
    """Each subject's number or label, or n/a. Only what is adjusted for may have many labels."""
    path, column = table_with(bids, name) or _refuse_unknown(bids, name)
    table = read_text_table(path, ["participant_id", column])
    cells = table.labels(column)
    if any(map(is_number, cells)):
        numbers = table.numbers(column).tolist()
        cells = ["" if np.isnan(number) else repr(number) for number in numbers]
    found = _cells_by_subject(table, cells, subjects)
    values = {subject: found.get(subject, "n/a") for subject in subjects}
    rows = list(map(subject_name, table.texts("participant_id")))
    with_rows = set(rows)
    absent = [subject for subject in subjects if subject not in with_rows]
    if absent and (others := [subject for subject in rows if subject not in subjects]):
        note(f"{table.path.name} has no row for {listed(absent)}, but has {listed(others)}")
    called = f"{quoted(column)} in {table.path}"
    if is_covariate:
        checked_covariate(list(values.values()), called, len(values))
    elif found:
        checked_adjustment(list(values.values()), called, len(values), are_labels=False)
    else:
        raise ValueError(f"no subject has a value of {called}")
    return values


def _mean_displacement(runs: list[RunFiles]) -> float:
    displacements = []
    for run in runs:
        if not (path := run.motion or run.confounds):
            raise ValueError(f"{run.name} has neither confounds nor XCP-D's motion.tsv")
        with muted():
            table = read_text_table(path, [_DISPLACEMENT], lambda name: "placement" in name.lower())
        displacements.append(table.numbers(_DISPLACEMENT))
    return float(mean_of_present(np.concatenate([[np.nan], *displacements])))


def mean_displacements(runs: dict[str, list[RunFiles]]) -> dict[str, str]:
    """Each subject's mean framewise displacement over all its scans; n/a if a run lacks that."""
    means = {}
    causes = []
    for subject, of_subject in runs.items():
        try:
            means[subject] = repr(_mean_displacement(of_subject))
        except (OSError, ValueError) as error:
            means[subject] = "n/a"
            causes.append(f"{MEAN_FD} needs {quoted(_DISPLACEMENT)}, but " + message_of(error))
    if len(causes) == len(runs):
        raise ValueError(causes[0])
    for cause in causes:
        note(cause)
    return means
