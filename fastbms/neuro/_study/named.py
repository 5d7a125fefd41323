"""From a subject's events to the columns of its named regressors."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from .agreement import Checked
from .config import Centre
from .designs import RunDesigns, centre_of, sharing_centres
from .models import Model
from .regressors import Regressor
from .transforms import TRANSFORMS


class NamedDesigns:
    """Models share the regressors that they have in common."""

    def __init__(
        self, runs: list[Checked], builders: list[RunDesigns], centre: Centre, notes: list[str]
    ) -> None:
        self._runs, self._builders, self._centre, self._notes = runs, builders, centre, notes
        self._convolved = cache(self._convolve)

    def _values(self, run: Checked, regressor: Regressor) -> Array:
        """Each event's, or NaN if it has no part."""
        events, column = run.placed[regressor.placement], regressor.modulator
        sizes = np.where(events.usable, 1.0, np.nan)
        if column is None:
            return sizes
        if column in run.unlisted and (count := (run.unlisted[column] & events.usable).sum()):
            self._notes.append(
                f"{run.run.name}: {count} of the {events.usable.sum()} events that "
                f"{quoted(column)} modulates have no row in its table, and so no value"
            )
        return sizes * (events.table.numbers(column) if events.table.has(column) else np.nan)

    def _modulations(self, runs: Sequence[Checked], regressor: Regressor) -> list[Array]:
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
                    f"{runs[number].run.name}: the event at {onset:g} s has no {name} of "
                    f"{quoted(regressor.modulator)}, whose value there is {pooled[at]:g}"
                )
            pooled[known] = transformed
        each = np.split(pooled, bounds[:-1])
        if not regressor.is_centred:
            return each
        centre = centre_of([values[~np.isnan(values)] for values in each])
        return [values - (np.nan if centre is None else centre) for values in each]

    def _convolve(self, regressor: Regressor) -> list[dict[str, Array]]:
        if regressor.modulator is None:
            sizes = [self._values(run, regressor) for run in self._runs]
        else:
            sharers = sharing_centres(self._runs, self._centre)
            sizes = [values for runs in sharers for values in self._modulations(runs, regressor)]
        return [
            builder.convolve(run.placed[regressor.placement], values, regressor.basis)
            for run, builder, values in zip(self._runs, self._builders, sizes, strict=True)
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
