"""From lines of text to cells. A line is a row, whatever quotation marks its words hold."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from .cells import Row

Line: TypeAlias = tuple[int, str]  # its number, from 1, and its text
# The most lines that one quoted cell may span.
_LONGEST_CELL = 50


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def cells_of(text: str, delimiter: str, width: int | None = None) -> list[str]:
    """Quotes shield a delimiter, unless the line has ``width`` cells only without them."""
    if delimiter == " ":
        text = text.replace("\t", " ").strip()
        plain = [cell.strip() for cell in text.split(" ") if cell]
    else:
        plain = list(map(str.strip, text.split(delimiter)))
    if '"' not in text:
        return plain
    try:
        cells = next(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a text table: {error}") from None
    if len(cells) != width and len(plain) == width:
        return list(map(_unquoted, plain))
    return list(map(str.strip, cells))


def _lines_of_row(lines: Sequence[Line], start: int, delimiter: str, width: int) -> int:
    """More than one only if a quoted cell spans lines which are not rows by themselves."""
    if lines[start][1].count('"') % 2 == 0:
        return 1
    texts, whole = [], 0
    for _, text in lines[start : start + _LONGEST_CELL]:
        texts.append(text)
        whole += len(cells_of(text, delimiter, width)) >= width
        if whole > 1:
            break
        if len(texts) > 1 and text.count('"') % 2:
            return len(texts) if len(cells_of("\n".join(texts), delimiter)) == width else 1
    return 1


def rows_of(lines: Sequence[Line], delimiter: str, width: int) -> Iterator[Row]:
    """The rows that are not empty. ``width`` is the number of cells that a row should have."""
    start = 0
    while start < len(lines):
        count = _lines_of_row(lines, start, delimiter, width)
        text = "\n".join(text for _, text in lines[start : start + count])
        cells = cells_of(text, delimiter, width)
        if any(cells):
            is_quoted = '"' in text and text.count('"') >= 2 * sum(map(bool, cells))
            yield Row(lines[start][0], cells, is_quoted)
        start += count
