"""The table ``[regressors]``: which events each regressor takes, when, and by what response."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, nearest, quoted
from .._names import composed
from .._settings import NUMBER, TEXTS, KeyTypes
from .grids import GRID_KEYS, Grid, GridPoints, grid_of, grid_points, require_grids_as_tables
from .keys import Toml, checked_table, texts

BASIS_KEYS: dict[str, KeyTypes] = {"hrf": (str,), "bins": (int,), "bin_seconds": NUMBER}
REGRESSOR_KEYS: dict[str, KeyTypes] = {
    "like": (str,),
    "trial_type": (*TEXTS, int),
    "where": (dict,),
    **dict.fromkeys(["onset", "delay", "duration"], (str, *NUMBER, dict)),
    "modulator": (str, dict),
    "transform": TEXTS,
    "centre": (bool,),
    **BASIS_KEYS,
}
_FILTER_KEYS: dict[str, KeyTypes] = {
    "above": NUMBER,
    "below": NUMBER,
    "not": (*TEXTS, bool, *NUMBER),
}
_MOST_REGRESSORS = 256

FIR = "fir"
_HRFS = [
    shape + derivatives
    for shape in ("spm", "glover")
    for derivatives in ("", " + derivative", " + derivative + dispersion")
]
_MOST_BINS = 64
_NARROWEST_BIN, _WIDEST_BIN = 0.1, 30

# The ways in which a cell of the events may spell one value of the study file.
_Spellings: TypeAlias = tuple[str, ...]
_BOOLEANS = {True: ("true", "True", "TRUE", "1"), False: ("false", "False", "FALSE", "0")}


class ResponseBasis(NamedTuple):
    """The shape of the response to an event: an HRF with any derivatives, or FIR bins."""

    hrf: str = "spm"
    bins: int = 0
    bin_seconds: float | None = None  # by default the study's usual repetition time

    @property
    def endings(self) -> list[str]:
        """What each of its columns adds to a regressor's name."""
        if self.hrf == FIR:
            return [f"_delay_{delay}" for delay in range(self.bins)]
        return ["", "_derivative", "_dispersion"][: 1 + self.hrf.count("+")]


def basis_of(table: Toml, place: str) -> ResponseBasis:
    """Read a table's ``hrf``. Bins beside an HRF are ignored, as another factor may set them."""
    hrf = " + ".join(part.strip() for part in table.get("hrf", "spm").lower().split("+"))
    if hrf in _HRFS:
        return ResponseBasis(hrf)
    if hrf != FIR:
        raise ValueError(f"{place} has the unknown hrf {quoted(hrf)}{nearest(hrf, [*_HRFS, FIR])}")
    bins = table.get("bins", 0)
    seconds = table.get("bin_seconds")
    if not 1 <= bins <= _MOST_BINS:
        raise ValueError(f'{place} has hrf = "fir", and so needs bins, from 1 to {_MOST_BINS}')
    if seconds is not None and not _NARROWEST_BIN <= seconds <= _WIDEST_BIN:
        raise ValueError(
            f"bin_seconds must be from {_NARROWEST_BIN} to {_WIDEST_BIN}; got {seconds} in {place}"
        )
    return ResponseBasis(FIR, bins, seconds)


def require_use_of_bins(table: Toml, bases: list[ResponseBasis], place: str) -> None:
    """Refuse a table that sets bins, if none of the ``bases`` that it helps to define is FIR."""
    if table.keys() & {"bins", "bin_seconds"} and not any(basis.hrf == FIR for basis in bases):
        raise ValueError(f'{place} has bins, which need hrf = "fir"')


def _rank(values: Array) -> Array:
    """Rank the values from 1. Ties share the mean of their ranks."""
    from scipy.stats import rankdata  # slow to import, and reading a study file needs none of it

    return rankdata(values)


def _centre(values: Array) -> Array:
    return values - values.mean()


def _zscore(values: Array) -> Array:
    return _centre(values) / values.std() if np.ptp(values) else np.zeros_like(values)


TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "square": np.square,
    "sqrt": np.sqrt,
    "log": np.log,
    "rank": _rank,
    "sign": np.sign,
    "positive": lambda values: np.maximum(values, 0),
    "negative": lambda values: np.minimum(values, 0),
    "centre": _centre,
    "zscore": _zscore,
}


class EventFilter(NamedTuple):
    """One entry of a regressor's ``where``, which picks events by the cells of a column."""

    column: str
    among: tuple[_Spellings, ...] = (("*",),)  # a cell must be one of these values
    besides: tuple[_Spellings, ...] = ()  # and none of these
    above: float | None = None
    below: float | None = None


def _spellings(given: object, place: str) -> tuple[_Spellings, ...]:
    """Return the spellings of a filter's value, or of each in a list of values."""
    spellings: list[_Spellings] = []
    for value in given if isinstance(given, list) and given else [given]:
        if isinstance(value, bool):
            spellings.append(_BOOLEANS[value])
        elif isinstance(value, float):
            spellings.append((str(value).removesuffix(".0"),))
        elif isinstance(value, str | int):
            spellings.append((composed(str(value)),))
        else:
            raise ValueError(f"{place} must be a value or a list of them; got {quoted(value)}")
    return tuple(spellings)


def _filter(column: str, given: object) -> EventFilter:
    place = f"where.{column}"
    if not isinstance(given, dict):
        return EventFilter(column, among=_spellings(given, place))
    keys = checked_table(given, _FILTER_KEYS, place)
    besides = _spellings(keys["not"], place) if "not" in keys else ()
    return EventFilter(column, besides=besides, above=keys.get("above"), below=keys.get("below"))


class Placement(NamedTuple):
    """Which events a regressor takes, and when. Each time is a column's name, or seconds."""

    trial_type: tuple[str, ...]
    where: tuple[EventFilter, ...]
    onset: str | float
    delay: str | float
    duration: str | float

    @property
    def start_columns(self) -> list[str]:
        """The columns that move the events from their rows' own onsets."""
        times = self.onset, self.delay
        return [time for time in times if isinstance(time, str) and time != "onset"]

    @property
    def time_columns(self) -> list[str]:
        return [time for time in (self.onset, self.delay, self.duration) if isinstance(time, str)]


class Regressor(NamedTuple):
    placement: Placement
    modulator: str | None
    transform: tuple[str, ...]
    is_centred: bool
    basis: ResponseBasis
    grids: tuple[Grid, ...] = ()  # whose keys it has at their first entries

    @property
    def scale(self) -> str:
        """What its weight is for one unit of, as in ``log(gain)``; empty for plain events."""
        if self.grids:
            return "the members' mean"
        text = self.modulator or ""
        for name in self.transform:
            text = f"{name}({text})"
        return text

    def versions(self, points: GridPoints) -> list["Regressor"]:
        """Return it as each member of a family has it."""
        versions = []
        for member in range(len(points.labels)):
            keys: Toml = {grid.key: points.entries[grid][member] for grid in self.grids}
            modulator = keys.pop("modulator", self.modulator)
            placement = self.placement._replace(**keys)
            versions.append(self._replace(placement=placement, modulator=modulator, grids=()))
        return versions

    @property
    def all_versions(self) -> list["Regressor"]:
        return self.versions(grid_points(self.grids)) if self.grids else [self]


def _placement(keys: Toml, place: str) -> Placement:
    for key in "onset", "delay", "duration":
        if isinstance(keys.get(key), float) and not math.isfinite(keys[key]):
            raise ValueError(f"the {key} of {place} must be a column or a finite number")
    duration = keys.get("duration", "duration")
    if not isinstance(duration, str) and duration < 0:
        raise ValueError(f"the duration of {place} is negative")
    where = keys.get("where", {})
    placement = Placement(
        trial_type=tuple(map(composed, texts(keys.get("trial_type", "*"), "trial_type"))),
        where=tuple(_filter(column, where[column]) for column in sorted(where)),
        onset=keys.get("onset", "onset"),
        delay=keys.get("delay", 0),
        duration=duration,
    )
    if not placement.trial_type:
        raise ValueError(f"the trial_type of {place} is empty, so it has no events")
    if not isinstance(placement.onset, str) and (placement.time_columns or keys.get("modulator")):
        raise ValueError(
            f"{place} has a number as its onset, and so one event in each run, which needs a "
            "number as its duration and takes no modulator. To move each event, give a delay"
        )
    return placement


def _regressor(keys: Toml, basis: ResponseBasis, place: str) -> Regressor:
    """Check a regressor's keys. Without an ``hrf`` of its own, it has its model's ``basis``."""
    grids = tuple(keys[key] for key in GRID_KEYS if isinstance(keys.get(key), Grid))
    keys = keys | {grid.key: grid.over[0] for grid in grids}
    for grid in grids:
        for entry in grid.over:
            _placement(keys | {grid.key: entry}, place)
    transform = tuple(texts(keys.get("transform", []), "transform"))
    for name in transform:
        if name not in TRANSFORMS:
            raise ValueError(
                f"{place} has the unknown transform {quoted(name)}; there are "
                f"{listed(TRANSFORMS, len(TRANSFORMS))}, and formulas are never evaluated"
            )
    if transform and not keys.get("modulator"):
        raise ValueError(f"{place} has a transform, but no modulator")
    return Regressor(
        placement=_placement(keys, place),
        modulator=keys.get("modulator") or None,
        transform=transform,
        is_centred=keys.get("centre", True),
        basis=basis_of(keys, place) if "hrf" in keys else basis,
        grids=grids,
    )


def _overridden(defaults: Toml, keys: Toml) -> Toml:
    """Return the defaults with these keys in their place. ``where`` is merged column by column."""
    return defaults | keys | {"where": defaults.get("where", {}) | keys.get("where", {})}


class RegressorDefinitions:
    """The checked table ``[regressors]``, from which each model takes its own versions."""

    def __init__(self, table: Toml) -> None:
        if len(table) > _MOST_REGRESSORS:
            raise ValueError(f"[regressors] has {len(table):,}; the limit is {_MOST_REGRESSORS}")
        for name, keys in table.items():
            require_grids_as_tables(keys, f"[regressors.{name}]")
        self._tables = {
            name: checked_table(keys, REGRESSOR_KEYS, f"[regressors.{name}]")
            for name, keys in table.items()
        }
        for name, keys in self._tables.items():
            if not name.strip() or not name.isprintable():
                raise ValueError(f"{quoted(name)} cannot name a regressor")
            regressor = self.resolved(name, ResponseBasis(), {})
            require_use_of_bins(keys, [regressor.basis], quoted(name))

    def require_known(self, name: str, place: str) -> None:
        if name not in self._tables:
            hint = nearest(name, self._tables)
            raise ValueError(f"{place} names {quoted(name)}, which is not in [regressors]{hint}")

    def resolved(self, name: str, basis: ResponseBasis, changes: Mapping[str, Toml]) -> Regressor:
        """Return a regressor as one model has it, with that model's ``basis`` and ``changes``.

        It inherits keys along its chain of ``like``, and with them any changes to those regressors.
        """
        keys: Toml = {}
        chain = [name]
        while True:
            stated = _overridden(self._tables[chain[-1]], changes.get(chain[-1], {}))
            for key in GRID_KEYS:
                if isinstance(stated.get(key), dict):
                    stated[key] = grid_of(stated[key], key, chain[-1])
            keys = _overridden(stated, keys)
            if "like" not in stated:
                return _regressor(keys, basis, f"the regressor {quoted(name)}")
            self.require_known(stated["like"], f"the regressor {quoted(chain[-1])}")
            if stated["like"] in chain:
                raise ValueError(f"the regressors {listed(chain)} are like each other in a circle")
            chain.append(stated["like"])
