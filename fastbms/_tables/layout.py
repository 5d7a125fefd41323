"""Read a file as a grid: find its titles, header, body and footnotes, and tell numbers from text.

`read_table`, at the end, takes the steps in turn. A header of words is found among the rows. A
header of numbers can only be told from the values below it, so it is looked for in the grid.
"""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import quoted
from .._notes import note
from .._paths import PathLike, contents
from .binary import binary_rows
from .grid import CellGrid, Column, Doubt, decimals, finite_rows, is_whole, stacked, stands_apart
from .names import in_series, is_id_header, may_be_summary_label, shape_of
from .text import (
    LARGEST_BYTES,
    SPREADSHEET_ERROR,
    CellRow,
    decimal_mark,
    decoded,
    fsl_rows,
    is_number,
    is_text,
    plain_numbers,
    require_no_thousands,
    split_rows,
    to_number,
    usual_width,
)


class Reading(NamedTuple):
    """What the user has settled about a file."""

    decimal: str | None = None
    header: bool | None = None
    skip_lines: Collection[int] = ()
    part: str | None = None  # a workbook's sheet, or a variable


class RaggedRow(ValueError):
    def __init__(self, row: CellRow, width: int) -> None:
        super().__init__(f"line {row.line} has {len(row.cells)} cells, but most rows have {width}")
        self.line = row.line


# Titles, header, body and footnotes


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    end = next(end for end in range(len(cells), 0, -1) if cells[end - 1])
    return cells[:end]


def _count_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..., as columns are named by default."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _is_heading(row: CellRow, is_text_column: list[bool]) -> bool:
    """Whether a row is a title or header: it has words where the body has numbers."""
    cells = _trimmed(row.cells)
    numbers_columns = len(cells) > 2 and _count_up(cells[1:])
    if not any(map(is_text, cells)):
        return not cells[0] and numbers_columns
    numbers = sum(map(is_number, cells))
    if len(row.cells) != len(is_text_column):
        return 2 * numbers < len(cells)
    words_above_numbers = sum(
        is_text(cell) and not is_text_column[j] for j, cell in enumerate(cells)
    )
    if not numbers:
        return len(cells) == 1 or words_above_numbers > 0
    has_corner = is_text(cells[0]) and (is_id_header(cells[0]) or numbers_columns)
    return has_corner or words_above_numbers > numbers


def _has_repeats(names: list[str]) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) < len(filled)


def _pop_names(
    headings: list[CellRow], body: list[CellRow], width: int, *, labelled: bool
) -> list[str] | None:
    """Remove the rows that name the columns from the end of ``headings``, and return the names.

    ``width`` is that of most rows, and ``labelled`` says that the body's first column is text.
    """
    if not headings:
        return None
    used = max(len(_trimmed(row.cells)) for row in body)
    # Under several levels of names, pandas gives the names of the index a row of their own.
    corner: list[str] = []
    has_levels = len(headings) > 1 and len(_trimmed(headings[-2].cells)) == used
    if has_levels and 2 * len(_trimmed(headings[-1].cells)) <= used == len(headings[-1].cells):
        corner = _trimmed(headings.pop().cells)
    names = _trimmed(headings[-1].cells)
    is_one_column = used == 1 or (used == 2 and labelled)
    if len(names) == 1 and not is_one_column:
        return None
    if len(names) > max(width, used) or len(headings[-1].cells) < min(width, used):
        # R's header has no cell above the row names.
        has_row_names = labelled or all(row.cells[0].isdecimal() for row in body)
        if not (has_row_names and len(names) == used - 1):
            return None
        names = ["", *names]
    headings.pop()
    names = corner + names[len(corner) :] + [""] * (used - len(names))
    # Names that repeat are told apart by the levels above them.
    while headings and _has_repeats(names):
        level = headings[-1].cells
        if len(level) < used or len(_trimmed(level)) > len(names):
            break
        headings.pop()
        above = ""
        for j, cell in enumerate(level[: len(names)]):
            above = cell or above  # a merged cell spans those to its right
            if j >= len(corner):
                names[j] = f"{above} {names[j]}".strip()
    return names


def _without_footnotes(body: list[CellRow], *, labelled: bool) -> list[CellRow]:
    """Drop the last rows that have only words, unless they are subjects who lack their values."""
    end = len(body)
    while end > 1 and not body[end - 1].has_number:
        end -= 1
    kept = body[:end]
    shapes = {shape_of(row.cells[0]) for row in kept}
    for row in body[end:]:
        label = row.cells[0]
        words = sum(map(is_text, row.cells))
        is_subject = shape_of(label) in shapes or (words == 1 and re.fullmatch(r"[\w-]+", label))
        if not words or (labelled and is_subject) or any(map(SPREADSHEET_ERROR.match, row.cells)):
            kept.append(row)
        else:
            note(f"line {row.line} was read as a footnote, not as data")
    return kept


def _no_numbers(rows: list[CellRow]) -> ValueError:
    last_cell = quoted(_trimmed(rows[-1].cells)[-1])
    return ValueError(f"it has no rows of numbers; line {rows[-1].line} ends with {last_cell}")


def _names_and_body(
    rows: list[CellRow], *, header: bool | None
) -> tuple[list[str] | None, list[CellRow]]:
    """Return the names in a header of words, if there is one, and the body, all of one width."""
    numeric = [row for row in rows if row.has_number]
    if not numeric:
        raise _no_numbers(rows)
    # Rows from the middle show what the body is like.
    sample = numeric[len(numeric) // 2 :][:15]
    width = usual_width(sample)
    typical = [row.cells for row in sample if len(row.cells) == width]
    is_text_column = [
        2 * sum(map(is_text, column)) > len(column) for column in zip(*typical, strict=True)
    ]
    start: int | None
    if header is False:
        start = rows.index(numeric[0])
    else:
        start = next(
            (i for i, row in enumerate(rows) if not _is_heading(row, is_text_column)), None
        )
    if start is None:
        raise _no_numbers(rows)
    headings = rows[:start]
    labelled = is_text_column[0]
    body = _without_footnotes(rows[start:], labelled=labelled)
    names = None if header is False else _pop_names(headings, body, width, labelled=labelled)
    for row in headings:
        note(f"line {row.line} was read as a title, not as data or column names")
    used = max(len(names or ()), *(len(_trimmed(row.cells)) for row in body))
    if names is None and len(body) > 1 and len(body[0].cells) == used - 1 and body[0].quoted:
        body[0] = body[0]._replace(cells=["", *body[0].cells])  # R's header, with numbers as names
    for row in body:
        if len(row.cells) < min(width, used) or len(_trimmed(row.cells)) > width:
            raise RaggedRow(row, width)
    return names, [row._replace(cells=(row.cells + [""] * used)[:used]) for row in body]


# Columns of numbers and of text


def _is_decorated_number(text: str) -> bool:
    """Whether this is a number with a unit or a mark, such as ``12.5 ms``."""
    return len(text) < 40 and bool(re.fullmatch(r"\W*\d*[.,]\d+\W*\w{0,3}|\W+[\d.,]+\W*", text))


def _classified(column: Column, lines: list[int]) -> Column:
    """Mark a column that holds words: as text, or as one of numbers that some cell spoils."""
    text_rows = [i for i, cell in enumerate(column.cells) if is_text(cell)]
    if not text_rows:
        return column
    texts = [column.cells[i] for i in text_rows]
    if column.name is not None and is_id_header(column.name):
        return column._replace(is_text=True)
    if column.number == 1 and text_rows[0] > 0 and all(map(may_be_summary_label, texts)):
        return column._replace(is_text=True)
    # Decorated numbers must not pass for labels, but #1 and #2 are labels.
    are_decorated = all(map(_is_decorated_number, texts))
    are_decorated = are_decorated and not all(re.fullmatch(r"#\d+", text) for text in texts)
    are_errors = all(map(SPREADSHEET_ERROR.fullmatch, texts))
    if not (are_decorated or are_errors or any(map(is_number, column.cells))):
        return column._replace(is_text=True)
    cause = "is not a number"
    if SPREADSHEET_ERROR.fullmatch(texts[0]):
        cause = "is a spreadsheet's error, not a number"
    problem = f"line {lines[text_rows[0]]}, {column}: {quoted(texts[0])} {cause}"
    return column._replace(problem=problem)


def _grid_of(
    names: list[str] | None, body: list[CellRow], delimiter: str, decimal: str | None
) -> CellGrid:
    """Turn rows into columns, drop the empty ones, and read the numbers with one decimal mark."""
    repeated = [name for name, count in Counter(names or ()).items() if name and count > 1]
    if repeated:
        raise ValueError(f"the column name {quoted(repeated[0])} appears more than once")
    lines = [row.line for row in body]
    columns: list[Column] = []
    plain_values = {}
    for j, cells in enumerate(map(list, zip(*(row.cells for row in body), strict=True))):
        name = names[j] if names else None
        if any(cells) or name:
            column = Column(len(columns) + 1, name, cells, np.full(len(body), np.nan))
            if values := plain_numbers(cells):
                plain_values[column.number] = values
            columns.append(column if values else _classified(column, lines))
    numeric = [column for column in columns if not column.is_text]
    mark = "."
    if decimal or any("," in "".join(column.cells) for column in numeric):
        numbers = [
            (line, cell)
            for column in numeric
            for line, cell in zip(lines, column.cells, strict=True)
            if is_number(cell)
        ]
        mark = decimal_mark(numbers, delimiter, decimal)
    for column in numeric:
        if mark == "." and column.number in plain_values:
            column.values[:] = plain_values[column.number]
        else:
            column.values[:] = [
                to_number(cell, mark) if is_number(cell) else np.nan for cell in column.cells
            ]
    return CellGrid(columns, [f"line {line}" for line in lines])


# Headers that are numbers


def _starts_with_default_names(body: list[CellRow]) -> bool:
    first = _trimmed(body[0].cells)
    return _count_up(first if first[0] else first[1:])


def _starts_with_marked_names(grid: CellGrid, body: list[CellRow]) -> bool:
    """Whether the first row has quotes that the data lack, or an empty corner above row labels."""
    if body[0].quoted and not any(row.quoted for row in body[1:]):
        return True
    labels = grid.columns[0]
    below = labels.values[1:]
    is_evenly_spaced = len(below) > 2 and np.allclose(
        np.diff(below), below[1] - below[0], rtol=1e-3
    )
    has_corner = not labels.cells[0] and all(labels.cells[1:])
    return has_corner and (labels.is_text or bool(is_evenly_spaced))


def _starts_with_word(grid: CellGrid) -> bool:
    """Whether some column of numbers has a word in its first row."""
    return any(is_text(column.cells[0]) and column.problem for column in grid.columns)


def _first_and_rest(grid: CellGrid) -> tuple[Array, Array]:
    """Return the first row's numbers, and the complete rows below them."""
    columns = [
        column
        for column in grid.columns
        if np.isfinite(column.values[0]) and np.isfinite(column.values[1:]).any()
    ]
    values = stacked(columns) if columns else np.zeros((1, 0))
    return values[0], finite_rows(values[1:])


def _has_fewer_decimals(first: Array, rest: Array) -> bool:
    of_first, of_rest = decimals(first), decimals(rest[:20])
    return of_first is not None and (of_rest is None or of_first < of_rest)


def _lies_outside(first: Array, rest: Array) -> bool:
    return bool(((first > rest.max(axis=0)) | (first < rest.min(axis=0))).all())


def _design_has_header(grid: CellGrid, body: list[CellRow], lengths: Collection[int]) -> bool:
    """Whether a first row of numbers names the conditions of a design of one of these lengths."""
    if _starts_with_marked_names(grid, body):
        return True
    if len(body) - 1 not in lengths:
        return False
    if _starts_with_default_names(body) or _starts_with_word(grid):
        return True
    first, rest = _first_and_rest(grid)
    if not rest.size or len(set(first)) < len(first) or not first.any():
        return False
    return _lies_outside(first, rest) or (len(first) > 1 and _has_fewer_decimals(first, rest))


def _evidence_has_header(grid: CellGrid, body: list[CellRow]) -> bool:
    """Whether a first row of numbers names the models, as learning rates or sizes do."""
    if _starts_with_marked_names(grid, body):
        return True
    remedy = "pass {header=yes}, or {header=no}"
    doubt = Doubt(f"line {body[0].line} could be column names or data", remedy)
    first, rest = _first_and_rest(grid)
    is_apart = stands_apart(first, rest)
    if _starts_with_default_names(body):
        are_integers = all(re.fullmatch(r"[-+]?\d*", cell) for row in body for cell in row.cells)
        if are_integers and not is_apart:
            raise doubt
        return True
    is_in_series = in_series(grid.columns[0].cells)[0] if grid.columns[0].is_text else None
    if is_in_series or not rest.size or len(set(first)) < len(first):
        return False
    if is_apart:
        steps = np.diff(first)
        is_ordered = (steps > 0).all() or (steps < 0).all()
        is_tiny = np.abs(first).max() < np.abs(rest).min() / 30
        return bool(_has_fewer_decimals(first, rest) or (is_ordered and is_tiny))
    if len(rest) > 2 and is_whole(first) and np.mean(rest == np.round(rest)) < 0.2:
        if is_in_series is False or _starts_with_word(grid):
            return True
        is_more_spread = np.ptp(first) > np.ptp(rest, axis=1).max()
        if len(first) > 1 and (_lies_outside(first, rest) or is_more_spread):
            raise doubt
    return False


def read_table(path: PathLike, reading: Reading, expected_rows: Collection[int] = ()) -> CellGrid:
    """Read a table. Errors and notes give the cause, and leave it to the caller to name the file.

    With ``expected_rows``, the table is a design, which may have any of those lengths. Without
    them, it is evidence. Only a design may have a single column.
    """
    raw = contents(path, LARGEST_BYTES, "tables")
    decimal, header = reading.decimal, reading.header
    delimiter = "\t"
    rows = binary_rows(raw, reading.part)
    is_binary = rows is not None
    if rows is not None:
        rows = [row for row in rows if row.line not in reading.skip_lines] or rows[:1]
        if not raw.startswith(b"PK") and not rows[0].quoted:
            header = bool(header)  # a bare matrix has no names
        decimal = None
    elif reading.part:
        raise ValueError("it is a text table, which has no sheet or variable to pick")
    else:
        text = decoded(raw)
        rows = fsl_rows(text)
        if rows:
            decimal = None
            header = False
        else:
            rows, delimiter = split_rows(
                text, reading.skip_lines, may_be_narrow=bool(expected_rows)
            )

    names, body = _names_and_body(rows, header=header)
    if names is None and header and len(body) > 1:
        names, body = body[0].cells, body[1:]
    grid = _grid_of(names, body, delimiter, decimal)
    if not (expected_rows or decimal or is_binary):
        for column in grid.columns:
            require_no_thousands(column.cells, delimiter)
    if names is not None or header is not None or len(body) < 2:
        return grid

    if expected_rows:
        has_header = _design_has_header(grid, body, expected_rows)
    else:
        has_header = _evidence_has_header(grid, body)
    if not has_header:
        return grid
    note(f"line {body[0].line} holds numbers, but was read as the header")
    return _grid_of(body[0].cells, body[1:], delimiter, decimal)
