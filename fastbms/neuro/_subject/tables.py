"""Read one subject's design and nuisance tables, and find the folds that they leave."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._options import advice
from .._readers.headers import LONGEST_TR, SHORTEST_TR
from .._readers.regressors import Regressors, TableLike, matches, read_regressors
from .._readers.timing import Clock, same_time
from .designs import Designs, build_designs, require_matches
from .inputs import Inputs
from .scans import DUMMIES, Fold, flagged_scans, make_folds, scans_of
from .settings import Settings


def require_step(table: Regressors, clock: Clock, remedy: str) -> None:
    """An index of times must fit the run."""
    step = table.seconds or 0
    if SHORTEST_TR <= step <= LONGEST_TR and not same_time(step, clock.tr):
        raise ValueError(
            f"{table.name} has a row every {step:g} s, but its run states a repetition time of "
            f"{clock.tr:g} s; " + remedy
        )


class Tables:
    """``clocks`` are the runs', if a filter needs them."""

    def __init__(
        self, inputs: Inputs, settings: Settings, clocks: list[Clock], notes: list[str]
    ) -> None:
        self._inputs, self._settings, self._clocks, self._notes = inputs, settings, clocks, notes
        runs = zip(inputs.runs, inputs.run_names, inputs.sampled, strict=True)
        self._scans = [scans_of(*run, settings.drop_first) for run in runs]

    def _read(
        self, given: Sequence[TableLike | None], label: str, patterns: Sequence[str] = ()
    ) -> list[Regressors]:
        read, tables = partial(read_regressors, optional=label == "nuisance"), []
        for source, run in zip(given, self._scans, strict=False):
            name = f"{label}, {run.label}"
            tables.append(read(source, name, run, patterns, self._settings.decimal, self._notes))
        for table, clock in zip(tables, [] if self._settings.tr else self._clocks, strict=False):
            require_step(table, clock, advice("give the right one with {tr}"))
        return tables

    def _confounds_and_folds(self) -> tuple[list[Regressors], list[Fold]]:
        settings, notes = self._settings, self._notes
        picked, flags = settings.nuisance_columns or [], settings.drop_flagged or []
        wanted = [*picked, *flags, DUMMIES] if picked else []
        tables = self._read(self._inputs.nuisance, "nuisance", wanted)
        require_matches(picked + flags, tables, notes)
        kept = [run.subsets[-1] for run in self._scans]
        for at, table in enumerate(tables):
            kept[at] = np.setdiff1d(kept[at], flagged_scans(table, flags))
            for name in list(table.columns):
                if not matches(name, flags) and (not picked or matches(name, picked)):
                    continue
                if table.columns.pop(name)[kept[at]].any():
                    notes.append(
                        "the nuisance tables flag dummy scans, which were analysed"
                        + advice("; to leave them out, pass {drop_flagged}", drop_flagged=DUMMIES)
                    )
        runs, names = self._inputs.runs, self._inputs.run_names
        return tables, make_folds(runs, names, kept, settings, notes)

    def designs_and_folds(self) -> tuple[Designs, list[Fold]]:
        given = self._inputs.models
        models = {name: self._read(tables, f"model {name!r}") for name, tables in given.items()}
        confounds, folds = self._confounds_and_folds()
        designs = build_designs(models, confounds, folds, self._clocks, self._settings, self._notes)
        return designs, folds
