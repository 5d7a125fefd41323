"""Read a text table: its bytes as text, its lines as rows of cells, and its cells as numbers.

The encoding, the delimiter and the decimal mark are all guessed from the contents. A line is a
row, whatever quotation marks it holds, unless a quoted cell plainly goes on in the next line.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from .._arrays.messages import quoted
from .._notes import note
from .._options import advice
from .names import shape_of

LARGEST_BYTES = 32 << 20
SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A|NV|#+)|Err:\d+")
MISSING = {"", "n/a", "na", "nan", "-nan", "#n/a", "<na>", "null", "none", "-", "."}
# Fewer words mean a missing label than a missing number, since "none" may be a label.
NO_LABEL = "", "na", "n/a", "nan", "#n/a"

_MOST_COLUMNS = 20_000
_MOST_LINES_IN_CELL = 50
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Its five unused bytes stay distinct, or two names in another code page could become one.
_WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256)}
# The typographic minus signs, spaces and apostrophe that are found in numbers.
_TO_ASCII = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2019: "'"}


def _number_pattern(point: str, groupers: str) -> re.Pattern[str]:
    """Match numbers with this decimal mark, and any of ``groupers`` between their thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groupers}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ", '"), ",": _number_pattern(",", ". '")}

Line: TypeAlias = tuple[int, str]  # its number, from 1, and its text


class CellRow(NamedTuple):
    line: int
    cells: list[str]
    quoted: bool = False  # whether each cell was marked as text

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


class EmptyTable(ValueError):
    def __str__(self) -> str:
        return "it is empty"


def require_width(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        raise ValueError(f"it has more columns than the limit for tables, {_MOST_COLUMNS:,}")


# Cells as numbers


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether ``cell`` is a number with this decimal mark, or by default with either."""
    plain = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if decimal:
        return bool(_NUMBER[decimal].fullmatch(plain))
    return bool(_NUMBER["."].fullmatch(plain) or _NUMBER[","].fullmatch(plain))


def is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def to_number(cell: str, decimal: str) -> float:
    if cell.lower() in MISSING:
        return float("nan")
    ungrouped = re.sub("[, ']" if decimal == "." else "[. ']", "", cell.translate(_TO_ASCII))
    return float(ungrouped.lower().replace(",", ".").replace("d", "e"))  # Fortran writes 1d-3


def plain_numbers(column: list[str]) -> list[float] | None:
    """Convert a column quickly in the usual case, where all cells are as Python writes numbers."""
    if re.search(r"[^-+.eE0-9]", "".join(column)):
        return None
    try:
        return list(map(float, column))
    except ValueError:
        return None


def require_no_thousands(cells: Sequence[str], delimiter: str) -> None:
    """Refuse a column with ``1.001`` beside ``998``, which is how Excel may write a thousand."""
    marked = [cell for cell in cells if not re.fullmatch(r"[-+]?\d*", cell)]
    if not marked or not all(re.fullmatch(r"[-+]?[1-9]\d?[.,]\d{3}", cell) for cell in marked):
        return
    has_hundreds = any(re.fullmatch(r"[-+]?[1-9]\d\d", cell) for cell in cells)
    if has_hundreds or (delimiter == ";" and "." in marked[0] and len(marked) > 4):
        raise ValueError(
            f"the mark in {quoted(marked[0])} could be for decimals or thousands"
            + advice("; pass the decimal mark as {decimal}")
        )


def _first_unreadable(numbers: list[Line], mark: str) -> Line | None:
    return next(((line, cell) for line, cell in numbers if not is_number(cell, mark)), None)


def decimal_mark(numbers: list[Line], delimiter: str, given: str | None) -> str:
    """Return the one mark with which all ``numbers`` can be read. Each comes with its line."""
    if given:
        if unreadable := _first_unreadable(numbers, given):
            line, cell = unreadable
            raise ValueError(
                f"line {line}: {quoted(cell)} is not a number with the decimal mark {given!r}"
            )
        return given
    with_commas = [(line, cell) for line, cell in numbers if "," in cell]
    if not with_commas:
        return "."
    needs_comma = _first_unreadable(numbers, ".")
    needs_point = _first_unreadable(numbers, ",")
    if needs_comma and needs_point:
        raise ValueError(
            f"it mixes decimal commas ({quoted(needs_comma[1])}, line {needs_comma[0]}) and points "
            f"({quoted(needs_point[1])}, line {needs_point[0]})"
        )
    if needs_point:
        return "."
    # Semicolons are what spreadsheets use where the comma is the decimal mark.
    if needs_comma or (delimiter == ";" and not any("." in cell for _, cell in numbers)):
        return ","
    line, cell = with_commas[0]
    raise ValueError(
        f"line {line}: the comma in {quoted(cell)} could mark decimals or thousands; save the "
        "table with decimal points" + advice(", or pass {decimal}")
    )


# Bytes as lines, and lines as cells


def decoded(raw: bytes) -> str:
    """Decode a file as UTF-8, UTF-16 or UTF-32, or else with a note as Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    start = raw[:200]
    if encoding == "utf-8" and start.count(0) * 3 > len(start):
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1").translate(_WINDOWS_1252)
        note(
            "it is not Unicode, so names were read as Windows-1252; if they are garbled, save it "
            "as UTF-8"
        )
    text = re.sub("[\x1a\u200b\ufeff]", "", text)  # invisible marks that editors leave
    if re.search("[\x00-\x08]", text):
        raise ValueError("it is not a text table; save it as CSV, TSV or .xlsx")
    return text


def filled_lines(text: str) -> list[Line]:
    """Return the lines that hold more than delimiters."""
    lines = enumerate(re.split("\r\n|\n|\r", text), 1)
    return [(number, line) for number, line in lines if line.strip(" \t,;\xa0")]


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def cells_of(text: str, delimiter: str, width: int | None = None) -> list[str]:
    """Split a line. Quotes shield a delimiter, unless only ignoring them gives ``width`` cells."""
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


def _lines_in_row(lines: Sequence[Line], start: int, delimiter: str, width: int) -> int:
    """Count a row's lines: one, unless a quoted cell spans lines that are no rows by themselves."""
    if lines[start][1].count('"') % 2 == 0:
        return 1
    texts = []
    full_rows = 0
    for _, text in lines[start : start + _MOST_LINES_IN_CELL]:
        texts.append(text)
        full_rows += len(cells_of(text, delimiter, width)) >= width
        if full_rows > 1:
            break
        if len(texts) > 1 and text.count('"') % 2:
            return len(texts) if len(cells_of("\n".join(texts), delimiter)) == width else 1
    return 1


def rows_of(lines: Sequence[Line], delimiter: str, width: int) -> Iterator[CellRow]:
    """Yield the rows that are not empty. ``width`` is how many cells a row should have."""
    start = 0
    while start < len(lines):
        count = _lines_in_row(lines, start, delimiter, width)
        text = "\n".join(text for _, text in lines[start : start + count])
        cells = cells_of(text, delimiter, width)
        if any(cells):
            is_quoted = '"' in text and text.count('"') >= 2 * sum(map(bool, cells))
            yield CellRow(lines[start][0], cells, is_quoted)
        start += count


# A whole text as rows


def usual_width(rows: list[CellRow]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0


def _split(lines: list[Line], delimiter: str) -> list[CellRow]:
    widths = Counter(len(cells_of(line, delimiter)) for _, line in lines[-50:])
    return list(rows_of(lines, delimiter, widths.most_common(1)[0][0]))


def _delimiter_score(lines: list[Line], delimiter: str) -> tuple[float, bool]:
    """Return the share of cells that this delimiter makes numbers, and whether it splits at all."""
    rows = _split(lines, delimiter)
    width = usual_width(rows)
    numeric = [row for row in rows if row.has_number]
    # A tab or semicolon is deliberate, and beats any share; a comma or space may lie in a cell.
    if delimiter in "\t;" and width > 1 and numeric:
        return 2.0, True
    shares = [
        1 - sum(map(is_text, row.cells)) / width for row in numeric if len(row.cells) == width
    ]
    return sum(shares) / max(len(rows), 1), width > 1


def _is_one_column(rows: list[CellRow]) -> bool:
    """Whether rows that were split at commas are really single numbers with decimal commas."""
    body = [row for row in rows if not any(map(is_text, row.cells))]
    joined = [",".join(row.cells) for row in body]
    are_numbers = all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", text) for text in joined)
    if not body or not are_numbers:
        return False
    above = [row for row in rows if row.line < body[0].line]
    lacks_comma = [len(row.cells) == 1 for row in body]
    if (above and len(above[-1].cells) == 2) or all(lacks_comma):
        return False
    # No integer is written as 05 or -0.
    if any(lacks_comma) or any(re.search(r",0\d|^-0,", text) for text in joined):
        return True
    if all(row.cells[1] in "01" for row in body):
        return False
    raise ValueError(
        f"line {body[0].line}: {quoted(joined[0])} could be two columns or a decimal comma; name "
        "both columns in a header, or save it with decimal points"
    )


def _words(line: str) -> list[str]:
    return [word for word in re.split("[\t;,| ]", line) if word]


def _without_comments(lines: list[Line]) -> list[Line]:
    """Drop the lines that begin with a hash and a space, with a note if they hold data."""
    comments = [(number, line[2:]) for number, line in lines if line.startswith("# ")]
    lines = [(number, line) for number, line in lines if not line.startswith("# ")]
    for number, comment in comments:
        words = _words(comment)
        if 2 * sum(map(is_number, words)) > max(2, len(words)):
            note(f"line {number} is commented out, and was skipped")
    # NumPy writes its header as a comment, so a leading one without numbers may name the columns.
    leading = [(number, text) for number, text in comments if not lines or number < lines[0][0]]
    if leading and not any(map(is_number, _words(leading[-1][1]))):
        return [leading[-1], *lines]
    return lines


def _without_commented_rows(rows: list[CellRow]) -> list[CellRow]:
    """Drop rows of numbers behind #, % or //, unless the mark is part of most subjects' labels."""
    numeric = [row for row in rows if row.has_number]
    marked = {
        row.line: row.cells[0].lstrip("#%/ ")
        for row in numeric
        if row.cells[0].startswith(("#", "%", "//")) and not SPREADSHEET_ERROR.match(row.cells[0])
    }
    unmarked_shapes = {shape_of(row.cells[0]) for row in numeric if row.line not in marked}
    are_few = 2 * len(marked) < len(numeric)
    dropped = {
        line for line, label in marked.items() if are_few or shape_of(label) in unmarked_shapes
    }
    for line in sorted(dropped):
        note(f"line {line} is commented out, and was skipped")
    return [row for row in rows if row.line not in dropped]


def split_rows(
    text: str, skipped: Collection[int], *, may_be_narrow: bool
) -> tuple[list[CellRow], str]:
    """Return the rows that are not empty, comments or ``skipped`` lines, and their delimiter.

    A table that ``may_be_narrow`` can have a single column.
    """
    lines = [(number, line) for number, line in filled_lines(text) if number not in skipped]
    if may_be_narrow and not re.search("[\t;,|]", text):
        # In a single column, pandas saves NaN as a pair of quotes.
        lines = [(number, "n/a" if line == '""' else line) for number, line in lines]
    longest = max((line for _, line in lines), key=len, default="")
    require_width(max(len(longest.split()), *(longest.count(mark) + 1 for mark in ",;|")))
    lines = _without_comments(lines)
    if not lines:
        raise EmptyTable
    candidates = [mark for mark in "\t;,| " if mark in text or mark == ","]
    delimiter = max(candidates, key=lambda mark: _delimiter_score(lines[-12:], mark))
    rows = _split(lines, delimiter)
    ends_narrow = all(line.count(",") < 2 and len(line) < 40 for _, line in lines[-3:])
    if may_be_narrow and ends_narrow and _is_one_column(_split(lines, ",")):
        return _split(lines, ";"), ";"
    if not rows:
        raise EmptyTable
    return _without_commented_rows(rows), delimiter


def fsl_rows(text: str) -> list[CellRow]:
    """Return the matrix of an FSL design, or no rows if the text is not one."""
    text = re.sub("\r\n?", "\n", text)
    start = re.search(r"^/Matrix[ \t]*$", text, re.MULTILINE)
    if not start or not text.lstrip().startswith(("/", "%")):
        return []
    lines = enumerate(text[start.end() :].split("\n"), text.count("\n", 0, start.end()) + 1)
    rows = [CellRow(number, line.split()) for number, line in lines if line.strip()]
    sizes = {"NumPoints": len(rows), "NumWaves": len(rows[0].cells) if rows else 0}
    for key, size in sizes.items():
        stated = re.search(rf"/{key}\s+(\d+)", text)
        if stated and int(stated[1]) != size:
            raise ValueError(f"it states /{key} {stated[1]}, but its matrix has {size}")
    return rows
