"""The Dirichlet distribution and its exceedance probabilities (Soch and Allefeld, 2016)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import (
    Array,
    Labels,
    Seed,
    finite_floats,
    floats,
    number,
    require,
    whole_number,
)
from ._arrays.labels import families_of, warn_if_misplaced, warns_of_other_orders
from ._arrays.launch import launch, warn_nan
from ._arrays.process import isolated
from ._arrays.voxels import Voxels, per_voxel
from .kernels.dirichlet import (
    GRID_TOLERANCE,
    PENDING,
    adaptive_job,
    count_wins_job,
    exceedance_job,
    frequencies_job,
)
from .kernels.models import sum_rows_job
from .kernels.special import LARGEST_SHAPE

__all__ = ["agglomerate", "exceedance", "exceedance_by_sampling", "mean", "mode", "posterior"]

_DRAWS_PER_ROUND = 1 << 21


def _checked_alpha(alpha: ArrayLike) -> Voxels:
    """Check the concentration parameters. NaN is allowed, and marks a voxel without data."""
    voxels = Voxels(alpha, "alpha", ("k",))
    warn_if_misplaced(alpha, "alpha", "models")
    data = voxels.data if voxels.in_place else floats(voxels.data, "alpha")
    if data.size and (
        np.fmin.reduce(data, axis=None) <= 0
        or float(np.fmax.reduce(data, axis=None)) > LARGEST_SHAPE
    ):
        valid = ~((data <= 0) | (data > np.float64(LARGEST_SHAPE)))
        require(data, valid, "alpha", f"positive and at most {LARGEST_SHAPE:g}")
    return voxels


@isolated
def exceedance(alpha: ArrayLike, *, families: Labels | None = None, tol: float = 1e-10) -> Array:
    """The probability that each frequency is the largest.

    Parameters
    ----------
    alpha : array_like, shape (k, ...)
        Concentration parameters in ``(0, 1e12]``.
    families : array_like, shape (k,), optional
        Labels. Results are then for the summed frequencies, by sorted label.
    tol : float
        The bound on the absolute error, from 1e-13 to 1e-2.

    Returns
    -------
    ndarray, shape (k or families, ...)

    See Also
    --------
    exceedance_by_sampling, fastbms.group.rfx, fastbms.kernels.dirichlet_exceedance

    References
    ----------
    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*, eqs. 12 and
    27.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.dirichlet.exceedance([534, 443, 92, 92, 105, 40]).round(4)
    array([0.9982, 0.0018, 0.    , 0.    , 0.    , 0.    ])
    """
    tol = number(tol, "tol")
    if not 1e-13 <= tol <= 1e-2:
        raise ValueError(f"tol must lie between 1e-13 and 1e-2; got {tol}")
    voxels = _checked_alpha(alpha if families is None else agglomerate(alpha, families))
    out = voxels.empty(voxels.rows)
    # A fixed grid is quick. The voxels that it leaves pending are integrated adaptively.
    out[0] = PENDING
    if tol >= GRID_TOLERANCE:
        launch(exceedance_job, [voxels], out, cost=1e-7 * voxels.rows)
    if out[0].max(initial=0.0) == PENDING:
        launch(adaptive_job, [voxels], tol, out, cost=3e-7 * voxels.rows)
    warn_nan(out[0], [voxels], "the integration did not converge")
    return voxels.shaped(out, voxels.rows)


@isolated
def exceedance_by_sampling(alpha: ArrayLike, *, samples: int = 10**6, rng: Seed = None) -> Array:
    """Estimate `exceedance` from random draws.

    Parameters
    ----------
    alpha : array_like, shape (k, ...)
    samples : int
        Draws for each voxel. The standard error is at most ``0.5 / sqrt(samples)``.
    rng : int, numpy.random.Generator or None

    See Also
    --------
    exceedance

    References
    ----------
    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*, eq. 17.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.dirichlet.exceedance_by_sampling([1, 2, 3], rng=0).round(1)
    array([0.1, 0.3, 0.6])
    """
    voxels = _checked_alpha(alpha)
    samples = whole_number(samples, "samples", 1)
    generator = np.random.default_rng(rng)
    k = voxels.rows
    wins = np.zeros((k, voxels.count))
    per_round = max(1, _DRAWS_PER_ROUND // k)
    for done in range(0, samples, per_round):
        draws = min(per_round, samples - done)
        seed = int(generator.integers(1 << 63))
        launch(count_wins_job, [voxels], seed, draws, wins, cost=3e-8 * k * draws, step=1)
    wins /= samples
    return voxels.shaped(wins, k)


@isolated
@warns_of_other_orders
def posterior(counts: ArrayLike, *, alpha0: ArrayLike = 1.0) -> Array:
    """The parameters after observing multinomial counts: ``alpha0 + counts``.

    Parameters
    ----------
    counts : array_like, shape (k, ...)
        Not negative; they need not be whole.
    alpha0 : float or array_like, shape (k,) or (k, ...)

    See Also
    --------
    exceedance, mean

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.dirichlet.posterior([3, 0, 7])
    array([4., 1., 8.])
    """
    voxels = Voxels(floats(counts, "counts"), "counts", ("k",))
    warn_if_misplaced(counts, "counts", "models")
    data = voxels.data
    prior = finite_floats(alpha0, "alpha0")
    require(data, ~((data < 0) | np.isinf(data)), "counts", "finite and not negative")
    require(prior, prior > 0, "alpha0", "positive")
    if prior.ndim:
        prior = per_voxel(prior, "alpha0", (voxels.rows,), voxels).data.reshape(data.shape)
    return np.add(data, prior)


@isolated
@warns_of_other_orders
def agglomerate(alpha: ArrayLike, families: Labels) -> Array:
    """Sum the parameters within each family, in the order of the sorted labels.

    See Also
    --------
    exceedance, fastbms.models.log_family_evidence

    References
    ----------
    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*, eq. 28.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.dirichlet.agglomerate([401, 331, 51, 131, 31, 61], [0, 1, 0, 1, 2, 2])
    array([452., 462.,  92.])
    """
    voxels = _checked_alpha(alpha)
    groups = families_of(np.asanyarray(families), voxels.rows)
    out = voxels.empty(len(groups.names))
    launch(sum_rows_job, [voxels], 1, groups.members, groups.bounds, out, cost=1e-9 * voxels.rows)
    return voxels.shaped(out, len(out))


def _frequencies(alpha: ArrayLike, offset: float) -> Array:
    """Normalise ``alpha - offset``, which gives the mean for 0 and the mode for 1."""
    voxels = _checked_alpha(alpha)
    out = voxels.empty(voxels.rows)
    launch(frequencies_job, [voxels], offset, out, cost=2e-9 * voxels.rows)
    warn_nan(out[0], [voxels], "no alpha exceeds 1, so there is no single mode")
    return voxels.shaped(out, voxels.rows)


@isolated
def mean(alpha: ArrayLike) -> Array:
    """The expected frequencies, shaped like ``alpha``, which is ``(k, ...)``.

    See Also
    --------
    mode, exceedance

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.dirichlet.mean([1, 3])
    array([0.25, 0.75])
    """
    return _frequencies(alpha, 0.0)


@isolated
def mode(alpha: ArrayLike) -> Array:
    """The likeliest frequencies, shaped like ``alpha``, which is ``(k, ...)``.

    A parameter of at most 1 gives the frequency 0. Where all are, the result is NaN.

    See Also
    --------
    mean, exceedance

    References
    ----------
    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*, eq. 3.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.dirichlet.mode([2, 4])
    array([0.25, 0.75])
    """
    return _frequencies(alpha, 1.0)
