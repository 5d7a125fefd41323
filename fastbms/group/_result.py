"""The result of random-effects selection."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from .._arrays.axes import PLAIN, Axes, Variable, frame_of, index_of
from .._arrays.checks import Array, choice, number
from .._arrays.display import Blocks, Shown, Table, as_text
from .._arrays.labels import Names, is_numbered
from .._arrays.messages import shortened
from ..kernels.group import shared as rows
from ._methods import blocks_of, estimate
from ._problem import Problem, Within
from ._summaries import SURE, UNCORRECTED, counted, led_alone, without_result

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# The fields with a value for each model, and their titles in a printed table.
FIELDS = {
    "alpha": "alpha",
    "expected_frequency": "expected",
    "likeliest_frequency": "likeliest",
    "exceedance": "exceedance",
    "protected_exceedance": "protected",
}
_COLUMN_WIDTH = 12


@dataclass(frozen=True, repr=False, eq=False)
class RandomEffects(Shown):
    """Each model's frequency, with its credible interval and exceedance, from `rfx`.

    ``k`` counts models, or families if there are any.

    Attributes
    ----------
    alpha : ndarray, shape (k, ...)
        The prior's parameters plus the expected number of subjects. Under ``"ep"``, the
        parameters of the Dirichlet that stands for the posterior. Under ``"exact"`` and
        ``"gibbs"`` the posterior is a mixture, which is wider than ``Dir(alpha)``.
    expected_frequency : ndarray, shape (k, ...)
        The posterior mean of each frequency.
    likeliest_frequency : ndarray, shape (k, ...)
        The mode of ``Dir(alpha)``. Under ``"exact"`` and ``"gibbs"`` it only approximates
        the posterior's mode. It is NaN, with a warning, if no ``alpha`` is above 1.
    exceedance : ndarray, shape (k, ...)
        The probability of being the most frequent.
    protected_exceedance : ndarray, shape (k, ...)
        ``(1 - omnibus_risk) * exceedance + omnibus_risk / k``.
    omnibus_risk : ndarray, shape (...)
        The probability that all are equally frequent: ``1 / (1 + exp(log_evidence - F0))``, where
        ``F0`` is the log evidence under equal frequencies.
    converged : ndarray of bool, shape (...)
        False in voxels without a result, too. Under ``"gibbs"``, it also needs standard errors of
        at most 0.02 for frequencies and exceedances, from 20 batch means.
    log_evidence : ndarray, shape (...)
        The log evidence of all subjects, with the frequencies integrated out. Under ``"vb"``
        and ``"gibbs"`` it is the variational lower bound, and the risk is an upper one.
    method, within : str
        As they were used; ``"auto"`` is replaced by its choice.
    names, subjects : list
        The labels of the models or families, and of the subjects; or their positions.
    """

    alpha: Array
    expected_frequency: Array
    likeliest_frequency: Array
    exceedance: Array
    protected_exceedance: Array
    omnibus_risk: Array
    converged: Array
    log_evidence: Array
    method: str
    within: Within
    names: list[Hashable]
    subjects: list[Hashable]
    _problem: Problem
    _rows: Array
    _axes: Axes = PLAIN

    @cached_property
    def attribution(self) -> Array:
        """Each subject's posterior, ``(subjects, k, ...)``; NaN if it was omitted.

        It is computed on first use. Evidence above 1 MB is not copied for that, so read it
        and any `interval` before changing ``lme``; otherwise they raise. Under ``"gibbs"``, both
        run the same chains again.
        """
        from ._details import attribution

        found = attribution(self._problem, self._rows)
        return self._problem.evidence.shaped(found, *found.shape[:2])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The central credible interval of each frequency, under the method's own posterior.

        Returns
        -------
        low, high : ndarray, shape (k, ...)

        Examples
        --------
        >>> import fastbms as fb
        >>> low, high = fb.group.rfx([[0, -50]] * 3, method="exact").interval(0.9)
        >>> low.round(3), high.round(3)
        (array([0.473, 0.013]), array([0.987, 0.527]))
        """
        from ._details import quantiles

        if not 0 < (level := number(level, "level")) < 1:
            raise ValueError(f"level must lie strictly between 0 and 1; got {level}")
        found = quantiles(self._problem, self._rows, np.array([1 - level, 1 + level]) / 2)
        low, high = self._problem.evidence.shaped(found, 2, len(self.names))
        return low, high

    def _by_model(self, interval: float | None) -> dict[str, Array]:
        fields = {field: getattr(self, field) for field in FIELDS}
        if interval is not None:
            if not 0 < number(interval, "interval") < 1:
                raise ValueError(f"interval must be a level such as 0.95; got {interval}")
            fields["low"], fields["high"] = self.interval(interval)
        return fields

    def to_frame(
        self,
        what: Literal["frequencies", "attribution"] = "frequencies",
        *,
        interval: float | None = None,
    ) -> DataFrame:
        """A DataFrame with a row for each model, or for each subject's attribution.

        With voxels, the index has a second level that counts them in C order. For their labels,
        use ``to_xarray().to_dataframe()``.

        Parameters
        ----------
        what : {"frequencies", "attribution"}
        interval : float, optional
            A level, such as 0.95, for the frequencies' columns ``low`` and ``high``.
        """
        if choice(what, "what", ("frequencies", "attribution")) == "frequencies":
            fields = self._by_model(interval)
            values = np.stack(list(fields.values()), axis=1)
            return frame_of(index_of(self.names, "model"), list(fields), values)
        if interval is not None:
            raise ValueError("interval is for the frequencies; an attribution has none")
        return frame_of(index_of(self.subjects, "subject"), self.names, self.attribution)

    def _variables(self, interval: float | None) -> dict[str, Variable]:
        by_model = self._by_model(interval).items()
        variables = {name: Variable(values, (self._axes.model,)) for name, values in by_model}
        for name in "omnibus_risk", "log_evidence", "converged":
            variables[name] = Variable(getattr(self, name))
        return variables

    def to_xarray(self, *, interval: float | None = None, attribution: bool = False) -> Dataset:
        """A Dataset of the arrays, with the dims and coordinates of the evidence.

        Parameters
        ----------
        interval : float, optional
            A level, such as 0.95, for the variables ``low`` and ``high``.
        attribution : bool
            Add that too, with the subjects' coordinates. It is as large as the evidence.

        Examples
        --------
        >>> import fastbms as fb, xarray as xr
        >>> values = [[0, 0, 0], [-9, -9, -9]]
        >>> lme = xr.DataArray(values, {"model": ["a", "b"]}, ["model", "subject"])
        >>> found = fb.group.rfx(lme, method="auto").to_xarray()
        >>> round(found.exceedance.sel(model="a").item(), 3)
        0.937
        """
        axes, variables = self._axes, self._variables(interval)
        labels: dict[Hashable, Names] = {axes.model: self.names}
        if attribution:
            variables["attribution"] = Variable(self.attribution, (axes.subject, axes.model))
            labels[axes.subject] = self.subjects
        return axes.dataset(variables, labels, {"method": self.method, "within": self.within})

    def _leaders(self) -> Array:
        """Whether each is the most frequent, or ties for that; shaped like ``alpha``."""
        # Under exact inference the likeliest to be most frequent need not have the largest alpha.
        lead = self.exceedance if self.method == "exact" else self.alpha
        return lead >= lead.max(axis=0) - 1e-8

    def _table(self, unit: str) -> Blocks:
        """The fields of a result without voxels."""
        rows = [
            [shortened(name), *(f"{getattr(self, field)[row]:.4f}" for field in FIELDS)]
            for row, name in enumerate(self.names)
        ]
        table = Table([unit, *FIELDS.values()], rows, _COLUMN_WIDTH)
        return [table, "", f"omnibus risk (all equally frequent): {self.omnibus_risk:.4g}"]

    def _as_text(self, unit: str) -> str:
        return as_text(self._table(unit))

    def _summary(self) -> Blocks:
        """Of a result over voxels."""
        has_result = ~np.isnan(self.alpha[0])
        totals = self.expected_frequency[:, has_result].sum(axis=1)
        means = totals / (np.count_nonzero(has_result) or np.nan)
        columns = {
            "model": list(map(shortened, self.names)),
            "mean frequency": [f"{mean:.3f}" for mean in means],
            "voxels led": led_alone(self._leaders()),
            f"protected > {SURE}": counted(self.protected_exceedance > SURE),
        }
        table = Table(list(columns), list(zip(*columns.values(), strict=True)))
        return [table, *without_result(self.alpha[0])]

    def _title(self) -> str:
        subjects = f"{len(self.subjects)} subjects"
        if not is_numbered(self.subjects):
            subjects += f" ({shortened(self.subjects[0])} to {shortened(self.subjects[-1])})"
        if self.alpha.ndim > 1:
            subjects += f" in {self._axes.extent(self.alpha.shape[1:])}"
        return f"Random effects of {subjects}, by method {self.method!r}"

    def _blocks(self) -> Blocks:
        if self.alpha.ndim > 1:
            return [self._title(), *self._summary(), UNCORRECTED]
        return [self._title(), *self._table("model")]


def select(problem: Problem, names: Names, subjects: Names, axes: Axes) -> RandomEffects:
    out, shaped = estimate(problem), problem.evidence.shaped
    blocks = shaped(blocks_of(out, len(names)), rows.BLOCKS, len(names))
    head = shaped(out[: rows.HEAD], rows.HEAD)
    return RandomEffects(
        alpha=blocks[rows.ALPHA],
        expected_frequency=blocks[rows.EXPECTED],
        likeliest_frequency=blocks[rows.LIKELIEST],
        exceedance=blocks[rows.EXCEEDANCE],
        protected_exceedance=blocks[rows.PROTECTED],
        omnibus_risk=head[rows.RISK],
        converged=head[rows.STATUS] == rows.CONVERGED,
        log_evidence=head[rows.LOG_EVIDENCE],
        method=problem.method,
        within=problem.within,
        names=list(names),
        subjects=list(subjects),
        _problem=problem,
        _rows=out,
        _axes=axes,
    )
