"""Tell the rows that name a table's columns from its rows of data."""

import re

import numpy as np

from .._arrays.checks import Array
from .cells import Row, is_number, is_text
from .grid import Doubt, Grid, stacked
from .values import decimals, finite_rows, is_whole, stands_apart
from .words import in_series, names_labels


def trimmed(cells: list[str]) -> list[str]:
    return cells[: next(end for end in range(len(cells), 0, -1) if cells[end - 1])]


def _counts_columns(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def is_heading(row: Row, text_columns: list[bool]) -> bool:
    """Whether a row has words where the body has numbers, as no row of data would."""
    cells = trimmed(row.cells)
    numbers = [cell for cell in cells if is_number(cell)]
    if not any(map(is_text, cells)):
        return not cells[0] and len(cells) > 2 and _counts_columns(cells[1:])
    if len(row.cells) != len(text_columns):
        return len(numbers) < len(cells) - len(numbers) or not numbers
    if not numbers:
        return len(cells) == 1 or any(
            is_text(c) and not t for c, t in zip(cells, text_columns, strict=False)
        )
    named = sum(is_text(c) and not t for c, t in zip(cells, text_columns, strict=False))
    numbered = len(cells) > 2 and _counts_columns(cells[1:])
    labelled = is_text(cells[0]) and (names_labels(cells[0]) or numbered)
    return labelled or named > len(numbers)


def _fits_above(names: list[str], row: Row, used: int) -> bool:
    return len(row.cells) >= used and len(trimmed(row.cells)) <= len(names)


def take_names(
    headings: list[Row], body: list[Row], width: int, *, labelled: bool
) -> list[str] | None:
    """Remove the rows that name the columns from the end of ``headings``; the rest are titles.

    ``labelled`` says that the body's first column is text.
    """
    used = max(len(trimmed(row.cells)) for row in body)
    corner: list[str] = []
    # Under several levels of names, pandas gives the name of the index a row of its own.
    stacked_names = len(headings) > 1 and len(trimmed(headings[-2].cells)) == used
    if stacked_names and 2 * len(trimmed(headings[-1].cells)) <= used == len(headings[-1].cells):
        corner = trimmed(headings.pop().cells)
    last = trimmed(headings[-1].cells) if headings else []
    if not (len(last) > 1 or (last and (used == 1 or (used == 2 and labelled)))):
        return None
    fits = len(last) <= max(width, used) and len(headings[-1].cells) >= min(width, used)
    # R's header has no cell above the row names.
    row_names = labelled or all(row.cells[0].isdecimal() for row in body)
    if not (fits or (row_names and len(last) == used - 1)):
        return None
    headings.pop()
    names = last if fits else ["", *last]
    names = corner + names[len(corner) :] + [""] * (used - len(names))
    while len({*names} - {""}) < sum(map(bool, names)) and headings:
        if not _fits_above(names, headings[-1], used):
            break
        above = ""
        for j, cell in enumerate(headings.pop().cells[: len(names)]):
            above = cell or above  # a merged cell spans those to its right
            names[j] = names[j] if j < len(corner) else f"{above} {names[j]}".strip()
    return names


def _numbers_the_columns(body: list[Row]) -> bool:
    """Whether the first row is 0, 1, 2..., as pandas names columns by default."""
    first = trimmed(body[0].cells)
    return _counts_columns(first if first[0] else first[1:])


def _is_marked(grid: Grid, body: list[Row]) -> bool:
    """By quotes that the data lack, or by an empty corner above row labels."""
    if body[0].quoted and not any(row.quoted for row in body[1:]):
        return True
    corner, below = grid.columns[0], grid.columns[0].values[1:]
    rising = len(below) > 2 and np.allclose(np.diff(below), below[1] - below[0], rtol=1e-3)
    return not corner.cells[0] and all(corner.cells[1:]) and (corner.is_text or bool(rising))


def _first_and_rest(grid: Grid) -> tuple[Array, Array]:
    """The first row's numbers, and the complete rows below them."""
    columns = [column for column in grid.columns if np.isfinite(column.values[0])]
    columns = [column for column in columns if np.isfinite(column.values[1:]).any()]
    values = stacked(columns) if columns else np.zeros((1, 0))
    return values[0], finite_rows(values[1:])


def _is_rounder(first: Array, rest: Array) -> bool:
    ours, theirs = decimals(first), decimals(rest[:20])
    return ours is not None and (theirs is None or ours < theirs)


def _is_worded(grid: Grid) -> bool:
    return any(is_text(column.cells[0]) and column.problem for column in grid.columns)


def heads_a_design(grid: Grid, body: list[Row], *, spare_row: bool) -> bool:
    """Whether a first row of numbers names conditions; ``spare_row`` if there is one too many."""
    if _is_marked(grid, body):
        return True
    if not spare_row:
        return False
    if _numbers_the_columns(body) or _is_worded(grid):
        return True
    first, rest = _first_and_rest(grid)
    if not rest.size or len({*first}) < len(first) or not first.any():
        return False
    outside = (first > rest.max(axis=0)) | (first < rest.min(axis=0))
    return bool(outside.all() or (len(first) > 1 and _is_rounder(first, rest)))


def heads_evidence(grid: Grid, body: list[Row]) -> bool:
    """Whether a first row of numbers names models, as learning rates or sizes do."""
    remedy = "pass {header=yes}, or {header=no}"
    doubt = Doubt(f"line {body[0].line} could be column names or data", remedy)
    if _is_marked(grid, body):
        return True
    first, rest = _first_and_rest(grid)
    apart = stands_apart(first, rest)
    if _numbers_the_columns(body):
        if not apart and all(re.fullmatch(r"[-+]?\d*", c) for row in body for c in row.cells):
            raise doubt
        return True
    series = in_series(grid.columns[0].cells)[0] if grid.columns[0].is_text else None
    if series or not rest.size or len({*first}) < len(first):
        return False
    steps = np.diff(first)
    ordered = (steps > 0).all() or (steps < 0).all()
    if apart:
        tiny = np.abs(first).max() < np.abs(rest).min() / 30
        return bool(_is_rounder(first, rest) or (ordered and tiny))
    if len(rest) > 2 and is_whole(first) and np.mean(rest == np.round(rest)) < 0.2:
        if series is False or _is_worded(grid):
            return True
        outside = (first > rest.max(axis=0)) | (first < rest.min(axis=0))
        if len(first) > 1 and (outside.all() or np.ptp(first) > np.ptp(rest, axis=1).max()):
            raise doubt
    return False
