"""From a run's events to each model's design, by nilearn."""

import re
from collections.abc import Collection
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ..._arrays.messages import listed, nearest, quoted
from .._readers.records import Records, read_records
from .._readers.regressors import matches
from .config import Config, Model
from .timing import Timing

# nilearn ignores what comes more than this long before the first scan.
_EARLIEST = -24.0
# Designs that differ only in their last bits, as on two machines, then count as the same.
_DECIMALS = 9


def read_events(path: Path) -> Records:
    return read_records(path, ["onset", "duration"], [])


def trial_types(events: Records, config: Config) -> list[str]:
    """Without the optional column, all events are of one type."""
    if config.trial_type == "trial_type" and "trial_type" not in events.cells:
        return ["event"] * len(events.lines)
    # pandas writes 1 as 1.0 once a column has a missing cell.
    return [re.sub(r"^(-?\d+)\.0*$", r"\1", cell) for cell in events.column(config.trial_type)]


def _regressors(model: Model, kinds: Collection[str]) -> list[str]:
    """The names of a model's conditions and then its modulators, without derivatives."""
    names = sorted(kinds) if model.conditions is None else list(model.conditions)
    return names + [f"{name}_modulator" if name in names else name for name in model.modulators]


def _require_known_averages(kinds: set[str], config: Config) -> None:
    known = [
        name + more
        for model in config.models.values()
        for name in _regressors(model, kinds)
        for more in ("", "_derivative", "_dispersion")[: 1 + model.hrf.count("+")]
    ]
    for name in config.first_level.average or ():
        if name not in known:
            hint = nearest(name, known)
            raise ValueError(f"no model has the regressor {quoted(name)} to average{hint}")


def require_regressors(name: str, model: Model, runs: list[pd.DataFrame], notes: list[str]) -> None:
    """A model without some of its regressors is another model."""
    present = {column for run in runs for column in run.columns}
    wanted = _regressors(model, ())
    lacking = [column for column in wanted if not {column, f"{column}_modulator"} & present]
    cause = f"no run has events for {listed(lacking)} of model {quoted(name)}, or values that vary"
    if lacking and not present:
        raise ValueError(f"{cause}, which leaves it empty; mend the events, or exclude the subject")
    if lacking:
        notes.append(f"{cause}, so this subject's model lacks them")


def require_known_names(tables: list[Records], config: Config) -> None:
    """A name that no run of the study has is mistyped."""
    columns = {name for table in tables for name in table.cells}
    wanted = [name for model in config.models.values() for name in model.modulators]
    needs_types = any(model.conditions is None for model in config.models.values())
    if needs_types or config.trial_type != "trial_type":
        wanted.append(config.trial_type)
    if absent := [name for name in wanted if name not in columns]:
        hint = nearest(absent[0], columns)
        if absent[0] == "trial_type":
            hint = "; name the conditions' column as trial_type"
        raise ValueError(f"no events file has the column {quoted(absent[0])}{hint}")
    typed = [table for table in tables if config.trial_type in (*table.cells, "trial_type")]
    together = [set(trial_types(table, config)) for table in typed]
    kinds = set[str]().union(*together) - {""}
    spellings: dict[str, str] = {}
    for table in typed:
        for kind in dict.fromkeys(trial_types(table, config)):
            other = spellings.setdefault(kind.casefold(), kind)
            if other != kind and not any({kind, other} <= in_run for in_run in together):
                raise ValueError(
                    f"{table.path} has the trial type {quoted(kind)}, but other runs have "
                    f"{quoted(other)}; spell them alike"
                )
    for name, model in config.models.items():
        for pattern in chain(*(model.conditions or {}).values()):
            if not any(matches(kind, [pattern]) for kind in kinds):
                raise ValueError(
                    f"no event has the trial type {quoted(pattern)} of [models.{name}]"
                    + nearest(pattern, kinds)
                )
    _require_known_averages(kinds, config)


class RunDesigns:
    """Models share the regressors that they have in common."""

    def __init__(
        self, path: Path, timing: Timing, scans: int, config: Config, notes: list[str]
    ) -> None:
        self._events, self._times = read_events(path), timing.start + timing.tr * np.arange(scans)
        self._onsets, durations = self._events.numbers("onset"), self._events.numbers("duration")
        self._kinds, self._notes = np.array(trial_types(self._events, config), str), notes
        if "trial_type" not in self._events.cells and config.trial_type == "trial_type":
            notes.append("events without a trial_type column were all read as 'event'")
        late, early = self._onsets > self._times[-1], self._onsets < self._times[0] + _EARLIEST
        if not len(self._onsets):
            raise ValueError(f"{path} lists no events; exclude that run, if that is right")
        if late.mean() > 0.5 or (durations < 0).any():
            raise ValueError(
                f"{path} has negative durations, or most of its events start after the run's end "
                f"at {self._times[-1]:g} s; are its times in seconds?"
            )
        undefined = np.isnan(self._onsets) | (self._kinds == "")
        self._usable, self._durations = ~(undefined | late | early), np.nan_to_num(durations)
        for flags, fate in (
            (undefined, "have no onset or trial type, and were left out"),
            (late | early, "lie outside the run, and were left out"),
            (np.isnan(durations) & self._usable, "have no duration, and were taken as instants"),
        ):
            if flags.any():
                notes.append(f"{path.name}: {flags.sum()} events {fate}")
        self._convolved = cache(self._convolve)

    def _convolve(
        self, kinds: tuple[str, ...], modulator: str | None, hrf: str
    ) -> dict[str, Array]:
        """The regressor and its derivatives, by what they add to its name."""
        from nilearn.glm.first_level import compute_regressor

        picked, sizes = self._usable & np.isin(self._kinds, kinds), np.ones(len(self._kinds))
        if modulator:
            sizes = self._events.numbers(modulator)
            picked &= ~np.isnan(sizes)
            if len(np.unique(sizes[picked])) < 2:
                return {}
            sizes -= sizes[picked].mean()
        if not picked.any():
            return {}
        events = self._onsets[picked], self._durations[picked], sizes[picked]
        columns, names = compute_regressor(np.array(events), hrf, self._times, con_id="")
        return dict(zip(names, columns.T.round(_DECIMALS), strict=True))

    def design(self, model: Model) -> pd.DataFrame:
        """A regressor that has no events in this run is left out."""
        present = sorted(set(self._kinds.tolist()) - {""})
        members: dict[str, tuple[str, ...]] = {kind: (kind,) for kind in present}
        if model.conditions is not None:
            members = {
                name: tuple(kind for kind in present if matches(kind, patterns))
                for name, patterns in model.conditions.items()
            }
        modelled = tuple(sorted(set().union(*members.values())) if members else present)
        parts = {name: self._convolved(kinds, None, model.hrf) for name, kinds in members.items()}
        for column in model.modulators:
            name = f"{column}_modulator" if column in members else column
            parts[name] = self._convolved(modelled, column, model.hrf)
        columns = {name + more: parts[name][more] for name in parts for more in parts[name]}
        return pd.DataFrame(columns, self._times)
