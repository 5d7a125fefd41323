"""Tables of results."""

import csv
import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from ..._linear.designs import Design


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


def design_writers(designs: Sequence["Design"]) -> list[Callable[[Path], None]]:
    """As `table_writer` would, but a column that models share is formatted once."""

    @cache
    def formatted(column: bytes) -> list[str]:
        return list(map(repr, np.frombuffer(column).tolist()))

    def write(design: "Design", path: Path) -> None:
        columns = [formatted(column.tobytes()) for column in design.matrix.T]
        rows = zip(*columns, strict=True) if columns else [()] * len(design.matrix)
        with path.open("w", encoding="utf-8", newline="") as file:
            header = csv.writer(file, delimiter="\t", lineterminator=os.linesep)
            header.writerow(map(_as_text, design.columns))
            file.write("".join("\t".join(row) + os.linesep for row in rows))

    return [partial(write, design) for design in designs]
