"""Convolve events into the columns of conditions, modulators and named regressors, by nilearn."""

from collections.abc import Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..._notes import note
from .._names import matches
from .._sources.timing import Clock, same_time
from .._studyfile.models import Centre, Model
from .._studyfile.regressors import FIR, TRANSFORMS, Regressor, ResponseBasis
from .events import EARLIEST, Events
from .runs import TimedRun

_Run = TypeVar("_Run")
# nilearn's samples in a repetition time. An instant lasts one of them.
SAMPLES = 50
# A block from this long before the first scan has the response of one that began at any time.
_LONGEST_RESPONSE = 36.0
# Designs that differ only in their last bits, as on two machines, then count as the same.
_DECIMALS = 9


def _shares_of_bins(leads: Array, durations: Array, seconds: float, instant: float) -> Array:
    """How much of a bin each event fills, if it starts so long after the bin does."""
    leads = leads.round(6)  # an onset at a bin's edge is on the same side in any run
    overlaps = np.minimum(leads + durations, seconds) - np.maximum(leads, 0)
    starts_within = (leads >= 0) & (leads < seconds)
    return np.where(durations > instant, np.maximum(overlaps, 0), instant * starts_within) / seconds


class RunConvolver:
    """Models share the regressors that they have in common.

    An instant is as large as in a run whose repetition time is ``usual_tr``.
    """

    def __init__(self, events: Events, times: Array, clock: Clock, usual_tr: float) -> None:
        self._events, self._times, self._clock, self._usual_tr = events, times, clock, usual_tr
        self._present = sorted(set(events.kinds.tolist()) - {""})
        self._convolved = cache(self._convolve)

    def _members(self, model: Model) -> dict[str, tuple[str, ...]]:
        """The trial types of each of the model's conditions."""
        if model.conditions is None:
            return {kind: (kind,) for kind in self._present}
        return {
            name: tuple(kind for kind in self._present if matches(kind, patterns))
            for name, patterns in model.conditions.items()
        }

    def _modelled(self, model: Model) -> tuple[str, ...]:
        members = self._members(model).values()
        return tuple(sorted(set().union(*members)) if members else self._present)

    def _sizes(self, kinds: tuple[str, ...], modulator: str | None) -> Array:
        """Each event's, or NaN if it is not among these."""
        events = self._events
        sizes = np.where(events.usable & np.isin(events.kinds, kinds), 1.0, np.nan)
        if modulator is None:
            return sizes
        return sizes * (events.table.numbers(modulator) if events.table.has(modulator) else np.nan)

    def values(self, model: Model, modulator: str) -> Array:
        sizes = self._sizes(self._modelled(model), modulator)
        return sizes[~np.isnan(sizes)]

    def _at_usual_size(self, durations: Array, sizes: Array) -> tuple[Array, Array]:
        """An event shorter than a sample would have the area of one, which depends on the run."""
        if same_time(self._clock.tr, self._usual_tr):
            return durations, sizes
        sample, instant = self._clock.tr / SAMPLES, self._usual_tr / SAMPLES
        is_short = durations < max(sample, instant)
        gains = np.where(is_short, np.maximum(durations, instant) / sample, 1.0)
        return np.where(is_short, 0.0, durations), sizes * gains

    def _binned(self, onsets: Array, durations: Array, sizes: Array, basis: ResponseBasis) -> Array:
        """As nilearn's bins, which can only be as long as the run's scans."""
        seconds, instant = basis.bin_seconds or self._usual_tr, self._usual_tr / SAMPLES
        leads = onsets - self._times[:, None]
        columns = [
            _shares_of_bins(leads + delay * seconds, durations, seconds, instant) @ sizes
            for delay in range(basis.bins)
        ]
        return np.column_stack(columns)

    def _responses(
        self, onsets: Array, durations: Array, sizes: Array, basis: ResponseBasis
    ) -> Array:
        from nilearn.glm.first_level import compute_regressor

        times, grid, samples, reach = self._times, self._times, SAMPLES, EARLIEST
        if onsets.min() < times[0] + EARLIEST:
            reach = -_LONGEST_RESPONSE
            starts = np.maximum(onsets, times[0] + reach)
            onsets, durations = starts, durations - (starts - onsets)
        if self._clock.uneven is not None:  # nilearn needs even steps, so it gets fine ones
            samples, step = 2, 2 * self._clock.tr / SAMPLES
            grid = np.arange(times[0], times[-1] + 2 * step, step)
        events = np.array([onsets, *self._at_usual_size(durations, sizes)])
        delays = list(range(basis.bins))
        columns: Array = compute_regressor(events, basis.hrf, grid, "", samples, delays, reach)[0]
        if grid is not times:
            columns = np.column_stack([np.interp(times, grid, column) for column in columns.T])
        return columns

    def convolve(self, events: Events, sizes: Array, basis: ResponseBasis) -> dict[str, Array]:
        """The columns of the events that have a size, by what they add to a regressor's name."""
        picked = ~np.isnan(sizes)
        if not picked.any():
            return {}
        timing = events.onsets[picked], events.durations[picked], sizes[picked]
        seconds, clock = basis.bin_seconds or self._usual_tr, self._clock
        fits_scans = clock.uneven is None and same_time(seconds, clock.tr)
        build = self._binned if basis.hrf == FIR and not fits_scans else self._responses
        return dict(zip(basis.endings, build(*timing, basis).round(_DECIMALS).T, strict=True))

    def _convolve(
        self, kinds: tuple[str, ...], modulator: str | None, centre: float, basis: ResponseBasis
    ) -> dict[str, Array]:
        return self.convolve(self._events, self._sizes(kinds, modulator) - centre, basis)

    def design(self, model: Model, centres: dict[str, float]) -> dict[str, Array]:
        """Of its conditions and modulators. One that has no events in this run is left out."""
        members, basis = self._members(model), model.basis
        parts = {name: self._convolved(kinds, None, 0.0, basis) for name, kinds in members.items()}
        for column, centre in centres.items():
            name = f"{column}_modulator" if column in members else column
            parts[name] = self._convolved(self._modelled(model), column, centre, basis)
        return {name + more: parts[name][more] for name in parts for more in parts[name]}


def _centre_of(runs: list[Array]) -> float | None:
    """The mean of all runs' values; None if nothing could be learnt from them.

    Where all runs but one have a single value, it is that value. About any other centre, the
    modulator would repeat its condition in those runs, and they could not predict the last.
    """
    pooled = np.concatenate(runs)
    rests = (np.concatenate([pooled[:0], *runs[:at], *runs[at + 1 :]]) for at in range(len(runs)))
    constants = {float(rest[0]) for rest in rests if len(np.unique(rest)) == 1}
    if len(np.unique(pooled)) < 2 or len(constants) > 1:
        return None
    return constants.pop() if constants else float(pooled.mean())


def _sharing_centres(runs: Sequence[_Run], centre: Centre) -> list[Sequence[_Run]]:
    """Runs share their weights, so by default they share each modulator's centre."""
    return [runs] if centre == "subject" else [[run] for run in runs]


def condition_columns(
    model: Model, runs: Sequence[RunConvolver], centre: Centre
) -> list[dict[str, Array]]:
    designs = []
    for sharing in _sharing_centres(runs, centre):
        found = {
            column: _centre_of([run.values(model, column) for run in sharing])
            for column in model.modulators
        }
        centres = {column: value for column, value in found.items() if value is not None}
        designs += [run.design(model, centres) for run in sharing]
    return designs


class NamedRegressors:
    """Models share the regressors that they have in common."""

    def __init__(
        self, runs: list[TimedRun], convolvers: list[RunConvolver], centre: Centre
    ) -> None:
        self._runs, self._convolvers, self._centre = runs, convolvers, centre
        self._convolved = cache(self._convolve)

    def _values(self, run: TimedRun, regressor: Regressor) -> Array:
        """Each event's, or NaN if it has no part."""
        events, column = run.placed[regressor.placement], regressor.modulator
        sizes = np.where(events.usable, 1.0, np.nan)
        if column is None:
            return sizes
        if column in run.unlisted and (count := (run.unlisted[column] & events.usable).sum()):
            note(
                f"{run.files.name}: {count} of the {events.usable.sum()} events that "
                f"{quoted(column)} modulates have no row in its table, and so no value"
            )
        return sizes * (events.table.numbers(column) if events.table.has(column) else np.nan)

    def _modulations(self, runs: Sequence[TimedRun], regressor: Regressor) -> list[Array]:
        """These runs share the transforms and the centre."""
        each = [self._values(run, regressor) for run in runs]
        pooled, bounds = np.concatenate(each), np.cumsum(list(map(len, each)))
        known = np.flatnonzero(~np.isnan(pooled))
        for name in regressor.transform if len(known) else ():
            with np.errstate(all="ignore"):
                transformed = TRANSFORMS[name](pooled[known])
            for at in known[~np.isfinite(transformed)][:1]:
                number = int(bounds.searchsorted(at, "right"))
                onset = runs[number].events.onsets[at - bounds[number]]
                raise ValueError(
                    f"{runs[number].files.name}: the event at {onset:g} s has no {name} of "
                    f"{quoted(regressor.modulator)}, whose value there is {pooled[at]:g}"
                )
            pooled[known] = transformed
        each = np.split(pooled, bounds[:-1])
        if not regressor.is_centred:
            return each
        centre = _centre_of([values[~np.isnan(values)] for values in each])
        return [values - (np.nan if centre is None else centre) for values in each]

    def _convolve(self, regressor: Regressor) -> list[dict[str, Array]]:
        if regressor.modulator is None:
            sizes = [self._values(run, regressor) for run in self._runs]
        else:
            sharers = _sharing_centres(self._runs, self._centre)
            sizes = [values for runs in sharers for values in self._modulations(runs, regressor)]
        return [
            convolver.convolve(run.placed[regressor.placement], values, regressor.basis)
            for run, convolver, values in zip(self._runs, self._convolvers, sizes, strict=True)
        ]

    def columns(self, model: Model) -> list[dict[str, Array]]:
        """For each run. A regressor that has no events in one is left out there."""
        runs: list[dict[str, Array]] = [{} for _ in self._runs]
        for name, regressor in model.regressors.items():
            for columns, responses in zip(runs, self._convolved(regressor), strict=True):
                for ending, values in responses.items():
                    if columns.setdefault(name + ending, values) is not values:
                        raise ValueError(f"two regressors give the column {quoted(name + ending)}")
        return runs
