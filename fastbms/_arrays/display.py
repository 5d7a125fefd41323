"""How results look: their repr, their printed tables, and the models' colours in figures.

A result describes itself once, as a list of lines and tables. That becomes text in a terminal, and
HTML in a notebook.
"""

import dataclasses
from collections.abc import Sequence
from html import escape
from typing import NamedTuple, TypeAlias

import numpy as np

from .checks import Array
from .process import isolated_methods

_MOST_IN_REPR = 12

# A notebook keeps all that it shows, so it gets only the start of a large table.
_MOST_IN_HTML = 60
_COLUMN_GAP = 2
# Without these classes, a notebook would typeset a name that has dollar signs.
_OPENING_TAG = '<div class="fastbms tex2jax_ignore mathjax_ignore">'

# Okabe and Ito's colours, which people with colour blindness can tell apart.
_SAFE_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
    "#332288",
    "#666666",
)


def describe(value: object) -> str:
    """Return a repr on one line, in which a large array shows only its type and shape."""
    if isinstance(value, list):
        shown = ", ".join(map(describe, value[:_MOST_IN_REPR]))
        return f"[{shown}, ...]" if len(value) > _MOST_IN_REPR else f"[{shown}]"
    if not isinstance(value, np.ndarray | np.generic):
        return repr(value)
    if value.size > _MOST_IN_REPR:
        return f"<{value.dtype} array, shape {value.shape}>"
    text = np.array2string(np.asarray(value), precision=4, separator=", ")
    return " ".join(text.split())


class Result:
    """Gives a dataclass a repr that stays short however many voxels it holds."""

    def __init_subclass__(cls) -> None:
        isolated_methods(cls)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = [field.name for field in fields if not field.name.startswith("_")]
        lines = [f"    {name}={describe(getattr(self, name))},\n" for name in shown]
        return f"{type(self).__name__}(\n{''.join(lines)})"


class Table(NamedTuple):
    """A table of text, whose first column has labels.

    In a terminal, the other columns are at least ``width`` wide.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    width: int = 0


# An empty line parts the text, and is nothing in HTML.
Blocks: TypeAlias = list[str | Table]


def _table_as_text(table: Table) -> str:
    lines = [table.header, *table.rows]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    widths = [max(table.width, width + _COLUMN_GAP) for width in others]
    return "\n".join(
        (label.ljust(first) + "".join(map(str.rjust, cells, widths))).rstrip()
        for label, *cells in lines
    )


def as_text(blocks: Blocks) -> str:
    return "\n".join(block if isinstance(block, str) else _table_as_text(block) for block in blocks)


def _row_as_html(row: Sequence[str], tag: str) -> str:
    label, *cells = map(escape, row[: _MOST_IN_HTML + 1])
    others = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in cells)
    return f'<tr><th style="text-align: left">{label}</th>{others}</tr>'


def _table_as_html(table: Table) -> str:
    head = _row_as_html(table.header, "th")
    body = "".join(_row_as_html(row, "td") for row in table.rows[:_MOST_IN_HTML])
    markup = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    if max(len(table.rows), len(table.header) - 1) > _MOST_IN_HTML:
        markup += f"<p>the first {_MOST_IN_HTML} of {len(table.rows):,}; print() shows all</p>"
    return markup


def _as_html(blocks: Blocks) -> str:
    parts = [
        f"<p>{escape(block)}</p>" if isinstance(block, str) else _table_as_html(block)
        for block in blocks
        if block
    ]
    return f"{_OPENING_TAG}{''.join(parts)}</div>"


class Shown(Result):
    """A result that prints as lines and tables, which its ``_blocks`` gives."""

    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return _as_html(self._blocks())


def distinct_colours(count: int) -> Array:
    """Return an RGBA row for each of ``count`` models."""
    import matplotlib as mpl

    if count <= len(_SAFE_COLOURS):
        return mpl.colors.to_rgba_array(_SAFE_COLOURS[:count])
    return mpl.colormaps["turbo"](np.linspace(0.03, 0.97, count))
