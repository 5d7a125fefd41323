"""Could these models be told apart in one subject?

A recovery holds *fits*: for each true model, the log evidence of every model in each of many
simulated subjects. `recovery` simulates them for linear models, and `Recovery.from_fits` reads a
user's own. The confusion matrix counts their winners.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, Seed, choice, floats, whole_number
from .._arrays.display import Blocks, Shown, Table
from .._arrays.folds import FoldsLike
from .._arrays.labels import FamiliesLike, is_frame, named_families, warns_of_other_orders
from .._arrays.linalg import quiet_blas
from .._arrays.messages import listed, shortened, warn
from .._arrays.process import isolated
from .._limits import checked_r2
from .._linear.covariance import Covariance
from .._linear.designs import (
    Design,
    DesignsLike,
    by_model,
    lists_series,
    model_space,
    read_design,
    read_designs,
)
from .._linear.fits import Unseen, unseen_policy
from .._linear.plan import Planner
from .._linear.simulate import Simulator
from .._options import advice
from .._tables.grid import FACTORS, Values
from ..models import log_family_evidence

# (true, models, simulations); or for each true model, its (models, simulations).
FitsLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Hashable, ArrayLike]

# Models with the same span differ by their rounding, which must not decide between them.
_TIE = 1e-7
# Two true models seem swapped if the diagonal would gain this much, beyond its error.
_SWAPPED = 0.2
_MOST_MODELS = 256
_MOST_SIMULATIONS = 1_000_000
_MOST_EVIDENCES = 150_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Recovery(Shown):
    """The confusion matrix of the models, from `recovery` or from fits of your own.

    ``k`` counts models, or families if there are any.

    Attributes
    ----------
    confusion : ndarray, shape (k, k)
        For each true model, the share of its simulations in which each model has the highest
        evidence. Rows sum to 1, and models that tie share a simulation.
    standard_error : ndarray, shape (k, k)
        Of those shares, from the number of simulations.
    lme : ndarray, shape (k, k, simulations)
        By true model, scored model and simulation. NaN fills up where a true model has fewer.
    simulations : ndarray of int, shape (k,)
    names : list
    r2 : float or None
        None for fits of your own.
    """

    confusion: Array
    standard_error: Array
    lme: Array
    simulations: Array
    names: list[Hashable]
    r2: float | None

    @staticmethod
    def from_fits(
        fits: FitsLike, *, names: Sequence[Hashable] | None = None, values: Values = "lme"
    ) -> Recovery:
        """The recovery of any models that you simulated and fitted yourself.

        Parameters
        ----------
        fits : array_like, shape (true, models, simulations)
            Or a list with each true model's ``(models, simulations)``, if their numbers differ;
            or a dict of those by true model. A DataFrame's rows go by their names.
        names : list, optional
            By default a dict's keys, or the rows' names in a list of DataFrames.
        values : str
            What ``fits`` holds, as for `fastbms.group.rfx`.

        Examples
        --------
        >>> import fastbms as fb
        >>> bic = [[[50, 62], [55, 60]], [[70, 81], [64, 75]]]
        >>> fb.planning.Recovery.from_fits(bic, values="bic").confusion.tolist()
        [[0.5, 0.5], [0.0, 1.0]]
        """
        return read_fits(fits, "fits", names, values)

    def _blocks(self) -> Blocks:
        names = [shortened(name) for name in self.names]
        rows = []
        for name, shares in zip(names, self.confusion, strict=True):
            rows.append([name, *(f"{share:.3f}" for share in shares)])
        extremes = np.unique([self.simulations.min(), self.simulations.max()])
        counts = " to ".join(f"{count:,}" for count in extremes)
        effect = "" if self.r2 is None else f" at r2 = {self.r2:g}"
        error = f"standard errors of up to {self.standard_error.max():.3f}"
        table = Table(["true \\ chosen", *names], rows)
        return [table, f"{counts} simulations of each{effect}; {error}"]


def _count_winners(
    lme: Array, simulations: Array, names: Sequence[Hashable], r2: float | None
) -> Recovery:
    """Make the confusion matrix of ``lme``, which has so many simulations of each true model."""
    confusion, error = np.empty((2, len(lme), len(lme)))
    for true, count in enumerate(simulations):
        evidence = lme[true, :, :count]
        is_best = evidence >= evidence.max(axis=0) - _TIE
        shares = is_best / is_best.sum(axis=0)
        confusion[true] = shares.mean(axis=1)
        error[true] = shares.std(axis=1) / np.sqrt(count)
    return Recovery(confusion, error, lme, simulations, list(names), r2)


def _order_fits(
    fits: FitsLike, names: Sequence[Hashable] | None
) -> tuple[FitsLike, Sequence[Hashable] | None]:
    """Put a dict's entries, and DataFrames' rows, into the order of ``names``.

    Return the fits and the names, which by default are the dict's keys or the rows' labels.
    """
    if isinstance(fits, Mapping):
        names = list(fits) if names is None else names
        if set(names) != set(fits):
            raise ValueError(f"fits are of {listed(fits)}, but names are {listed(names)}")
        fits = [fits[name] for name in names]
    if not isinstance(fits, list | tuple):
        return fits, names
    frames = [block for block in fits if is_frame(block)]
    if not frames or len(frames) != len(fits) or len(frames[0].index) != len(frames):
        return fits, names
    row_labels = [list(frame.index) for frame in frames]
    if names is not None and all(set(labels) == set(names) for labels in row_labels):
        ordered = []
        for frame, labels in zip(frames, row_labels, strict=True):
            ordered.append(np.asarray(frame)[[labels.index(name) for name in names]])
        return ordered, names
    for labels in row_labels:
        if labels and labels != row_labels[0]:  # an empty frame is refused for its shape
            raise ValueError(
                f"one true model's fits have the rows {listed(row_labels[0])}, and another's "
                f"{listed(labels)}; put them in the order of the true models"
            )
    return fits, row_labels[0] if names is None else names


def _checked_fits(fits: FitsLike, argument: str, values: Values) -> list[Array]:
    """Return each true model's log evidences, as ``(models, simulations)``."""
    choice(values, "values", FACTORS)
    if isinstance(fits, list | tuple):
        blocks = [floats(block, argument) for block in fits]
        given = f"a list with the shapes {[block.shape for block in blocks[:4]]}"
    else:
        array = floats(fits, argument)
        blocks = list(np.atleast_1d(array))
        given = f"shape {array.shape}"
    if len(blocks) < 2 or any(block.ndim != 2 or len(block) != len(blocks) for block in blocks):
        raise ValueError(
            f"{argument} must have shape (true, models, simulations), with each model as the true "
            f"one, for 2 or more; got {given}"
        )
    blocks = [FACTORS[values] * block for block in blocks]
    for true, block in enumerate(blocks):
        if block.shape[1] < 2:
            raise ValueError(f"{argument} needs at least 2 simulations of true model {true}")
        invalid = np.flatnonzero(~np.isfinite(block.max(axis=0)))
        if len(invalid):
            raise ValueError(
                f"in {argument}, simulation {invalid[0]} of true model {true} has NaN or infinite "
                "evidence, or rules out every model. To leave it out, give a list with each true "
                "model's (models, simulations)"
            )
    return blocks


def _warn_if_misordered(result: Recovery) -> None:
    """Warn if the true models win less often than by chance, or if two of them seem swapped."""
    error = np.linalg.norm(result.standard_error.diagonal())
    if result.confusion.trace() + 3 * error < 1 - _TIE:  # by chance, the diagonal would sum to 1
        warn(
            "the true models win less often than by chance; check their order"
            + advice(", and whether lower is better, which {values} must say"),
            UserWarning,
        )
        return
    surplus = result.confusion - result.confusion.diagonal()
    variance = result.standard_error**2 + result.standard_error.diagonal() ** 2
    swapped = np.argwhere(surplus + surplus.T > _SWAPPED + 4 * np.sqrt(variance + variance.T))
    if len(swapped):
        pair = [result.names[model] for model in swapped[0]]
        warn(
            f"the models {listed(pair)} win more often where the other is true; check the order of "
            "the true models",
            UserWarning,
        )


def read_fits(
    fits: FitsLike, argument: str, names: Sequence[Hashable] | None = None, values: Values = "lme"
) -> Recovery:
    """Do the work of `Recovery.from_fits`, with errors that call the fits ``argument``."""
    fits, names = _order_fits(fits, names)
    blocks = _checked_fits(fits, argument, values)
    k = len(blocks)
    if names is None:
        names = range(k)
    if isinstance(names, str) or not len(set(names)) == len(names) == k:
        raise ValueError(f"names must be {k} different names; got {listed(names)}")
    simulations = np.array([block.shape[1] for block in blocks])
    lme = np.full((k, k, simulations.max()), np.nan)
    for true, block in enumerate(blocks):
        lme[true, :, : block.shape[1]] = block
    result = _count_winners(lme, simulations, names, r2=None)
    _warn_if_misordered(result)
    return result


def _named_designs(X: DesignsLike) -> tuple[list[Design], Sequence[Hashable]]:
    """Return the checked designs, and their names or positions."""
    X = by_model(X)
    # One design would be of no use, so a list of series is one of designs, and not of rows.
    models = read_designs(dict(enumerate(X)) if lists_series(X) else X, None)[0]
    return models, list(X) if isinstance(X, Mapping) else range(len(models))


def _require_within_limits(models: int, families: int, simulations: int) -> None:
    if families < 2:
        raise ValueError(f"recovery needs at least 2 designs or families; got {families}")
    if models > _MOST_MODELS:
        raise ValueError(f"recovery takes at most {_MOST_MODELS} designs; got {models:,}")
    if families * models * simulations > _MOST_EVIDENCES:
        raise ValueError(
            f"{simulations:,} simulations of {models} designs would make more than the limit of "
            f"{_MOST_EVIDENCES:,} evidences; ask for at most "
            f"{_MOST_EVIDENCES // (families * models):,}"
        )


@isolated
@warns_of_other_orders
def recovery(
    X: DesignsLike,
    *,
    r2: float = 0.05,
    folds: FoldsLike = 2,
    cov: Covariance = None,
    nuisance: ArrayLike | None = None,
    simulations: int = 2000,
    rng: Seed = 0,
    families: FamiliesLike | None = None,
    unseen: Unseen = "raise",
) -> Recovery:
    """How often does each design win the cvLME of one series, if each is the true one?

    Each simulation draws the true design's weights from N(0, 1) on its standardised columns,
    scales the signal to explain ``r2``, adds Gaussian noise, and scores all designs. Variances
    are about the nuisance and the mean, so a design with nothing beyond those has no signal.

    Parameters
    ----------
    X : list of array_like, each of shape (n, p), or dict
        From 2 to 256 designs; or their names, each with its design.
    r2 : float
        The signal's share of the variance that the nuisance leaves, from 0 to 0.999.
    folds, nuisance, unseen
        As for `fastbms.glm.cv_lme`.
    cov : None, AR1, ARMA11, array_like or sparse matrix
        One covariance, with which the noise is both made and scored.
    simulations : int
        For each true model or family, up to a million. Standard errors are at most
        ``0.5 / sqrt(simulations)``.
    rng : int or Generator
    families : array_like, shape (models,), or dict, optional
        As for `fastbms.group.rfx`. A family's models take turns in being the true one, and its
        evidence is the mean of theirs.

    Returns
    -------
    Recovery

    See Also
    --------
    power, fastbms.plot.confusion, fastbms.neuro.recover_study

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> a, b = np.random.default_rng(0).normal(size=(2, 200))
    >>> result = fb.planning.recovery({"a": a, "near a": a + 0.3 * b}, nuisance=np.ones(200))
    >>> result.confusion.round(1).tolist()
    [[0.7, 0.3], [0.3, 0.7]]
    """
    r2 = checked_r2(r2, "r2")
    simulations = whole_number(simulations, "simulations", 2, _MOST_SIMULATIONS)
    models, names = _named_designs(X)
    partition, names = named_families(families, names)
    k = len(names)
    _require_within_limits(len(models), k, simulations)
    space = model_space(models)
    generator = np.random.default_rng(rng)
    rows = len(space.union)
    shared = (
        np.zeros((rows, 0)) if nuisance is None else read_design(nuisance, "nuisance", rows).matrix
    )
    planner = Planner(space, folds=folds, cov=cov, nuisance=shared, unseen=unseen_policy(unseen))
    lme = np.empty((k, k, simulations))
    with quiet_blas(rows, space.union.shape[1] + shared.shape[1]):
        simulator = Simulator(space, planner, shared)
        for true in range(k):
            members = np.flatnonzero(partition.of_model == true)
            for turn, model in enumerate(members[:simulations]):
                out = lme[true, :, turn :: len(members)]
                evidence = simulator.evidence([space.members[model]], r2, out.shape[1], generator)
                if not partition.are_single:
                    evidence = log_family_evidence(evidence, partition.of_model)
                out[:] = evidence
    return _count_winners(lme, np.full(k, simulations), names, r2)
