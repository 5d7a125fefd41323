"""From a subject's events to each model's designs, by nilearn."""

from collections.abc import Collection, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from .._readers.regressors import matches
from .._readers.timing import Clock, same_time
from .bases import FIR, Basis, shares_of_bins
from .config import Centre
from .events import EARLIEST, Events
from .models import Model

_Run = TypeVar("_Run")
# nilearn's samples in a repetition time. An instant lasts one of them.
SAMPLES = 50
# A block from this long before the first scan has the response of one that began at any time.
_LONGEST_RESPONSE = 36.0
# Designs that differ only in their last bits, as on two machines, then count as the same.
_DECIMALS = 9


def regressor_columns(model: Model, kinds: Collection[str]) -> dict[str, list[str]]:
    """The names of the columns of each of a model's conditions, modulators and named regressors."""
    names = sorted(kinds) if model.conditions is None else list(model.conditions)
    names += [f"{name}_modulator" if name in names else name for name in model.modulators]
    bases = dict.fromkeys(names, model.basis)
    bases |= {name: regressor.basis for name, regressor in model.regressors.items()}
    return {name: [name + ending for ending in basis.endings] for name, basis in bases.items()}


def require_regressors(name: str, model: Model, present: set[str], notes: list[str]) -> None:
    """A model without some of its regressors is another model."""
    lacking = [
        regressor
        for regressor, (first, *_) in regressor_columns(model, ()).items()
        if not {first, first.replace(regressor, f"{regressor}_modulator", 1)} & present
    ]
    cause = f"no run has events for {listed(lacking)} of model {quoted(name)}, or values that vary"
    cause += " within it"
    if lacking and not present:
        raise ValueError(f"{cause}, which leaves it empty; mend the events, or exclude the subject")
    if lacking:
        notes.append(f"{cause}, so this subject's model lacks them")


class RunDesigns:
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

    def _binned(self, onsets: Array, durations: Array, sizes: Array, basis: Basis) -> Array:
        """As nilearn's bins, which can only be as long as the run's scans."""
        seconds, instant = basis.bin_seconds or self._usual_tr, self._usual_tr / SAMPLES
        leads = onsets - self._times[:, None]
        columns = [
            shares_of_bins(leads + delay * seconds, durations, seconds, instant) @ sizes
            for delay in range(basis.bins)
        ]
        return np.column_stack(columns)

    def _responses(self, onsets: Array, durations: Array, sizes: Array, basis: Basis) -> Array:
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

    def convolve(self, events: Events, sizes: Array, basis: Basis) -> dict[str, Array]:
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
        self, kinds: tuple[str, ...], modulator: str | None, centre: float, basis: Basis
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


def centre_of(runs: list[Array]) -> float | None:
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


def sharing_centres(runs: Sequence[_Run], centre: Centre) -> list[Sequence[_Run]]:
    """Runs share their weights, so by default they share each modulator's centre."""
    return [runs] if centre == "subject" else [[run] for run in runs]


def designs_of(model: Model, runs: Sequence[RunDesigns], centre: Centre) -> list[dict[str, Array]]:
    designs = []
    for sharing in sharing_centres(runs, centre):
        found = {
            column: centre_of([run.values(model, column) for run in sharing])
            for column in model.modulators
        }
        centres = {column: value for column, value in found.items() if value is not None}
        designs += [run.design(model, centres) for run in sharing]
    return designs
