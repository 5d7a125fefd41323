"""Convolve events into the columns of conditions, modulators and named regressors, by nilearn.

Each event has an amplitude: 1, or a modulator's value. NaN marks an event that takes no part.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..._notes import muted, note
from .._names import matches
from .._sources.tables import FamilyTable, whole_table
from .._sources.timing import Clock, same_time
from .._studyfile.grids import grid_points
from .._studyfile.models import Centre, Model
from .._studyfile.regressors import FIR, TRANSFORMS, Regressor, ResponseBasis
from .events import EARLIEST, Events
from .runs import TimedRun

_Run = TypeVar("_Run")
# Columns of a design by name, each with a value for every scan of a run.
NamedColumns: TypeAlias = dict[str, Array]
# nilearn's samples in a repetition time. An instant, or event without a duration, lasts one.
SAMPLES = 50
# A block from this long before the first scan has the response of one that began at any time.
_LONGEST_RESPONSE = 36.0
# Designs that differ only in their last bits, as on two machines, then count as the same.
_DECIMALS = 9


def _amplitudes(events: Events, picked: Array, modulator: str | None) -> Array:
    amplitudes = np.where(picked, 1.0, np.nan)
    if modulator is None:
        return amplitudes
    return amplitudes * (events.table.numbers(modulator) if events.table.has(modulator) else np.nan)


def _centre_groups(runs: Sequence[_Run], centre: Centre) -> list[Sequence[_Run]]:
    """Group the runs that share each modulator's centre: all of them, or each by itself."""
    return [runs] if centre == "subject" else [[run] for run in runs]


def _centre_of(amplitudes: list[Array]) -> float | None:
    """Return the mean of a modulator over these runs, or None if nothing could be learnt from it.

    Where all runs but one have a single value, the centre is that value. About any other, the
    modulator would repeat its condition in those runs, and they could not predict the last.
    """
    runs = [values[~np.isnan(values)] for values in amplitudes]
    pooled = np.concatenate(runs)
    constants = set()
    for held_out in range(len(runs)):
        others = np.concatenate([np.zeros(0), *runs[:held_out], *runs[held_out + 1 :]])
        if len(np.unique(others)) == 1:
            constants.add(float(others[0]))
    if len(np.unique(pooled)) < 2 or len(constants) > 1:
        return None
    return constants.pop() if constants else float(pooled.mean())


def _named_columns(responses: Iterable[tuple[str, NamedColumns]]) -> NamedColumns:
    """Name each column by its regressor and its ending, such as ``face_derivative``."""
    columns: NamedColumns = {}
    for name, response in responses:
        for ending, values in response.items():
            if name + ending in columns:
                raise ValueError(f"two regressors give the column {quoted(name + ending)}")
            columns[name + ending] = values
    return columns


class RunConvolver:
    """Convolves one run's events. What several models have in common is convolved once.

    An instant gets the response that it would have in a run whose repetition time is ``usual_tr``.
    """

    def __init__(self, events: Events, times: Array, clock: Clock, usual_tr: float) -> None:
        self._events = events
        self._times = times
        self._clock = clock
        self._usual_tr = usual_tr
        self._trial_types = sorted(set(events.trial_types.tolist()) - {""})
        self._convolved = cache(self._convolve_trial_types)

    def _fir_columns(
        self, onsets: Array, durations: Array, amplitudes: Array, basis: ResponseBasis
    ) -> Array:
        """Build FIR bins as nilearn does, but of any length: its own last exactly one scan."""
        width = basis.bin_seconds or self._usual_tr
        instant = self._usual_tr / SAMPLES
        columns = []
        for delay in range(basis.bins):
            # The seconds from the start of each scan's bin to each event. Rounding puts an onset
            # at a bin's edge on the same side in any run.
            starts = (onsets - self._times[:, None] + delay * width).round(6)
            overlaps = np.minimum(starts + durations, width) - np.maximum(starts, 0)
            is_within = (starts >= 0) & (starts < width)
            seconds = np.where(durations > instant, np.maximum(overlaps, 0), instant * is_within)
            columns.append((seconds / width) @ amplitudes)
        return np.column_stack(columns)

    def _nilearn_columns(
        self, onsets: Array, durations: Array, amplitudes: Array, basis: ResponseBasis
    ) -> Array:
        from nilearn.glm.first_level import compute_regressor

        times = self._times
        min_onset = EARLIEST
        if onsets.min() < times[0] + EARLIEST:  # nilearn would drop a block that lasts into the run
            min_onset = -_LONGEST_RESPONSE
            starts = np.maximum(onsets, times[0] + min_onset)
            durations = durations - (starts - onsets)
            onsets = starts
        if not same_time(self._clock.tr, self._usual_tr):
            # An event shorter than a sample would have the area of one, which depends on the run.
            sample = self._clock.tr / SAMPLES
            instant = self._usual_tr / SAMPLES
            is_short = durations < max(sample, instant)
            gains = np.where(is_short, np.maximum(durations, instant) / sample, 1.0)
            amplitudes = amplitudes * gains
            durations = np.where(is_short, 0.0, durations)
        events = np.array([onsets, durations, amplitudes])
        delays = list(range(basis.bins))
        if self._clock.uneven is None:
            return compute_regressor(events, basis.hrf, times, "", SAMPLES, delays, min_onset)[0]
        # nilearn needs even steps, so it gets fine ones, from which the scans are interpolated.
        step = 2 * self._clock.tr / SAMPLES
        grid = np.arange(times[0], times[-1] + 2 * step, step)
        columns = compute_regressor(events, basis.hrf, grid, "", 2, delays, min_onset)[0]
        return np.column_stack([np.interp(times, grid, column) for column in columns.T])

    def convolve(self, events: Events, amplitudes: Array, basis: ResponseBasis) -> NamedColumns:
        """Return one regressor's columns by the endings of their names; none without events."""
        picked = ~np.isnan(amplitudes)
        if not picked.any():
            return {}
        width = basis.bin_seconds or self._usual_tr
        bins_are_scans = self._clock.uneven is None and same_time(width, self._clock.tr)
        build = self._nilearn_columns if basis.hrf != FIR or bins_are_scans else self._fir_columns
        columns = build(events.onsets[picked], events.durations[picked], amplitudes[picked], basis)
        return dict(zip(basis.endings, columns.round(_DECIMALS).T, strict=True))

    def _conditions(self, model: Model) -> dict[str, tuple[str, ...]]:
        """The trial types of each of the model's conditions, among those that this run has."""
        if model.conditions is None:
            return {trial_type: (trial_type,) for trial_type in self._trial_types}
        return {
            name: tuple(label for label in self._trial_types if matches(label, patterns))
            for name, patterns in model.conditions.items()
        }

    def modulated_types(self, model: Model) -> tuple[str, ...]:
        """The trial types that a model's modulators apply to: its conditions', or else all."""
        conditions = self._conditions(model).values()
        return tuple(sorted(set().union(*conditions)) if conditions else self._trial_types)

    def amplitudes(self, trial_types: tuple[str, ...], modulator: str | None) -> Array:
        picked = self._events.usable & np.isin(self._events.trial_types, trial_types)
        return _amplitudes(self._events, picked, modulator)

    def _convolve_trial_types(
        self, types: tuple[str, ...], modulator: str | None, centre: float, basis: ResponseBasis
    ) -> NamedColumns:
        return self.convolve(self._events, self.amplitudes(types, modulator) - centre, basis)

    def columns(self, model: Model, centres: dict[str, float]) -> NamedColumns:
        """The columns of a model's conditions, and of those modulators that have a centre."""
        conditions = self._conditions(model)
        responses = [
            (name, self._convolved(trial_types, None, 0.0, model.basis))
            for name, trial_types in conditions.items()
        ]
        for modulator, centre in centres.items():
            name = f"{modulator}_modulator" if modulator in conditions else modulator
            trial_types = self.modulated_types(model)
            responses.append((name, self._convolved(trial_types, modulator, centre, model.basis)))
        return _named_columns(responses)


def condition_columns(
    model: Model, runs: Sequence[RunConvolver], centre: Centre
) -> list[NamedColumns]:
    """Each run's columns for a model's conditions and modulators, but for those without events."""
    columns = []
    for group in _centre_groups(runs, centre):
        centres = {}
        for modulator in model.modulators:
            amplitudes = [run.amplitudes(run.modulated_types(model), modulator) for run in group]
            if (value := _centre_of(amplitudes)) is not None:
                centres[modulator] = value
        columns += [run.columns(model, centres) for run in group]
    return columns


def _transform(by_run: list[Array], runs: Sequence[TimedRun], regressor: Regressor) -> list[Array]:
    """Apply a regressor's transforms in turn, to the amplitudes of all these runs at once."""
    pooled = np.concatenate(by_run)
    run_ends = np.cumsum([len(values) for values in by_run])
    known = np.flatnonzero(~np.isnan(pooled))
    if not len(known):
        return by_run
    for name in regressor.transform:
        with np.errstate(all="ignore"):
            transformed = TRANSFORMS[name](pooled[known])
        if not np.isfinite(transformed).all():
            event = known[~np.isfinite(transformed)][0]
            onset = np.concatenate([run.events.onsets for run in runs])[event]
            run = runs[run_ends.searchsorted(event, "right")]
            raise ValueError(
                f"{run.files.name}: the event at {onset:g} s has no {name} of "
                f"{quoted(regressor.modulator)}, whose value there is {pooled[event]:g}"
            )
        pooled[known] = transformed
    return np.split(pooled, run_ends[:-1])


def _regressor_amplitudes(runs: Sequence[TimedRun], regressor: Regressor) -> list[Array]:
    """Each run's amplitudes for a named regressor. These runs share its transforms and centre."""
    modulator = regressor.modulator
    amplitudes = []
    for run in runs:
        events = run.placed[regressor.placement]
        if modulator in run.unlisted and (count := (run.unlisted[modulator] & events.usable).sum()):
            note(
                f"{run.files.name}: {count} of the {events.usable.sum()} events that "
                f"{quoted(modulator)} modulates have no row in its table, and so no value"
            )
        amplitudes.append(_amplitudes(events, events.usable, modulator))
    amplitudes = _transform(amplitudes, runs, regressor)
    if modulator is None or not regressor.is_centred:
        return amplitudes
    centre = _centre_of(amplitudes)
    return [values - (np.nan if centre is None else centre) for values in amplitudes]


def _digest(versions: Array, parameters: list[list[str]]) -> str:
    """Digest a column's distinct versions among the members, with what they depend on."""
    distinct = sorted({version.tobytes() for version in versions})
    return hashlib.sha256(repr(parameters).encode() + b"".join(distinct)).hexdigest()


class NamedRegressors:
    """Convolves a subject's named regressors, each once for all models that have it."""

    def __init__(
        self, runs: list[TimedRun], convolvers: list[RunConvolver], centre: Centre
    ) -> None:
        self._runs = runs
        self._convolvers = convolvers
        self._centre = centre
        self._convolved = cache(self._convolve)

    def _convolve(self, regressor: Regressor) -> list[NamedColumns]:
        amplitudes = []
        for group in _centre_groups(self._runs, self._centre):
            amplitudes += _regressor_amplitudes(group, regressor)
        return [
            convolver.convolve(run.placed[regressor.placement], values, regressor.basis)
            for run, convolver, values in zip(self._runs, self._convolvers, amplitudes, strict=True)
        ]

    def _columns(self, regressors: dict[str, Regressor]) -> list[NamedColumns]:
        responses = {name: self._convolved(named) for name, named in regressors.items()}
        return [
            _named_columns((name, by_run[run]) for name, by_run in responses.items())
            for run in range(len(self._runs))
        ]

    def columns(self, model: Model) -> list[NamedColumns]:
        """Each run's columns for a model's named regressors, but for those without events.

        Those that vary over a grid are left to `family`.
        """
        return self._columns(
            {key: each for key, each in model.regressors.items() if not each.grids}
        )

    def family(self, model: Model) -> tuple[FamilyTable, list[NamedColumns]]:
        """The members of a model that has grids, and each run's columns for their mean."""
        points = grid_points(model.grids)
        varying = {
            key: each.versions(points) for key, each in model.regressors.items() if each.grids
        }
        first, *others = (
            dict(zip(varying, row, strict=True)) for row in zip(*varying.values(), strict=True)
        )
        members = [self._columns(first)]
        with muted():  # each would repeat the notes on its trial-wise table
            members += map(self._columns, others)
        names = list(
            dict.fromkeys(name for runs in members for columns in runs for name in columns)
        )
        blocks = []
        means = []
        for run, of_run in zip(self._runs, zip(*members, strict=True), strict=True):
            tables = (whole_table(columns, "", "", len(run.times)) for columns in of_run)
            blocks.append(np.array([table.matrix(names) for table in tables]))
            mean = dict(zip(names, blocks[-1].mean(axis=0).round(_DECIMALS).T, strict=True))
            means.append({name: mean[name] for name in names if any(name in of for of in of_run)})
        stacked = np.concatenate(blocks, axis=1) + 0.0  # which turns -0.0 into 0.0
        parameters = {
            key + ending: [list(grid.values) for grid in model.regressors[key].grids]
            for key in varying
            for ending in model.regressors[key].basis.endings
        }
        digests = frozenset(
            _digest(stacked[..., at], parameters[name]) for at, name in enumerate(names)
        )
        return FamilyTable(names, stacked, points.labels, points.values, digests), means
