"""What all steps of reading share: a table's columns, the user's choices, and doubts.

A row or column is left out, or the table turned, only where its label and its values both show
the need. One of them alone is a doubt. A weak doubt gives a note. A strong one refuses a file, and
leaves a DataFrame as it is. The measures of values that several steps use are at the end.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import nearest, quoted
from .._notes import note
from .._options import Message, Option, advice
from .names import is_id_header, look_like_subjects

Values: TypeAlias = Literal[
    "lme", "elpd", "nll", "bic", "aic", "aicc", "dic", "waic", "looic", "deviance"
]
# What turns each kind of value into a log evidence. Information criteria are deviances.
FACTORS: dict[Values, float] = dict.fromkeys(get_args(Values), -0.5)
FACTORS |= {"lme": 1.0, "elpd": 1.0, "nll": -1.0}

_MOST_DECIMALS = 12


class Column(NamedTuple):
    number: int  # from 1, as users count; labels that are no column of the user's have 0 or less
    name: str | None  # None without a header
    cells: Sequence[str]
    values: Array  # NaN where a cell is missing or is not a number
    is_text: bool = False
    problem: str = ""  # why it cannot be used as numbers, although it seems meant to

    def __str__(self) -> str:
        return f"column {quoted(self.name)}" if self.name else f"column {self.number}"

    @property
    def labels_subjects(self) -> bool:
        """Whether its name or its cells show that it holds the subjects' labels."""
        return bool(self.name and is_id_header(self.name)) or look_like_subjects(self.cells)

    def numbers(self) -> Array:
        """Return the values, or raise an error if any cell is text."""
        if self.problem:
            raise ValueError(self.problem)
        if self.is_text:
            raise ValueError(f"{self} holds text, such as {quoted(max(self.cells))}")
        return self.values

    def at(self, rows: Sequence[int]) -> "Column":
        return self._replace(cells=[self.cells[i] for i in rows], values=self.values[list(rows)])


class CellGrid(NamedTuple):
    """The body of a table, column by column."""

    columns: list[Column]
    places: list[str]  # what messages call each row, such as "line 3"

    @property
    def has_header(self) -> bool:
        return any(column.name is not None for column in self.columns)

    def find(self, choice: str, option: str) -> Column:
        """Return the column of this name, or else number, which the user gave as ``option``."""
        named = [column for column in self.columns if column.name == choice]
        found = named or [column for column in self.columns if str(column.number) == choice]
        if found:
            return found[0]
        given = Message((Option(option), " ")) + quoted(choice)
        hint = nearest(choice, [column.name for column in self.columns if column.name])
        raise ValueError(given + f" is neither a column's name nor its number{hint}")

    def at(self, rows: Sequence[int]) -> "CellGrid":
        if len(rows) == len(self.places):
            return self
        columns = [column.at(rows) for column in self.columns]
        return CellGrid(columns, [self.places[i] for i in rows])

    def without(self, columns: Sequence[Column]) -> "CellGrid":
        numbers = {column.number for column in columns}
        kept = [column for column in self.columns if column.number not in numbers]
        return CellGrid(kept, self.places)


def text_column(number: int, name: str, cells: Sequence[str]) -> Column:
    return Column(number, name, cells, np.full(len(cells), np.nan), is_text=True)


def stacked(columns: Sequence[Column]) -> Array:
    """Return the columns' values, ``(rows, columns)``."""
    return np.array([column.values for column in columns]).T


class Choices(NamedTuple):
    """What the user has settled about a table of evidence. Columns go by name, or by number."""

    id_columns: Sequence[str] = ()  # with "none" among them, no column is left out on a guess
    model_columns: Sequence[str] = ()
    subjects_in: Literal["rows", "columns"] | None = None
    all_rows: bool = False
    values: Values | None = None
    long_columns: Sequence[str] = ()  # those of subject, model and value
    value_column: str | None = None
    group_column: str | None = None
    condition_column: str | None = None
    covariate_column: str | None = None
    is_simulated: bool = False  # the groups are true models, and subjects' labels may repeat
    is_trusted: bool = False  # a DataFrame, which its caller has seen


class Doubt(ValueError):
    """The table can be read in two ways. ``remedy`` and ``values`` are as for `advice`."""

    def __init__(self, cause: str, remedy: str, **values: object) -> None:
        super().__init__(cause + advice(f"; {remedy}", **values))
        self.cause = cause


def refuse_or_note(cause: str, remedy: str, choices: Choices, **values: object) -> None:
    """Act on a strong doubt: refuse a file, but take a DataFrame as it is, with a note."""
    if not choices.is_trusted:
        raise Doubt(cause, remedy, **values)
    note(f"{cause} (taken as it is)")


def is_whole(values: Array) -> bool:
    """Whether all values are whole numbers or missing."""
    return bool((np.isnan(values) | (values == np.round(values))).all())


def finite_rows(values: Array) -> Array:
    """Return the rows that have no value that is missing, or so large that it might overflow."""
    return values[(np.abs(values) < 1e100).all(axis=1)]


def decimals(values: Array) -> int | None:
    """Return the decimals that these finite values were rounded to, or None if they were not."""
    for count in range(_MOST_DECIMALS):
        if (np.abs(np.round(values, count) - values) <= 2e-16 * np.abs(values)).all():
            return count
    return None


def rounding_error(values: Array) -> float:
    """Return how far these values may be off, by their decimals or by single precision."""
    count = decimals(values)
    return max(0.0 if count is None else 0.5 * 10.0**-count, 1e-7 * float(np.abs(values).max()))


def stands_apart(row: Array, others: Array) -> bool:
    """Whether a row is of another sign or size than all other rows, in every column.

    Only the columns in which the others keep to one sign count.
    """
    others = finite_rows(others)
    usable = np.isfinite(row)
    if len(others) < 2 or not usable.any():
        return False
    row, others = row[usable], others[:, usable]
    low, high = np.abs(others).min(axis=0), np.abs(others).max(axis=0)
    one_sign = (others > 0).all(axis=0) | (others < 0).all(axis=0)
    # A few rows say little about the range of sizes, so the row must then lie far from them too.
    far = (np.abs(row - np.median(others, axis=0)) > 2 * np.ptp(others, axis=0)) | (len(others) > 7)
    other_size = (row * others[0] <= 0) | (np.abs(row) < low / 4) | (np.abs(row) > high * 4)
    return bool(one_sign.any() and (far & other_size)[one_sign].all())
