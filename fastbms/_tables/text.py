"""From a text file's bytes to rows of cells."""

import codecs
import re
from collections import Counter
from collections.abc import Collection

from .._arrays.messages import quoted
from .cells import SPREADSHEET_ERROR, EmptyTable, Row, is_number, is_text, require_width
from .lines import Line, cells_of, rows_of
from .words import shape_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Its five unused bytes stay distinct, or two names in another code page could become one.
_WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256)}


def decoded(raw: bytes, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) * 3 > len(raw[:200]):
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1").translate(_WINDOWS_1252)
        notes.append(
            "it is not Unicode, so names were read as Windows-1252; if they are garbled, save it "
            "as UTF-8"
        )
    text = re.sub("[\x1a\u200b\ufeff]", "", text)  # invisible marks that editors leave
    if re.search("[\x00-\x08]", text):
        raise ValueError("it is not a text table; save it as CSV, TSV or .xlsx")
    return text


def filled_lines(text: str) -> list[Line]:
    numbered = enumerate(re.split("\r\n|\n|\r", text), 1)
    return [(at, line) for at, line in numbered if line.strip(" \t,;\xa0")]


def _split(lines: list[Line], delimiter: str) -> list[Row]:
    widths = Counter(len(cells_of(line, delimiter)) for _, line in lines[-50:])
    return list(rows_of(lines, delimiter, widths.most_common(1)[0][0]))


def _fit(rows: list[Row], delimiter: str) -> tuple[float, bool]:
    """How well a delimiter fits: the share of rows that it splits into numbers."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    # A tab or semicolon is deliberate; a comma or space may lie within a cell.
    if delimiter in "\t;" and width > 1 and numeric:
        return 2.0, True
    shares = [
        1 - sum(map(is_text, row.cells)) / len(row.cells)
        for row in numeric
        if len(row.cells) == width
    ]
    return sum(shares) / max(len(rows), 1), width > 1


def _is_one_column(rows: list[Row]) -> bool:
    """Whether comma-separated pairs of integers are really decimal commas."""
    body = [row for row in rows if not any(map(is_text, row.cells))]
    joined = [",".join(row.cells) for row in body]
    if not body or not all(
        re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", text) for text in joined
    ):
        return False
    header = [row for row in rows if row.line < body[0].line][-1:]
    if (header and len(header[0].cells) == 2) or all(len(row.cells) == 1 for row in body):
        return False
    if any(len(row.cells) == 1 for row in body) or any(re.search(r",0\d|^-0,", t) for t in joined):
        return True
    if all(row.cells[1] in "01" for row in body):
        return False
    raise ValueError(
        f"line {body[0].line}: {quoted(joined[0])} could be two columns or a decimal comma; name "
        "both columns in a header, or save it with decimal points"
    )


def _without_commented_rows(rows: list[Row], notes: list[str]) -> list[Row]:
    """Rows of numbers behind a mark, unless the mark is part of most subjects' labels."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    marked = {
        row.line: row.cells[0].lstrip("#%/ ")
        for row in numeric
        if row.cells[0].startswith(("#", "%", "//")) and not SPREADSHEET_ERROR.match(row.cells[0])
    }
    plain = {shape_of(row.cells[0]) for row in numeric if row.line not in marked}
    few = 2 * len(marked) < len(numeric)
    gone = {line for line, label in marked.items() if few or shape_of(label) in plain}
    notes.extend(f"line {line} is commented out, and was skipped" for line in sorted(gone))
    return [row for row in rows if row.line not in gone]


def _words(line: str) -> list[str]:
    return [word for word in re.split("[\t;,| ]", line) if word]


def fsl_rows(text: str) -> list[Row] | None:
    """The matrix of an FSL design, or None if the text is not one."""
    start = re.search(r"^/Matrix[ \t]*$", text := re.sub("\r\n?", "\n", text), re.MULTILINE)
    if not start or not text.lstrip().startswith(("/", "%")):
        return None
    lines = enumerate(text[start.end() :].split("\n"), text.count("\n", 0, start.end()) + 1)
    rows = [Row(number, line.split()) for number, line in lines if line.strip()]
    for key, found in ("NumPoints", len(rows)), ("NumWaves", len(rows[0].cells) if rows else 0):
        if (stated := re.search(rf"/{key}\s+(\d+)", text)) and int(stated[1]) != found:
            raise ValueError(f"it states /{key} {stated[1]}, but its matrix has {found}")
    return rows


def split_rows(
    text: str, skipped: Collection[int], notes: list[str], *, may_be_narrow: bool
) -> tuple[list[Row], str]:
    """The rows that are not empty, comments or ``skipped`` lines, and their delimiter.

    A table that ``may_be_narrow`` can have a single column.
    """
    lines = [(at, line) for at, line in filled_lines(text) if at not in skipped]
    if may_be_narrow and not re.search("[\t;,|]", text):  # how pandas saves NaN in one column
        lines = [(at, "n/a" if line == '""' else line) for at, line in lines]
    longest = max((line for _, line in lines), key=len, default="")
    require_width(max(len(longest.split()), *(longest.count(mark) + 1 for mark in ",;|")))
    comments = [(at, line[2:]) for at, line in lines if line.startswith("# ")]
    lines = [(at, line) for at, line in lines if not line.startswith("# ")]
    for at, comment in comments:
        if 2 * sum(map(is_number, _words(comment))) > max(2, len(_words(comment))):
            notes.append(f"line {at} is commented out, and was skipped")
    # NumPy writes its header as a comment, so a leading one without numbers may name the columns.
    leading = [comment for comment in comments if not lines or comment[0] < lines[0][0]][-1:]
    lines = [comment for comment in leading if not any(map(is_number, _words(comment[1])))] + lines
    if not lines:
        raise EmptyTable
    marks = [mark for mark in "\t;,| " if mark in text or mark == ","]
    delimiter = max(marks, key=lambda mark: _fit(_split(lines[-12:], mark), mark))
    rows, last = _split(lines, delimiter), [line for _, line in lines[-3:]]
    narrow = may_be_narrow and all(line.count(",") < 2 and len(line) < 40 for line in last)
    if narrow and _is_one_column(_split(lines, ",")):
        return _split(lines, ";"), ";"
    if not rows:
        raise EmptyTable
    return _without_commented_rows(rows, notes), delimiter
