"""The named regressors of a study file."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..._arrays.messages import listed, nearest, quoted
from .._outputs.records import Record
from .._readers.records import composed
from .._settings import NUMBER, TEXTS, Kinds
from .bases import BASIS_KEYS, Basis, basis_of, require_use_of_bins
from .filters import Filter, filter_of
from .keys import checked_table, texts
from .transforms import TRANSFORMS

REGRESSOR_KEYS: dict[str, Kinds] = {
    "like": (str,),
    "trial_type": (*TEXTS, int),
    "where": (dict,),
    **dict.fromkeys(["onset", "delay", "duration"], (str, *NUMBER)),
    "modulator": (str,),
    "transform": TEXTS,
    "centre": (bool,),
    **BASIS_KEYS,
}
_MOST_REGRESSORS = 256


class Placement(NamedTuple):
    """Which events, and when. A time is a column's name, or seconds."""

    trial_type: tuple[str, ...]
    where: tuple[Filter, ...]
    onset: str | float
    delay: str | float
    duration: str | float

    @property
    def start_columns(self) -> list[str]:
        """Those that move the events from their rows' own onsets."""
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
    basis: Basis


def _placement(keys: Record, place: str) -> Placement:
    for key in "onset", "delay", "duration":
        if isinstance(keys.get(key), float) and not math.isfinite(keys[key]):
            raise ValueError(f"the {key} of {place} must be a column or a finite number")
    duration = keys.get("duration", "duration")
    if not isinstance(duration, str) and duration < 0:
        raise ValueError(f"the duration of {place} is negative")
    where = keys.get("where", {})
    placement = Placement(
        trial_type=tuple(map(composed, texts(keys.get("trial_type", "*"), "trial_type"))),
        where=tuple(filter_of(column, where[column]) for column in sorted(where)),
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


def _regressor(keys: Record, basis: Basis, place: str) -> Regressor:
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
    )


def _overridden(defaults: Record, keys: Record) -> Record:
    """In ``where``, a column is replaced on its own."""
    return defaults | keys | {"where": defaults.get("where", {}) | keys.get("where", {})}


class Regressors:
    """The table ``[regressors]``. Making it checks each entry."""

    def __init__(self, table: Record) -> None:
        if len(table) > _MOST_REGRESSORS:
            raise ValueError(f"[regressors] has {len(table):,}; the limit is {_MOST_REGRESSORS}")
        self._tables = {
            name: checked_table(keys, REGRESSOR_KEYS, f"[regressors.{name}]")
            for name, keys in table.items()
        }
        for name, keys in self._tables.items():
            if not name.strip() or not name.isprintable():
                raise ValueError(f"{quoted(name)} cannot name a regressor")
            require_use_of_bins(keys, [self.resolved(name, Basis(), {}).basis], quoted(name))

    def require_known(self, name: str, place: str) -> None:
        if name not in self._tables:
            hint = nearest(name, self._tables)
            raise ValueError(f"{place} names {quoted(name)}, which is not in [regressors]{hint}")

    def resolved(self, name: str, basis: Basis, changes: Mapping[str, Record]) -> Regressor:
        """As a model has it, whose ``changes`` also reach the regressors that are like those."""
        keys, chain = Record(), [name]
        while True:
            stated = _overridden(self._tables[chain[-1]], changes.get(chain[-1], {}))
            keys = _overridden(stated, keys)
            if "like" not in stated:
                return _regressor(keys, basis, f"the regressor {quoted(name)}")
            self.require_known(stated["like"], f"the regressor {quoted(chain[-1])}")
            if stated["like"] in chain:
                raise ValueError(f"the regressors {listed(chain)} are like each other in a circle")
            chain.append(stated["like"])
