"""Rows of cells from workbooks, MATLAB files and NumPy files."""

import importlib
import io
import math
import warnings
import zipfile
from collections.abc import Callable, Collection, Mapping
from types import ModuleType

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed, quoted
from .._options import Message, Option, advice
from .cells import LARGEST_BYTES, EmptyTable, Row, is_number, require_width
from .variables import Variable, hdf5_variables, variables_in
from .words import criterion_in, names_labels, names_models

_MOST_PARTS = 50
_MOST_CELLS = LARGEST_BYTES // 8
# A workbook's XML is about this many times as long as the same table in CSV.
_MARKUP = 8
_MOST_ROWS = 1 << 20  # as in Excel


class _Refusal(ValueError):
    """Our own error, as opposed to whatever a library makes of a damaged file."""


def _extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise _Refusal(
            f'reading it needs {name}: in a clone, run pip install ".[tables]", or save it as CSV'
        ) from None


def _require_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise _Refusal(f"it has more cells than the limit for tables, {_MOST_CELLS:,}")


def _pick(parts: Collection[str], choice: str | None, kind: str) -> str:
    """The chosen sheet or variable, or the only one that holds a table."""
    if choice in parts or (choice is None and len(parts) == 1):
        return choice or next(iter(parts))
    if not parts:
        raise _Refusal(f"no {kind} of it holds a table of numbers")
    missing = f"has no {kind} {quoted(choice)} with numbers, but " if choice else ""
    cause = f"it {missing}has the {kind}s {listed(parts, _MOST_PARTS)}; keep one"
    raise _Refusal(cause + Message((", or pick one with ", Option(kind))))


def _matrix_rows(matrix: Array, names: Mapping[str, list[str]]) -> list[Row]:
    """``names`` are lists of text that were saved beside the matrix."""
    if matrix.dtype.names and matrix.ndim == 1:
        records = [Row(at, list(map(str, row))) for at, row in enumerate(matrix.tolist(), 1)]
        return [Row(0, list(matrix.dtype.names), quoted=True), *records]
    if matrix.ndim > 2:
        matrix = matrix.squeeze()
    if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "fiub" or not matrix.size:
        raise _Refusal(f"it must hold a matrix of real numbers; got {matrix.dtype} {matrix.shape}")
    matrix = matrix.reshape(len(matrix), -1).astype(np.float64)
    require_width(matrix.shape[1])
    cells = [list(map(repr, row)) for row in matrix.tolist()]
    keys = [key for key in names if "name" in key.lower() or "model" in key.lower()]
    across, down = ([k for k in keys if len(names[k]) == size] for size in matrix.shape[::-1])
    header = names[across[0]] if len(across) == 1 else None
    if len(down) == 1 and down != across:
        cells = [[label, *row] for label, row in zip(names[down[0]], cells, strict=True)]
        corner = "model" if "model" in down[0].lower() else ""
        header = [corner, *(header or map(str, range(1, matrix.shape[1] + 1)))]
    rows = [Row(at, row) for at, row in enumerate(cells, 1)]
    return [Row(0, header, quoted=True), *rows] if header else rows


def _read_npy(raw: bytes) -> Array:
    file, formats = io.BytesIO(raw), np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    _require_cells(math.prod(shape) * max(1, dtype.itemsize // 64))
    if dtype.hasobject:
        raise _Refusal("it holds Python objects, which are not safe to load; save plain numbers")
    return np.load(io.BytesIO(raw), allow_pickle=False)


def _variable_rows(
    found: Mapping[str, Variable], choice: str | None, notes: list[str]
) -> list[Row]:
    names = {
        key: [text.strip() for text in array.ravel().tolist()]
        for key, (array, _) in found.items()
        if array.dtype.kind == "U" and "param" not in key.lower()
    }
    sizes = {key: array.size for key, (array, _) in found.items() if array.dtype.kind in "fiub"}
    numeric = [key for key, size in sizes.items() if size != 1]
    # What is named as evidence is a candidate in any shape, lest parameters be read in its place.
    likely = [key for key in numeric if found[key].array.squeeze().ndim > 1 or criterion_in(key)]
    name = _pick(numeric if choice else likely or numeric, choice, "variable")
    matrix, is_gathered = found[name]
    if not matrix.size:
        raise _Refusal(
            f"the elements of {quoted(name)} differ in length; give each a value, or NaN"
        )
    if matrix.shape[:-1] == (1,) and list(sizes.values()).count(matrix.size) > 1:
        raise _Refusal(
            f"{quoted(name)} is one vector of several; save them as one matrix's columns"
        )
    note = f"the variable {quoted(name)} was read"
    if is_gathered and matrix.ndim == 2:
        # Its elements are the subjects if it is named so, or if they are more.
        holder = name.partition(".")[0]
        are_rows = names_labels(holder) or (
            len(matrix) < len(matrix.T) and not names_models(holder)
        )
        note += f", with its {len(matrix.T)} elements as {'rows' if are_rows else 'columns'}"
        matrix, note = matrix.T if are_rows else matrix, note + advice("; see {subjects_in}")
    notes.append(note)
    return _matrix_rows(matrix, names)


def _matlab_rows(raw: bytes, choice: str | None, notes: list[str]) -> list[Row]:
    from scipy.io import loadmat, whosmat

    _require_cells(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(raw))))
    found: dict[str, Variable] = {}
    for name, value in loadmat(io.BytesIO(raw)).items():
        if not name.startswith("__"):
            found |= variables_in(name, value)
    return _variable_rows(found, choice, notes)


def _matlab_73_rows(raw: bytes, choice: str | None, notes: list[str]) -> list[Row]:
    with _extra("h5py").File(io.BytesIO(raw)) as file:
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0)))
        _require_cells(sum(sizes))
        return _variable_rows(hdf5_variables("", file), choice, notes)


def _require_rows(count: int) -> None:
    if count > _MOST_ROWS:
        raise _Refusal(f"it has more rows than the limit for workbooks, {_MOST_ROWS:,}")


def _require_small_sheets(archive: zipfile.ZipFile, choice: str | None) -> None:
    """Counting tags is far quicker than parsing them. A chosen sheet's cells are counted later."""
    cells = 0
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        rows = 0
        with archive.open(name) as sheet:
            while block := sheet.read(1 << 22):
                rows += block.count(b"<row ") + block.count(b"<row>")
                cells += block.count(b"<c ") + block.count(b"<c>")
                _require_rows(rows)
                _require_cells(0 if choice else cells)


def _workbook_rows(raw: bytes, choice: str | None, notes: list[str]) -> list[Row]:
    with warnings.catch_warnings(action="ignore"):  # about styles that it cannot keep
        book = _extra("openpyxl").load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets, count = {}, 0
        for sheet in (one for one in book.worksheets if choice in (None, one.title)):
            sheet.reset_dimensions()
            rows = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                _require_rows(line)
                _require_cells(count := count + len(values) + 1)
                cells = ["" if value is None else str(value).strip() for value in values]
                marked = all(isinstance(value, str | None) for value in values)
                if any(cells):
                    rows.append(Row(line, cells, marked))
            if any(is_number(cell) for row in rows for cell in row.cells):
                sheets[sheet.title] = rows
    if choice and not sheets:
        raise _Refusal(f"it has no sheet {quoted(choice)} with numbers: {listed(book.sheetnames)}")
    rows = sheets[title := _pick(sheets, choice, "sheet")]
    if len(book.sheetnames) > 1 and not choice:
        notes.append(f"the sheet {quoted(title)} was read, as no other holds numbers")
    # A table may start in any column, and its rows end at their last cell.
    used = [j for row in rows for j, cell in enumerate(row.cells) if cell]
    first, width = min(used), max(used) + 1
    _require_cells(width * len(rows))
    return [row._replace(cells=(row.cells + [""] * width)[first:width]) for row in rows]


def _archive_rows(raw: bytes, choice: str | None, notes: list[str]) -> list[Row]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MARKUP * LARGEST_BYTES:
            raise _Refusal(f"it unpacks to more than {_MARKUP * LARGEST_BYTES >> 20} MB")
        members = archive.namelist()
        if all(name.endswith(".npy") for name in members):
            found = {name[:-4]: Variable(_read_npy(archive.read(name))) for name in members}
            return _variable_rows(found, choice, notes)
        _require_small_sheets(archive, choice)
    if "xl/workbook.xml" not in members:
        raise _Refusal("it is an archive, but no .xlsx workbook; save it as CSV or .xlsx")
    return _workbook_rows(raw, choice, notes)


_READERS: dict[bytes, tuple[str, Callable[[bytes, str | None, list[str]], list[Row]]]] = {
    b"\x93NUMPY": ("NumPy file", lambda raw, *_: _matrix_rows(_read_npy(raw), {})),
    b"PK\x03\x04": ("workbook or archive", _archive_rows),
    b"MATLAB 7.3 MAT": ("MATLAB file", _matlab_73_rows),
    b"MATLAB 5.0 MAT": ("MATLAB file", _matlab_rows),
}


def binary_rows(raw: bytes, choice: str | None, notes: list[str]) -> list[Row] | None:
    """The rows of the sheet or variable ``choice``; None if the file is of no such format."""
    for mark, (kind, reader) in _READERS.items():
        if raw.startswith(mark):
            try:
                rows = reader(raw, choice, notes)
            except _Refusal:
                raise
            except Exception as error:  # each library has its own, for each kind of damage
                raise ValueError(f"it cannot be read as a {kind}: {str(error)[:200]}") from None
            if not rows:
                raise EmptyTable
            return rows
    return None
