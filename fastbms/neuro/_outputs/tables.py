"""Tables of results."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def table_writer(table: "pd.DataFrame") -> Callable[[Path], None]:
    texts = table.apply(
        lambda column: column if column.dtype.kind in "fiub" else column.map(_as_text)
    )
    return lambda path: texts.rename(columns=_as_text).to_csv(
        path, sep="\t", index=False, na_rep="n/a"
    )
