"""Read rows of cells from workbooks, MATLAB files and NumPy files.

The format is told by the first bytes. Sizes are checked before the contents are loaded, since a
small file may unpack to a huge one. Numbers become text, so that `layout` treats all files alike.
"""

import importlib
import io
import math
import warnings
import zipfile
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed, quoted
from .._notes import note
from .._options import Message, Option, advice
from .names import criterion_in, is_id_header, is_model_header
from .text import LARGEST_BYTES, CellRow, EmptyTable, require_width

if TYPE_CHECKING:
    import h5py

_MOST_LISTED = 50  # sheets or variables in a message
_MOST_CELLS = LARGEST_BYTES // 8
_MOST_ROWS = 1 << 20  # as in Excel
# A workbook's XML is about 8 times as long as the same table in CSV.
_LARGEST_UNPACKED_BYTES = 8 * LARGEST_BYTES
_DEEPEST_NESTING = 8  # of MATLAB's structs and cells
_NO_ARRAY_ATTRIBUTES = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}


class _Refusal(ValueError):
    """Our own error, as opposed to whatever a library makes of a damaged file."""


class _SavedArray(NamedTuple):
    array: Array
    is_stacked: bool = False  # whether each column is one element of a struct array or cell array


def _import_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise _Refusal(
            f'reading it needs {name}: in a clone, run pip install ".[tables]", or save it as CSV'
        ) from None


def _limit_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise _Refusal(f"it has more cells than the limit for tables, {_MOST_CELLS:,}")


def _limit_rows(count: int) -> None:
    if count > _MOST_ROWS:
        raise _Refusal(f"it has more rows than the limit for workbooks, {_MOST_ROWS:,}")


def _pick(parts: Collection[str], choice: str | None, kind: str) -> str:
    """Return the chosen sheet or variable, or else the only one that holds a table."""
    if choice in parts or (choice is None and len(parts) == 1):
        return choice or next(iter(parts))
    if not parts:
        raise _Refusal(f"no {kind} of it holds a table of numbers")
    missing = f"has no {kind} {quoted(choice)} with numbers, but " if choice else ""
    cause = f"it {missing}has the {kind}s {listed(parts, _MOST_LISTED)}; keep one"
    raise _Refusal(cause + Message((", or pick one with ", Option(kind))))


# Arrays, as NumPy and MATLAB save them


def _matrix_rows(matrix: Array, texts: Mapping[str, list[str]]) -> list[CellRow]:
    """Turn a matrix into rows, labelled by any of the ``texts`` saved beside it that fit."""
    if matrix.dtype.names and matrix.ndim == 1:
        records = [CellRow(i, list(map(str, row))) for i, row in enumerate(matrix.tolist(), 1)]
        return [CellRow(0, list(matrix.dtype.names), quoted=True), *records]
    if matrix.ndim > 2:
        matrix = matrix.squeeze()
    if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "fiub" or not matrix.size:
        raise _Refusal(f"it must hold a matrix of real numbers; got {matrix.dtype} {matrix.shape}")
    matrix = matrix.reshape(len(matrix), -1).astype(np.float64)
    height, width = matrix.shape
    require_width(width)
    cells = [list(map(repr, row)) for row in matrix.tolist()]
    keys = [key for key in texts if "name" in key.lower() or "model" in key.lower()]
    column_keys = [key for key in keys if len(texts[key]) == width]
    row_keys = [key for key in keys if len(texts[key]) == height]
    header = texts[column_keys[0]] if len(column_keys) == 1 else None
    if len(row_keys) == 1 and row_keys != column_keys:
        cells = [[label, *row] for label, row in zip(texts[row_keys[0]], cells, strict=True)]
        corner = "model" if "model" in row_keys[0].lower() else ""
        header = [corner, *(header or map(str, range(1, width + 1)))]
    rows = [CellRow(i, row) for i, row in enumerate(cells, 1)]
    return [CellRow(0, header, quoted=True), *rows] if header else rows


def _variable_rows(variables: Mapping[str, _SavedArray], choice: str | None) -> list[CellRow]:
    """Pick the variable that holds the table, say so in a note, and return its rows."""
    arrays = {key: saved.array for key, saved in variables.items()}
    texts = {
        key: [text.strip() for text in array.ravel().tolist()]
        for key, array in arrays.items()
        if array.dtype.kind == "U" and "param" not in key.lower()
    }
    sizes = {key: array.size for key, array in arrays.items() if array.dtype.kind in "fiub"}
    numeric = [key for key, size in sizes.items() if size != 1]
    # What is named as evidence is a candidate in any shape, or parameters might be read instead.
    likely = [key for key in numeric if arrays[key].squeeze().ndim > 1 or criterion_in(key)]
    name = _pick(numeric if choice else likely or numeric, choice, "variable")
    matrix, is_stacked = variables[name]
    if not matrix.size:
        raise _Refusal(
            f"the elements of {quoted(name)} differ in length; give each a value, or NaN"
        )
    if matrix.shape[:-1] == (1,) and list(sizes.values()).count(matrix.size) > 1:
        raise _Refusal(
            f"{quoted(name)} is one vector of several; save them as one matrix's columns"
        )
    if not (is_stacked and matrix.ndim == 2):
        note(f"the variable {quoted(name)} was read")
        return _matrix_rows(matrix, texts)
    # The elements are the subjects if the struct is named so, or if they are the longer side.
    struct = name.partition(".")[0]
    length, elements = matrix.shape
    are_rows = is_id_header(struct) or (length < elements and not is_model_header(struct))
    note(
        f"the variable {quoted(name)} was read, with its {elements} elements as "
        f"{'rows' if are_rows else 'columns'}" + advice("; see {subjects_in}")
    )
    return _matrix_rows(matrix.T if are_rows else matrix, texts)


def _read_npy(raw: bytes) -> Array:
    file = io.BytesIO(raw)
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    _limit_cells(math.prod(shape) * max(1, dtype.itemsize // 64))
    if dtype.hasobject:
        raise _Refusal("it holds Python objects, which are not safe to load; save plain numbers")
    return np.load(io.BytesIO(raw), allow_pickle=False)


def _stacked_elements(
    elements: list[dict[str, _SavedArray]], shape: tuple[int, ...]
) -> dict[str, _SavedArray]:
    """Join the elements of a struct array or cell array of this ``shape``, field by field.

    A field whose size differs between elements gives an empty array.
    """
    if len(elements) == 1:
        return elements[0]
    joined = {}
    for name in dict.fromkeys(name for element in elements for name in element):
        parts = [element[name].array.squeeze() for element in elements if name in element]
        if len({(part.shape, part.dtype.kind == "U") for part in parts}) > 1:
            joined[name] = _SavedArray(np.zeros(0), is_stacked=True)
            continue
        gap = np.full(parts[0].shape, "" if parts[0].dtype.kind == "U" else np.nan)  # a failed fit
        parts = [element[name].array.squeeze() if name in element else gap for element in elements]
        if parts[0].ndim == 0:
            joined[name] = _SavedArray(np.reshape(parts, shape))
        else:
            joined[name] = _SavedArray(np.stack(parts, axis=-1), is_stacked=True)
    return joined


def _matlab_variables(name: str, value: object, depth: int = 0) -> dict[str, _SavedArray]:
    """Return the arrays within a value that SciPy read, by names such as ``results.bic``."""
    if not isinstance(value, np.ndarray) or not value.size or depth > _DEEPEST_NESTING:
        return {}
    if value.dtype.names:
        variables: dict[str, _SavedArray] = {}
        for field in value.dtype.names:
            variables |= _matlab_variables(f"{name}.{field}", value[field], depth + 1)
        return variables
    if value.dtype.hasobject:
        elements = [_matlab_variables(name, element, depth + 1) for element in value.flat]
        return _stacked_elements(elements, value.shape)
    return {name: _SavedArray(value)}


def _matlab_rows(raw: bytes, choice: str | None) -> list[CellRow]:
    from scipy.io import loadmat, whosmat

    _limit_cells(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(raw))))
    variables: dict[str, _SavedArray] = {}
    for name, value in loadmat(io.BytesIO(raw)).items():
        if not name.startswith("__"):
            variables |= _matlab_variables(name, value)
    return _variable_rows(variables, choice)


def _hdf5_variables(name: str, item: "h5py.HLObject", depth: int = 0) -> dict[str, _SavedArray]:
    """Like `_matlab_variables`, for an item of a file of MATLAB 7.3."""
    if _NO_ARRAY_ATTRIBUTES & set(item.attrs) or depth > _DEEPEST_NESTING:
        return {}
    if not hasattr(item, "dtype"):  # a struct, or the file itself
        variables: dict[str, _SavedArray] = {}
        for key in item:
            # Any other link may lead to another file.
            if key[0] != "#" and type(item.get(key, getlink=True)).__name__ == "HardLink":
                variables |= _hdf5_variables(f"{name}.{key}".lstrip("."), item[key], depth + 1)
        return variables
    array = np.asarray(item[()]).T  # MATLAB stores columns first
    if array.dtype.hasobject:
        elements = [_hdf5_variables(name, item.file[link], depth + 1) for link in array.flat]
        return _stacked_elements(elements, array.shape)
    if item.attrs.get("MATLAB_class") == b"char":
        array = np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
    return {name: _SavedArray(array)}


def _hdf5_rows(raw: bytes, choice: str | None) -> list[CellRow]:
    with _import_extra("h5py").File(io.BytesIO(raw)) as file:
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0)))
        _limit_cells(sum(sizes))
        return _variable_rows(_hdf5_variables("", file), choice)


# Workbooks


def _limit_sheets(archive: zipfile.ZipFile, choice: str | None) -> None:
    """Refuse a huge workbook by counting its tags, which is far quicker than parsing them."""
    cells = 0
    for name in archive.namelist():
        if "worksheets/" not in name:
            continue
        rows = 0
        with archive.open(name) as sheet:
            while block := sheet.read(1 << 22):
                rows += block.count(b"<row ") + block.count(b"<row>")
                cells += block.count(b"<c ") + block.count(b"<c>")
                _limit_rows(rows)
                if not choice:  # a chosen sheet's cells are counted as it is read
                    _limit_cells(cells)


def _workbook_rows(raw: bytes, choice: str | None) -> list[CellRow]:
    sheets = {}
    cell_count = 0
    with warnings.catch_warnings(action="ignore"):  # about styles that openpyxl cannot keep
        openpyxl = _import_extra("openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if choice not in (None, sheet.title):
                continue
            sheet.reset_dimensions()
            rows = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                cell_count += len(values) + 1
                _limit_rows(line)
                _limit_cells(cell_count)
                cells = ["" if value is None else str(value).strip() for value in values]
                is_all_text = all(isinstance(value, str | None) for value in values)
                if any(cells):
                    rows.append(CellRow(line, cells, quoted=is_all_text))
            if any(row.has_number for row in rows):
                sheets[sheet.title] = rows
    if choice and not sheets:
        raise _Refusal(f"it has no sheet {quoted(choice)} with numbers: {listed(book.sheetnames)}")
    title = _pick(sheets, choice, "sheet")
    if len(book.sheetnames) > 1 and not choice:
        note(f"the sheet {quoted(title)} was read, as no other holds numbers")
    # A table may start in any column, and its rows end at their last cell.
    rows = sheets[title]
    used = [j for row in rows for j, cell in enumerate(row.cells) if cell]
    start, stop = min(used), max(used) + 1
    _limit_cells(stop * len(rows))
    return [row._replace(cells=(row.cells + [""] * stop)[start:stop]) for row in rows]


def _archive_rows(raw: bytes, choice: str | None) -> list[CellRow]:
    """Read a ZIP archive, which is either an .npz file or a workbook."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED_BYTES:
            raise _Refusal(f"it unpacks to more than {_LARGEST_UNPACKED_BYTES >> 20} MB")
        members = archive.namelist()
        if all(name.endswith(".npy") for name in members):
            variables = {name[:-4]: _SavedArray(_read_npy(archive.read(name))) for name in members}
            return _variable_rows(variables, choice)
        _limit_sheets(archive, choice)
    if "xl/workbook.xml" not in members:
        raise _Refusal("it is an archive, but no .xlsx workbook; save it as CSV or .xlsx")
    return _workbook_rows(raw, choice)


def binary_rows(raw: bytes, choice: str | None) -> list[CellRow] | None:
    """Return the rows of the sheet or variable ``choice``, or None for a file of no such format."""
    try:
        if raw.startswith(b"\x93NUMPY"):
            kind = "NumPy file"
            rows = _matrix_rows(_read_npy(raw), {})
        elif raw.startswith(b"PK\x03\x04"):
            kind = "workbook or archive"
            rows = _archive_rows(raw, choice)
        elif raw.startswith(b"MATLAB 7.3 MAT"):
            kind = "MATLAB file"
            rows = _hdf5_rows(raw, choice)
        elif raw.startswith(b"MATLAB 5.0 MAT"):
            kind = "MATLAB file"
            rows = _matlab_rows(raw, choice)
        else:
            return None
    except _Refusal:
        raise
    except Exception as error:  # each library has its own, for each kind of damage
        raise ValueError(f"it cannot be read as a {kind}: {str(error)[:200]}") from None
    if not rows:
        raise EmptyTable
    return rows
