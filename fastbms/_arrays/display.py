"""A result as lines and tables, which become text in a terminal and HTML in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple, TypeAlias

from .report import Result

# A notebook keeps all that it shows, so it gets only the start of a large table.
_MOST_IN_HTML = 60
_GAP = 2
# Without these classes, a notebook would typeset a name that has dollar signs.
_OPENING = '<div class="fastbms tex2jax_ignore mathjax_ignore">'


class Table(NamedTuple):
    """The first column has labels. In text, the others are at least ``width`` wide."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    width: int = 0


# An empty line parts the text, and is nothing in HTML.
Blocks: TypeAlias = list[str | Table]


def _table_as_text(table: Table) -> str:
    lines = [table.header, *table.rows]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    widths = [max(table.width, width + _GAP) for width in others]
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


def as_html(blocks: Blocks) -> str:
    parts = [
        f"<p>{escape(block)}</p>" if isinstance(block, str) else _table_as_html(block)
        for block in blocks
        if block
    ]
    return f"{_OPENING}{''.join(parts)}</div>"


class Shown(Result):
    """A result that prints as a table."""

    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())
