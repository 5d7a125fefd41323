"""The key ``over``, which lets a regressor's time or modulator range over a grid.

A model with such a regressor is a family. Grids that share a parameter move together, and all
others are crossed.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..._arrays.messages import listed, nearest, quoted
from .._names import composed, matches, natural_order
from .._settings import KeyTypes
from .keys import checked_table

MOST_MEMBERS = 1024
GRID_KEYS = "onset", "delay", "duration", "modulator"
_KEYS: dict[str, KeyTypes] = {"over": (list, str), "name": (str,)}
# A dash after a letter or digit parts a name from its value, as in BIDS. Any other is a minus, and
# so is one that only some of the names have.
_DIGITS = r"\d+(?:[.,p]\d+)?(?:e-\d+)?"
_NUMBERS = re.compile(rf"((?:(?<![^\W_])-)?{_DIGITS})"), re.compile(rf"(-?{_DIGITS})")


def _numbers_in(names: Collection[str]) -> list[tuple[str, tuple[float, ...]]]:
    """List the numbers in which names differ, each with the word before it.

    There are none if the names differ in more than numbers.
    """
    for number in _NUMBERS:
        slots = list(map(number.split, names))
        if len({tuple(parts[::2]) for parts in slots}) == 1:
            break
    else:
        return []
    found = []
    for at in range(1, len(slots[0]), 2):
        values = tuple(float(re.sub("[,p]", ".", parts[at])) for parts in slots)
        words = re.findall(r"[^\W_]+", slots[0][at - 1])
        if len(set(values)) > 1:
            found.append((words[-1] if words else "", values))
    return found


class Grid(NamedTuple):
    key: str  # of the regressor
    over: tuple[str | float, ...]  # seconds or columns; or patterns, until they are `resolved`
    name: str  # of its parameter, if that was given
    owner: str  # the regressor that states it

    @property
    def label(self) -> str:
        return self.name or f"{self.owner}_{self.key}"

    @property
    def columns(self) -> list[str]:
        return [entry for entry in self.over if isinstance(entry, str)]

    @property
    def values(self) -> dict[str, tuple[float, ...]]:
        """Each parameter's values. Columns have those that their names state, if any."""
        if not self.columns:
            return {self.label: tuple(map(float, self.over))}
        numbers = _numbers_in(self.columns)
        if len(numbers) == 1:
            ((word, values),) = numbers
            return {self.name or word or self.label: values}
        words = [word for word, _ in numbers]
        if self.name or not all(words) or len(set(words)) < len(words):
            return {f"{self.label}_{at}": values for at, (_, values) in enumerate(numbers, 1)}
        return dict(numbers)

    @property
    def place(self) -> str:
        return f"the {self.key} of the regressor {quoted(self.owner)}"

    def in_words(self) -> str:
        if self.columns:
            return f"one of the {len(self.over):,} columns {self.over[0]} to {self.over[-1]}"
        return f"one of {len(self.over):,} times from {min(self.over):g} to {max(self.over):g} s"

    def resolved(self, known: Collection[str]) -> "Grid":
        """Replace its patterns by the columns of the events that they pick, by their values."""
        if not self.columns:
            return self
        picked = []
        for pattern in self.columns:
            found = [pattern] if pattern in known else [c for c in known if matches(c, [pattern])]
            if not found:
                hint = "; list seconds as numbers, as in over = [0, 1, 2]"
                if self.key == "modulator" or not pattern[:1].isdigit():
                    hint = nearest(pattern.replace("*", "0"), known)
                if not hint.startswith(("; the nearest", "; list")):
                    hint += "; if it is in tables of your own, name their folder as events"
                raise ValueError(
                    f"no events have a column {quoted(pattern)} for {self.place}{hint}"
                )
            picked += sorted(found, key=natural_order)
        names = list(dict.fromkeys(picked))
        _require_size(len(names), self.place)
        rows = list(zip(*(values for _, values in _numbers_in(names)), strict=True))
        if rows:
            names = [name for _, name in sorted(zip(rows, names, strict=True))]
        return self._replace(over=tuple(names))


def _require_size(count: int, place: str) -> None:
    if not 2 <= count <= MOST_MEMBERS:
        raise ValueError(f"over must give {place} from 2 to {MOST_MEMBERS:,} values; got {count:,}")


def require_grids_as_tables(keys: object, place: str) -> None:
    """Refuse the usual wrong ways to write a grid, and show the right one."""
    for key, value in keys.items() if isinstance(keys, dict) else ():
        if key == "over" or (key in GRID_KEYS and isinstance(value, list)):
            example = (
                'modulator = { over = "pe_*" }'
                if key == "modulator"
                else "delay = { over = [0, 1] }"
            )
            raise ValueError(f"to let {place} range over a grid, write as in {example}")


def grid_of(table: object, key: str, owner: str) -> Grid:
    """Read the table that a regressor has in place of a value."""
    place = Grid(key, (), "", owner).place
    keys = checked_table(table, _KEYS, place)
    if "over" not in keys:
        raise ValueError(f"{place} is a table, and so needs over, as in {{ over = [0, 1, 2] }}")
    entries = keys["over"] if isinstance(keys["over"], list) else [keys["over"]]
    if entries and all(isinstance(entry, str) for entry in entries):
        entries = list(map(composed, entries))
    elif key == "modulator" or not all(type(entry) in (int, float) for entry in entries):
        wanted = "columns" if key == "modulator" else "either seconds or columns"
        raise ValueError(f"over must list {wanted} for {place}; got {listed(entries)}")
    else:
        _require_size(len(entries), place)
        entries = sorted(entries)
    if len(set(entries)) < len(entries):
        raise ValueError(f"over repeats a value for {place}")
    name = keys.get("name", "")
    if not name.isprintable():
        raise ValueError(f"{quoted(name)} cannot name a parameter")
    return Grid(key, tuple(entries), name, owner)


class GridPoints(NamedTuple):
    """The members that some grids make. Each field has a value for each member."""

    entries: dict[Grid, list[str | float]]
    values: dict[str, list[float]]  # by parameter
    labels: list[str]


def _moving_together(grids: Iterable[Grid]) -> list[list[Grid]]:
    sets: dict[tuple[str, ...], list[Grid]] = {}
    holders: dict[str, Grid] = {}
    for grid in dict.fromkeys(grids):
        names = tuple(grid.values or [grid.label])
        for name in names:
            other = holders.setdefault(name, grid)
            if other.values != grid.values or len(other.over) != len(grid.over):
                raise ValueError(
                    f"{other.place} and {grid.place} share the parameter {quoted(name)}, but not "
                    'its values; to cross them, give each a name, as in { over = ..., name = "a" }'
                )
        sets.setdefault(names, []).append(grid)
    return list(sets.values())


def grid_points(grids: Iterable[Grid]) -> GridPoints:
    sets = _moving_together(grids)
    sizes = [len(first.over) for first, *_ in sets]
    if math.prod(sizes) > MOST_MEMBERS:
        raise ValueError(
            f"the grids of {listed(first.label for first, *_ in sets)} cross into "
            f"{math.prod(sizes):,} members; the limit is {MOST_MEMBERS:,}"
        )
    entries: dict[Grid, list[str | float]] = {}
    values: dict[str, list[float]] = {}
    points = list(itertools.product(*map(range, sizes)))
    for together, places in zip(sets, zip(*points, strict=True), strict=True):
        entries |= {grid: [grid.over[at] for at in places] for grid in together}
        values |= {name: [of[at] for at in places] for name, of in together[0].values.items()}
    labels = [", ".join(str(of[at]) for of in entries.values()) for at in range(len(points))]
    return GridPoints(entries, values, labels)
