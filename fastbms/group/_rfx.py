"""Random-effects selection: subjects may follow different models.

`rfx` reads the evidence, `checked_problem` settles the prior and the method, and `solve` runs that
method of `._methods` and names its results. The tests between groups and conditions take the same
steps.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.selection import leaders
from .._arrays.axes import PLAIN, Axes, Variable, frame_of, index_of
from .._arrays.checks import Array, NanPolicy, Seed, choice, floats, number, require, whole_number
from .._arrays.display import Blocks, Shown, Table, as_text
from .._arrays.labels import Families, FamiliesLike, Names, families_of, is_numbered
from .._arrays.messages import shortened, warn
from .._arrays.process import isolated
from .._arrays.voxels import Voxels
from .._options import advice, option_at_fault
from .._tables.grid import Choices, Values
from ..kernels.group import shared as rows
from ..kernels.group.mixture import AUTO_WORK, LEAST_EP_PRIOR, exact_size
from ._inputs import (
    LME_AXES,
    NamesLike,
    align_prior,
    checked_evidence,
    family_evidence,
    read_evidence,
    read_families,
)
from ._methods import (
    GIBBS_BATCHES,
    RfxProblem,
    Within,
    attribution,
    estimate,
    family_results,
    quantiles,
)
from ._results import (
    HIGH_PROBABILITY,
    UNCORRECTED,
    missing_voxels_line,
    sole_leader_counts,
    voxel_counts,
)

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

Method: TypeAlias = Literal["vb", "gibbs", "exact", "ep", "auto"]

# The fields with a value for each model, and their titles in a printed table.
_FIELDS = {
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
    _problem: RfxProblem
    _rows: Array  # as the kernels wrote them
    _axes: Axes = PLAIN

    @cached_property
    def attribution(self) -> Array:
        """Each subject's posterior, ``(subjects, k, ...)``; NaN if it was omitted.

        It is computed on first use. Evidence above 1 MB is not copied for that, so read it
        and any `interval` before changing ``lme``; otherwise they raise. Under ``"gibbs"``, both
        run the same chains again.
        """
        posteriors = attribution(self._problem, self._rows)
        return self._problem.evidence.shaped(posteriors, *posteriors.shape[:2])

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
        level = number(level, "level")
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1; got {level}")
        bounds = quantiles(self._problem, self._rows, np.array([1 - level, 1 + level]) / 2)
        low, high = self._problem.evidence.shaped(bounds, 2, len(self.names))
        return low, high

    def _model_fields(self, interval: float | None) -> dict[str, Array]:
        """Return the fields that have a value for each model, with any interval's bounds."""
        fields = {field: getattr(self, field) for field in _FIELDS}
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
            fields = self._model_fields(interval)
            values = np.stack(list(fields.values()), axis=1)
            return frame_of(index_of(self.names, "model"), list(fields), values)
        if interval is not None:
            raise ValueError("interval is for the frequencies; an attribution has none")
        return frame_of(index_of(self.subjects, "subject"), self.names, self.attribution)

    def _variables(self, interval: float | None) -> dict[str, Variable]:
        """Return the variables of a Dataset, but for the attribution."""
        variables = {}
        for name, values in self._model_fields(interval).items():
            variables[name] = Variable(values, (self._axes.model,))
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
        axes = self._axes
        variables = self._variables(interval)
        labels: dict[Hashable, Names] = {axes.model: self.names}
        if attribution:
            variables["attribution"] = Variable(self.attribution, (axes.subject, axes.model))
            labels[axes.subject] = self.subjects
        return axes.dataset(variables, labels, {"method": self.method, "within": self.within})

    def _table(self, heading: str) -> Blocks:
        """Tabulate a result without voxels. ``heading`` stands above the models' names."""
        cells = []
        for model, name in enumerate(self.names):
            numbers = [f"{getattr(self, field)[model]:.4f}" for field in _FIELDS]
            cells.append([shortened(name), *numbers])
        table = Table([heading, *_FIELDS.values()], cells, _COLUMN_WIDTH)
        return [table, "", f"omnibus risk (all equally frequent): {self.omnibus_risk:.4g}"]

    def _as_text(self, heading: str) -> str:
        return as_text(self._table(heading))

    def _voxel_summary(self) -> Blocks:
        """Tabulate each model's mean frequency and its counts of voxels."""
        has_result = ~np.isnan(self.alpha[0])
        totals = self.expected_frequency[:, has_result].sum(axis=1)
        means = totals / (np.count_nonzero(has_result) or np.nan)
        columns = {
            "model": list(map(shortened, self.names)),
            "mean frequency": [f"{mean:.3f}" for mean in means],
            "voxels led": sole_leader_counts(leaders(self.method, self.alpha, self.exceedance)),
            f"protected > {HIGH_PROBABILITY}": voxel_counts(
                self.protected_exceedance > HIGH_PROBABILITY
            ),
        }
        table = Table(list(columns), list(zip(*columns.values(), strict=True)))
        return [table, *missing_voxels_line(self.alpha[0])]

    def _title(self) -> str:
        subjects = f"{len(self.subjects)} subjects"
        if not is_numbered(self.subjects):
            subjects += f" ({shortened(self.subjects[0])} to {shortened(self.subjects[-1])})"
        if self.alpha.ndim > 1:
            subjects += f" in {self._axes.extent(self.alpha.shape[1:])}"
        return f"Random effects of {subjects}, by method {self.method!r}"

    def _blocks(self) -> Blocks:
        if self.alpha.ndim > 1:
            return [self._title(), *self._voxel_summary(), UNCORRECTED]
        return [self._title(), *self._table("model")]


def _default_within(method: Method, alpha0: ArrayLike | None, families: Families) -> Within:
    """Choose how a family's models share its frequency, as the docstring of `rfx` states."""
    if method == "gibbs":
        return "dirichlet"
    # The default prior is smaller for each model of a larger family, and variational Bayes would
    # then favour a family for its size alone.
    if method == "vb" and (alpha0 is not None or families.are_equal):
        return "dirichlet"
    return "equal"


def _checked_prior(alpha0: ArrayLike | None, families: Families, unit: str) -> Array:
    """Return each model's prior. By default, each family's models sum to 1."""
    if alpha0 is None:
        return families.shares
    prior = floats(alpha0, "alpha0")
    count = len(families.of_model)
    if prior.shape not in ((), (count,)):
        raise ValueError(
            f"alpha0 must be one number or one for each of the {count} {unit}; "
            f"got shape {prior.shape}"
        )
    valid = (prior >= rows.SMALLEST_PRIOR) & (prior <= rows.LARGEST_PRIOR)
    require(prior, valid, option_at_fault("alpha0"), "positive, from 1e-10 to 1e9")
    return np.full(count, prior)


def _exact_or_ep(method: Method, subjects: int, alpha0: Array) -> Method:
    """Resolve "auto" to "exact" or "ep", and refuse either where it cannot work.

    The choice depends on the sizes and the prior alone, so a voxel's result is the same in any map.
    """
    components, cost, _ = exact_size(subjects, alpha0)
    can_be_exact = cost < np.inf
    ep_converges = alpha0.min() >= LEAST_EP_PRIOR
    if method == "auto":
        if can_be_exact and (not ep_converges or cost <= AUTO_WORK):
            return "exact"
        method = "ep"
    if method == "exact" and not can_be_exact:
        raise ValueError(
            advice("{method=exact}") + f" is too large for {subjects:,} subjects and "
            f"{len(alpha0):,} models, whose posterior has {components:.3g} components"
            + advice("; use {method=ep}")
        )
    if method == "ep" and not ep_converges:
        other = advice("{method=exact} or {method=gibbs}" if can_be_exact else "{method=gibbs}")
        remedy = "Use " + other + ", or a larger alpha0"
        remedy += advice(", or {within=equal} for families")
        raise ValueError(
            f"expectation propagation does not converge reliably with alpha0 below "
            f"{LEAST_EP_PRIOR}; got {alpha0.min():.3g}. " + remedy
        )
    return method


def checked_problem(
    evidence: Voxels,
    families: Families,
    alpha0: ArrayLike | None,
    method: Method,
    within: Within | None,
    nan_policy: NanPolicy,
    rng: Seed,
    samples: int,
) -> RfxProblem:
    """Check the options of `rfx`, and fill in their defaults."""
    choice(method, "method", ("vb", "gibbs", "exact", "ep", "auto"))
    if within is None:
        within = _default_within(method, alpha0, families)
    else:
        choice(within, "within", ("dirichlet", "equal"))
    unit = "models"
    if within == "equal" and not families.are_single:  # then each family acts as one model
        unit = "families"
        evidence = family_evidence(evidence, families)
        families = families_of(None, len(families.names))
    prior = _checked_prior(alpha0, families, unit)
    omit = nan_policy == "omit"
    if method == "gibbs":
        samples = whole_number(samples, "samples", GIBBS_BATCHES)
        seed = int(np.random.default_rng(rng).integers(1 << 63))
        return RfxProblem(evidence, prior, families, method, within, omit, samples, seed)
    is_equal_by_default = alpha0 is None and families.are_equal
    if method != "vb":
        method = _exact_or_ep(method, evidence.lead[0], prior)
    elif not is_equal_by_default and prior.min() < min(1, prior.max()):
        warn(
            "variational Bayes is biased where alpha0 is unequal and below 1, and can be sure of "
            "a winner without any evidence"
            + advice("; use {method=auto}, or {within=equal} for families"),
            UserWarning,
        )
    return RfxProblem(evidence, prior, families, method, within, omit)


def solve(problem: RfxProblem, names: Names, subjects: Names, axes: Axes) -> RandomEffects:
    """Run the selection, and give its results their voxel axes and these labels."""
    out = estimate(problem)
    by_family = problem.evidence.shaped(family_results(out, len(names)), rows.BLOCKS, len(names))
    overall = problem.evidence.shaped(out[: rows.HEAD], rows.HEAD)
    return RandomEffects(
        alpha=by_family[rows.ALPHA],
        expected_frequency=by_family[rows.EXPECTED],
        likeliest_frequency=by_family[rows.LIKELIEST],
        exceedance=by_family[rows.EXCEEDANCE],
        protected_exceedance=by_family[rows.PROTECTED],
        omnibus_risk=overall[rows.RISK],
        converged=overall[rows.STATUS] == rows.CONVERGED,
        log_evidence=overall[rows.LOG_EVIDENCE],
        method=problem.method,
        within=problem.within,
        names=list(names),
        subjects=list(subjects),
        _problem=problem,
        _rows=out,
        _axes=axes,
    )


@isolated
def rfx(
    lme: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: FamiliesLike | str | None = None,
    method: Method = "vb",
    nan_policy: NanPolicy = "propagate",
    rng: Seed = None,
    samples: int = 50_000,
    within: Within | None = None,
    values: Values = "lme",
    names: NamesLike | None = None,
) -> RandomEffects:
    r"""Random-effects selection: how frequent is each model in the population?

    Each subject follows model :math:`j` with the probability :math:`r_j`, and

    .. math:: p(r \mid y) \propto \mathrm{Dir}(r; \alpha_0) \prod_i \sum_j r_j \, p(y_i \mid m_j)

    (Soch and Allefeld, 2016, eq. 29).

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
        Log evidences, higher for a better model; ``-inf`` rules a model out. A DataFrame
        gives its names to the result, and is checked for summaries and covariates. An xarray
        gives its coordinates, and its dims ``subject`` and ``model`` may be anywhere.
    alpha0 : float or array_like, shape (models,), optional
        The Dirichlet prior, from 1e-10 to 1e9. By default 1 for each family, or model.
    families : array_like, shape (models,), or dict or str, optional
        Each model's label, for results in the order of the sorted labels; or each family's
        name with its models' names or positions, for results in that order; or the name of an
        xarray's coordinate with such labels.
    method : {"vb", "auto", "exact", "ep", "gibbs"}
        ``"auto"`` is the one to use: it is ``"exact"`` where that is quick, and otherwise
        expectation propagation. The default is the variational Bayes of Stephan et al.
        and of SPM, which is overconfident. ``"gibbs"`` samples, slowly.
    nan_policy : {"propagate", "omit", "raise"}
        A subject with NaN makes its voxel NaN, is dropped there, or is an error. One with
        ``+inf``, or ``-inf`` for every model, makes its voxel NaN under any policy.
    rng, samples
        The seed or generator, and the sweeps after burn-in, for ``method="gibbs"``.
    within : {"equal", "dirichlet"}, optional
        Whether a family's models share its frequency equally, so that ``alpha0`` is for the
        families; or each has its own. By default ``"equal"``, except under ``"gibbs"``, and
        under ``"vb"`` with an ``alpha0`` or with families of one size.
    values : {"lme", "elpd", "nll", "bic", "aic", "aicc", "dic", "waic", "looic", "deviance"}
        What ``lme`` holds. The evidence is an LME or ELPD itself, minus an NLL, and minus half
        of any other.
    names : list or dict, optional
        The names of an array's models; the dict of designs will do.

    Returns
    -------
    RandomEffects
        With the frequencies and exceedances; ``.interval()`` gives credible intervals.

    See Also
    --------
    cluster_test, between_groups, ffx, fastbms.plot.frequencies, fastbms.planning.power

    References
    ----------
    Stephan et al. (2009), NeuroImage 46, 1004-1017.

    Rigoux et al. (2014), NeuroImage 84, 971-985.

    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*.

    Minka and Lafferty (2002), Proceedings of UAI 18, 352-359, for ``"ep"``.

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.group.rfx([[0, -20], [0, -20], [0, -20], [-20, 0]], method="auto")
    >>> result.alpha.round(3), result.exceedance.round(4), result.method
    (array([4., 2.]), array([0.8125, 0.1875]), 'exact')
    """
    table, axes = read_evidence(lme, Choices(values=values), names)
    evidence = checked_evidence(table.values, LME_AXES, values, nan_policy)
    models = table.models or range(evidence.rows)
    subjects = table.subjects or range(evidence.lead[0])
    partition, names, axes = read_families(families, models, axes)
    alpha0 = align_prior(alpha0, models, names)
    problem = checked_problem(evidence, partition, alpha0, method, within, nan_policy, rng, samples)
    return solve(problem, names, subjects, axes)
