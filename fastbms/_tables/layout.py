"""Find a table's title, header, body and footnotes, and tell its numbers from its text."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._arrays.messages import quoted
from .._paths import PathLike, contents
from .binary import binary_rows
from .cells import (
    LARGEST_BYTES,
    SPREADSHEET_ERROR,
    Row,
    decimal_mark,
    is_number,
    is_text,
    plain_numbers,
    require_no_thousands,
    to_number,
)
from .grid import Column, Grid
from .header import heads_a_design, heads_evidence, is_heading, take_names, trimmed
from .text import decoded, fsl_rows, split_rows
from .words import may_name_summary, names_labels, shape_of


class Reading(NamedTuple):
    """What the user has settled about a file."""

    decimal: str | None = None
    header: bool | None = None
    skip_lines: Collection[int] = ()
    part: str | None = None  # a workbook's sheet, or a variable


class RaggedRow(ValueError):
    def __init__(self, row: Row, width: int) -> None:
        super().__init__(f"line {row.line} has {len(row.cells)} cells, but most rows have {width}")
        self.line = row.line


def _without_footnotes(body: list[Row], notes: list[str], *, labelled: bool) -> list[Row]:
    """Last rows of words are remarks, unless they are subjects that lack their values."""
    end = len(body)
    while end > 1 and not any(map(is_number, body[end - 1].cells)):
        end -= 1
    shapes, kept = {shape_of(row.cells[0]) for row in body[:end]}, body[:end]
    for row in body[end:]:
        label, words = row.cells[0], sum(map(is_text, row.cells))
        subject = shape_of(label) in shapes or (words == 1 and re.fullmatch(r"[\w-]+", label))
        if not words or (labelled and subject) or any(map(SPREADSHEET_ERROR.match, row.cells)):
            kept.append(row)
        else:
            notes.append(f"line {row.line} was read as a footnote, not as data")
    return kept


def _parts(
    rows: list[Row], notes: list[str], *, header: bool | None
) -> tuple[list[str] | None, list[Row]]:
    """The names in a header of words, if there is one, and the body."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    last_cell = quoted(trimmed(rows[-1].cells)[-1])
    none = f"it has no rows of numbers; line {rows[-1].line} ends with {last_cell}"
    if not numeric:
        raise ValueError(none)
    sample = numeric[len(numeric) // 2 :][:15]
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    typical = [row.cells for row in sample if len(row.cells) == width]
    text_columns = [
        2 * sum(map(is_text, column)) > len(column) for column in zip(*typical, strict=True)
    ]
    count = next((i for i, row in enumerate(rows) if not is_heading(row, text_columns)), None)
    if header is False:
        count = rows.index(numeric[0])
    if count is None:
        raise ValueError(none)
    headings, body = rows[:count], _without_footnotes(rows[count:], notes, labelled=text_columns[0])
    names = None if header is False else take_names(headings, body, width, labelled=text_columns[0])
    notes.extend(
        f"line {row.line} was read as a title, not as data or column names" for row in headings
    )
    used = max(len(names or ()), *(len(trimmed(row.cells)) for row in body))
    if names is None and len(body) > 1 and len(body[0].cells) == used - 1 and body[0].quoted:
        body[0] = body[0]._replace(cells=["", *body[0].cells])  # R's header again
    for row in body:
        if not min(width, used) <= len(row.cells) or len(trimmed(row.cells)) > width:
            raise RaggedRow(row, width)
    return names, [row._replace(cells=(row.cells + [""] * used)[:used]) for row in body]


def _classified(column: Column, lines: list[int]) -> Column:
    """Mark a column as text, or as one of numbers that some cell spoils."""
    words = [i for i, cell in enumerate(column.cells) if is_text(cell)]
    if not words:
        return column
    texts, errors = [column.cells[i] for i in words], SPREADSHEET_ERROR.fullmatch
    named = column.name is not None and names_labels(column.name)
    if named or (column.number == 1 and words[0] > 0 and all(map(may_name_summary, texts))):
        return column._replace(is_text=True)
    # Words that merely decorate numbers, as in "12.5 ms", must not pass for labels.
    decorated = all(
        len(text) < 40 and re.fullmatch(r"\W*\d*[.,]\d+\W*\w{0,3}|\W+[\d.,]+\W*", text)
        for text in texts
    ) and not all(re.fullmatch(r"#\d+", text) for text in texts)
    if decorated or all(map(errors, texts)) or any(map(is_number, column.cells)):
        cause = "is a spreadsheet's error, not a number" if errors(texts[0]) else "is not a number"
        return column._replace(
            problem=f"line {lines[words[0]]}, {column}: {quoted(texts[0])} {cause}"
        )
    return column._replace(is_text=True)


def _assemble(
    names: list[str] | None, body: list[Row], delimiter: str, decimal: str | None
) -> Grid:
    if repeated := [name for name, count in Counter(names or ()).items() if name and count > 1]:
        raise ValueError(f"the column name {quoted(repeated[0])} appears more than once")
    lines, columns, plain = [row.line for row in body], list[Column](), []
    for j, cells in enumerate(map(list, zip(*(row.cells for row in body), strict=True))):
        name = names[j] if names else None
        if any(cells) or name:
            plain.append(plain_numbers(cells))
            column = Column(len(columns) + 1, name, cells, np.full(len(body), np.nan))
            columns.append(column if plain[-1] else _classified(column, lines))
    numeric, mark = [column for column in columns if not column.is_text], "."
    if decimal or any("," in "".join(column.cells) for column in numeric):
        pairs = [pair for column in numeric for pair in zip(lines, column.cells, strict=True)]
        mark = decimal_mark([pair for pair in pairs if is_number(pair[1])], delimiter, decimal)
    for column in numeric:
        column.values[:] = (mark == "." and plain[column.number - 1]) or [
            to_number(cell, mark) if is_number(cell) else np.nan for cell in column.cells
        ]
    return Grid(columns, [f"line {line}" for line in lines])


def read_table(
    path: PathLike, reading: Reading, notes: list[str], expected_rows: Collection[int] = ()
) -> Grid:
    """Read a table; errors give the cause and leave it to the caller to name the file.

    ``expected_rows`` are the lengths that a design may have. Only a design may have a
    single column.
    """
    raw = contents(path, LARGEST_BYTES, "tables")
    decimal, header, delimiter = reading.decimal, reading.header, "\t"
    rows = binary_rows(raw, reading.part, notes)
    typed = rows is not None
    if rows is not None:
        rows = [row for row in rows if row.line not in reading.skip_lines] or rows[:1]
        if not raw.startswith(b"PK") and not rows[0].quoted:
            header = bool(header)  # a bare matrix has no names
        decimal = None
    elif reading.part:
        raise ValueError("it is a text table, which has no sheet or variable to pick")
    elif rows := fsl_rows(text := decoded(raw, notes)):
        decimal, header = None, False
    else:
        is_design = bool(expected_rows)
        rows, delimiter = split_rows(text, reading.skip_lines, notes, may_be_narrow=is_design)
    names, body = _parts(rows, notes, header=header)
    if names is None and header and len(body) > 1:
        names, body = body[0].cells, body[1:]
    grid = _assemble(names, body, delimiter, decimal)
    if not (expected_rows or decimal or typed):
        for column in grid.columns:
            require_no_thousands(list(column.cells), delimiter)
    if names is not None or header is not None or len(body) < 2:
        return grid
    if expected_rows:
        found = heads_a_design(grid, body, spare_row=len(body) - 1 in expected_rows)
    else:
        found = heads_evidence(grid, body)
    if not found:
        return grid
    notes.append(f"line {body[0].line} holds numbers, but was read as the header")
    return _assemble(body[0].cells, body[1:], delimiter, decimal)
