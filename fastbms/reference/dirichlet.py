"""Dirichlet exceedance probabilities: Soch and Allefeld (2016)."""

from typing import Any

import numpy as np
from scipy import integrate, special

from ._shared import Array, along_first, columns, floats, membership

_UNDERFLOW = -600.0


def _wins(shape: float, others: Array, tol: float) -> float:
    """Integrate eq. 27 for one element, over a variable in which the integrand is smooth."""
    options = {"epsabs": tol / 10, "epsrel": 0.0, "limit": 200}
    if shape > 1000:  # the density cancels here, so integrate over its normal scores

        def over_scores(z: float) -> float:
            invert = special.gammaincinv if z < 0 else special.gammainccinv
            cdfs = special.gammainc(others, invert(shape, special.ndtr(-abs(z))))
            return cdfs.prod() * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

        return integrate.quad(over_scores, -8, 8, **options)[0]

    def over_log(u: float) -> float:
        density = np.exp(shape * u - np.exp(u) - special.gammaln(shape))
        return special.gammainc(others, np.exp(u)).prod() * density

    low = np.log(max(special.gammaincinv(shape, 1e-15), np.exp(_UNDERFLOW)))
    high = np.log(special.gammainccinv(shape, 1e-15))
    breaks = [u for u in (-100, -20, -4, np.log(shape)) if low < u < high]
    total = shape + others.sum()
    # Below the range, every CDF is a power of x.
    log_origin = total * _UNDERFLOW - special.gammaln(np.append(others, shape) + 1).sum()
    inside = integrate.quad(over_log, low, high, points=breaks, **options)[0]
    return inside + shape / total * np.exp(log_origin)


def exceedance(alpha: Any, *, families: Any = None, tol: float = 1e-10) -> Array:
    """Eq. 12 for two elements, and eq. 27 otherwise."""
    alpha = floats(alpha) if families is None else agglomerate(alpha, families)
    if len(alpha) == 2:
        return special.betainc(alpha[::-1], alpha, 0.5)
    flat = columns(alpha)
    result = np.full(flat.shape, np.nan)
    for voxel in np.flatnonzero(np.isfinite(flat).all(axis=0)):
        shapes = flat[:, voxel]
        result[:, voxel] = [_wins(shapes[j], np.delete(shapes, j), tol) for j in range(len(shapes))]
    return result.reshape(alpha.shape)


def exceedance_by_sampling(alpha: Any, *, samples: int = 10**6, rng: Any = None) -> Array:
    """How often each element is the largest in random draws (eq. 17)."""
    generator, flat = np.random.default_rng(rng), columns(alpha)
    wins = [
        np.bincount(generator.dirichlet(shapes, samples).argmax(axis=1), minlength=len(shapes))
        for shapes in flat.T
    ]
    return np.transpose(wins).reshape(np.shape(alpha)) / samples


def posterior(counts: Any, *, alpha0: Any = 1.0) -> Array:
    """The prior's alpha plus the counts (section 3.1)."""
    return floats(counts) + along_first(alpha0, floats(counts))


def agglomerate(alpha: Any, families: Any) -> Array:
    """The sum of alpha within each family (eq. 28)."""
    return np.array([floats(alpha)[members].sum(axis=0) for members in membership(families)])


def mean(alpha: Any) -> Array:
    return floats(alpha) / floats(alpha).sum(axis=0)


def mode(alpha: Any) -> Array:
    """Eq. 3, with the frequency 0 for a parameter below 1."""
    with np.errstate(invalid="ignore"):
        return mean((floats(alpha) - 1).clip(0))
