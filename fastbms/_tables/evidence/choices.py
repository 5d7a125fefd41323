"""The user's say in how a table of evidence is read, and what is then read."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from ..._arrays.checks import Array

Values: TypeAlias = Literal["lme", "nll", "bic", "aic"]
# What turns each kind of value into a log evidence.
FACTORS: dict[Values, float] = {"lme": 1.0, "nll": -1.0, "bic": -0.5, "aic": -0.5}


class Choices(NamedTuple):
    """What the user has settled. Columns are given by name, or by number from 1."""

    id_columns: Sequence[str] = ()
    model_columns: Sequence[str] = ()
    subjects_in: Literal["rows", "columns"] | None = None
    all_rows: bool = False
    values: Values | None = None
    long_columns: Sequence[str] = ()  # those of subject, model and value
    value_column: str | None = None
    group_column: str | None = None
    condition_column: str | None = None


class Evidence(NamedTuple):
    """``values`` is ``(subjects, models)``, on the scale that ``kind`` names."""

    models: list[str]
    subjects: list[str]
    places: list[str]
    values: Array
    kind: Values
    notes: list[str]
    groups: list[str] | None = None  # each row's
    conditions: list[str] | None = None
    factor: str = ""  # what messages call the column of either
