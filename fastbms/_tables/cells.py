"""From a file's bytes to rows of cells, and from cells to numbers."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

LARGEST_BYTES = 32 << 20
MISSING = {"", "n/a", "na", "nan", "-nan", "#n/a", "<na>", "null", "none", "-", "."}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PLAIN = {
    0x2212: "-",
    0x2013: "-",
    0xA0: " ",
    0x202F: " ",
    0x2009: " ",
    0x2019: "'",
}


def _number_pattern(point: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groupers}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)


_NUMBERS = {".": _number_pattern(".", ", '"), ",": _number_pattern(",", ". '")}


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether ``cell`` is a number with this decimal mark, or with either."""
    plain = cell if cell.isascii() else cell.translate(_PLAIN)
    return bool(
        _NUMBERS[decimal or "."].fullmatch(plain)
        or (not decimal and _NUMBERS[","].fullmatch(plain))
    )


def plain_numbers(column: list[str]) -> list[float] | None:
    """The values of a column that holds nothing but unadorned numbers: the usual case."""
    if re.search(r"[^-+.eE0-9]", "".join(column)):
        return None
    try:
        return list(map(float, column))
    except ValueError:
        return None


def is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def to_number(cell: str, decimal: str) -> float:
    if cell.lower() in MISSING:
        return float("nan")
    grouped = re.sub("[, ']" if decimal == "." else "[. ']", "", cell.translate(_PLAIN))
    return float(grouped.lower().replace(",", ".").replace("d", "e"))


def read_text(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        raw = b"" if path.stat().st_size > LARGEST_BYTES else file.read(LARGEST_BYTES + 1)
    if max(len(raw), path.stat().st_size) > LARGEST_BYTES:
        raise ValueError(f"it is larger than the limit for tables, {LARGEST_BYTES >> 20} MB")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) * 3 > len(raw[:200]):
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        notes.append("it is not Unicode, so names were read as Windows-1252")
    text = re.sub("[\x1a\u200b\ufeff]", "", text)  # invisible marks that editors leave
    if re.search("[\x00-\x08]", text):
        raise ValueError("it is not a text table; save it as CSV or TSV")
    return text


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    texts = (line.replace("\t", " ").strip() if delimiter == " " else line for _, line in lines)
    reader, used = (
        csv.reader((t + "\n" for t in texts), delimiter=delimiter, skipinitialspace=True),
        0,
    )
    for cells in reader:
        cells = list(map(str.strip, cells))
        if any(cells):
            rows.append(Row(lines[used][0], cells))
        used = reader.line_num
    return rows


def _fit(rows: list[Row], delimiter: str) -> tuple[float, bool]:
    """How well a delimiter fits: the share of rows that it splits into numbers."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    # A tab or semicolon is deliberate; a comma or space may lie within a cell.
    if delimiter in "\t;" and width > 1 and numeric:
        return 2.0, True
    shares = [1 - sum(map(is_text, row.cells)) / len(row.cells) for row in numeric]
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
        f"line {body[0].line}: {joined[0]!r} could be two columns or a decimal comma; name "
        "both columns in a header, or save it with decimal points"
    )


def split_rows(text: str, one_column_allowed: bool) -> tuple[list[Row], str]:
    """The rows that are not empty or comments, and their delimiter."""
    numbered = enumerate(re.split("\r\n|\n|\r", text), 1)
    lines = [(number, line) for number, line in numbered if line.strip(" \t,;\xa0")]
    # NumPy writes its header as a comment, so a leading one without numbers may name the columns.
    first = next((i for i, (_, line) in enumerate(lines) if not line.startswith("# ")), 0)
    heading = [(number, line[2:]) for number, line in lines[:first][-1:]]
    heading = [own for own in heading if not any(map(is_number, re.split("[\t;,| ]", own[1])))]
    lines = heading + [(number, line) for number, line in lines if not line.startswith("# ")]
    if not lines:
        raise ValueError("it is empty")
    try:
        marks = [mark for mark in "\t;,| " if mark in text or mark == ","]
        delimiter = max(marks, key=lambda mark: _fit(_split(lines[-12:], mark), mark))
        rows = _split(lines, delimiter)
        narrow = one_column_allowed and all(
            line.count(",") < 2 and len(line) < 40 for _, line in lines[-3:]
        )
        if narrow and _is_one_column(_split(lines, ",")):
            return _split(lines, ";"), ";"
    except csv.Error as error:
        raise ValueError(f"it is not a text table: {error}") from None
    if not rows:
        raise ValueError("it is empty")
    return rows, delimiter


def decimal_mark(cells: list[tuple[int, str]], delimiter: str, given: str | None) -> str:
    """The one mark under which all these (line, number) cells can be read."""
    commas = [(line, cell) for line, cell in cells if "," in cell]
    misfits = {mark: next((c for c in cells if not is_number(c[1], mark)), None) for mark in ".,"}
    if given and (misfit := misfits[given]):
        raise ValueError(
            f"line {misfit[0]}: {misfit[1]!r} is not a number with the decimal mark {given!r}"
        )
    if given or not commas:
        return given or "."
    if misfits["."] and misfits[","]:
        (first, comma), (second, point) = misfits["."], misfits[","]
        raise ValueError(
            f"it mixes decimal commas ({comma!r}, line {first}) and points ({point!r}, line "
            f"{second})"
        )
    if misfits[","]:
        return "."
    # Semicolons are what spreadsheets use where the comma is the decimal mark.
    if misfits["."] or (delimiter == ";" and not any("." in cell for _, cell in cells)):
        return ","
    raise ValueError(
        f"line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
        "save the table with decimal points, or pass --decimal"
    )
