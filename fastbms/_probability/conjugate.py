"""Conjugate distributions, which serve as priors and posteriors alike."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, finite_floats, floats, number, require
from .._arrays.display import Result
from .._arrays.launch import warn_count
from .._arrays.linalg import semidefinite_root, triangular_inverse
from .student import StudentT

IMPROPER = (
    "lme needs a proper prior, but {}. Without prior knowledge, use cv_lme, which takes "
    "its prior from the other folds"
)


def _not_negative(value: ArrayLike, name: str) -> Any:
    """Check one number, or one for each voxel, where NaN marks a voxel without data."""
    array = floats(value, name)
    valid = (array >= 0) & (array < np.inf)
    if array.ndim:
        valid |= np.isnan(array)
    require(array, valid, name, "finite and not negative")
    return array[()]


def _square(value: ArrayLike, name: str, size: int) -> Array:
    """Make a read-only matrix from a matrix, a diagonal, or a multiple of the identity."""
    given = finite_floats(value, name)
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} must have shape ({size}, {size}); got {given.shape}")
    matrix = given.copy() if given.ndim == 2 else np.eye(size) * given
    matrix.flags.writeable = False  # its factor is kept beside it
    return matrix


def _mean_and_precision(mean: ArrayLike, precision: ArrayLike) -> dict[str, Array]:
    """Check the weights' part of a distribution, and return it as that distribution's fields."""
    mean = floats(mean, "mean")
    if not mean.ndim:
        mean = np.full(np.shape(precision)[:1] or 1, mean)
    valid = np.isfinite(mean) if mean.ndim == 1 else ~np.isinf(mean)
    require(mean, valid, "mean", "finite")
    matrix = _square(precision, "precision", len(mean))
    return {"mean": mean, "precision": matrix, "_root": semidefinite_root(matrix, "precision")}


class _Distribution(Result):
    @classmethod
    def _computed(cls, **values: Any) -> Self:
        """Make one from fields that we computed, which need no checks and have accurate roots."""
        result = object.__new__(cls)
        vars(result).update(values)
        for name in "precision", "inv_scale":
            if name in values:
                values[name].flags.writeable = False
        return result


@dataclass(frozen=True, repr=False, eq=False)
class Gamma(_Distribution):
    """A gamma distribution over a Poisson rate.

    ``shape`` and ``rate`` are numbers, or have the voxel axes. Zeros make it improper.

    See Also
    --------
    fastbms.poisson.posterior, fastbms.poisson.lme

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    4.5.

    Examples
    --------
    >>> import fastbms as fb
    >>> float(fb.poisson.posterior([3, 5], fb.Gamma(shape=2, rate=0.5)).shape)
    10.0
    """

    shape: Array
    rate: Array

    if TYPE_CHECKING:

        def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        vars(self).update(
            shape=_not_negative(self.shape, "shape"), rate=_not_negative(self.rate, "rate")
        )


@dataclass(frozen=True, repr=False, eq=False)
class NormalGamma(_Distribution):
    """A prior or posterior of the GLM.

    ``beta ~ N(mean, (tau precision)^-1)`` and ``tau ~ Gamma(shape, rate)``.

    This is eq. 2.8 of Soch's cvLME manual. Zeros make it improper.

    Parameters
    ----------
    mean : array_like, shape (p,) or (p, ...)
    precision : array_like, shape (p, p)
        Or its diagonal, or one number for a multiple of the identity.
    shape : float
    rate : float or array_like, shape (...)

    See Also
    --------
    fastbms.glm.posterior, fastbms.glm.lme, fastbms.glm.unit_information_prior, StudentT

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.NormalGamma(mean=[0, 0], precision=2, shape=3, rate=4).covariance
    array([[1., 0.],
           [0., 1.]])
    """

    mean: Array
    precision: Array
    shape: float
    rate: Array
    _root: Array = field(init=False)

    if TYPE_CHECKING:

        def __init__(
            self, mean: ArrayLike, precision: ArrayLike, shape: ArrayLike, rate: ArrayLike
        ) -> None: ...

    def __post_init__(self) -> None:
        vars(self).update(
            _mean_and_precision(self.mean, self.precision),
            shape=float(_not_negative(number(self.shape, "shape"), "shape")),
            rate=_not_negative(self.rate, "rate"),
        )

    @classmethod
    def from_scale(cls, w0: ArrayLike, B0: ArrayLike, b0: ArrayLike, c0: float) -> Self:
        """The prior of Penny (2013), eq. 3, whose ``b0`` is a scale and ``c0`` a shape.

        Examples
        --------
        >>> import fastbms as fb
        >>> float(fb.NormalGamma.from_scale(w0=0, B0=1, b0=10, c0=0.1).rate)
        0.1
        """
        scale = floats(b0, "b0")
        require(scale, ~(scale <= 0), "b0", "positive")
        return cls(w0, B0, c0, 1 / scale)

    def _inverse_root(self) -> Array:
        """Return ``S`` such that ``S S'`` is the inverse of the precision."""
        if len(self._root) < len(self.precision) or self.shape == 0:
            raise ValueError(
                "this distribution is improper: its precision is singular or its shape is "
                "0. Use a proper prior, or a design of full rank"
            )
        return triangular_inverse(self._root)

    def _proper_rate(self) -> Array:
        """Return the rate, with NaN and a warning where it is 0."""
        improper = np.asarray(self.rate) == 0
        warn_count(improper, "gave NaN: their rate is 0, as after a constant or exact fit")
        return np.where(improper, np.nan, self.rate)[()]

    @property
    def covariance(self) -> Array:
        """The coefficients' covariance, ``(p, p)`` and the rate's axes (Penny, eq. 9)."""
        root = self._inverse_root()
        if self.shape <= 1:
            raise ValueError(f"the covariance exists only for shape > 1; got {self.shape}")
        return np.multiply.outer(root @ root.T, self._proper_rate() / (self.shape - 1))

    @property
    def noise_precision_mean(self) -> Array:
        """The mean of ``tau`` (Penny, eq. 4)."""
        return self.shape / self._proper_rate()

    @property
    def noise_precision_variance(self) -> Array:
        """The variance of ``tau`` (Penny, eq. 4)."""
        return self.shape / self._proper_rate() ** 2

    def contrast(self, c: ArrayLike) -> StudentT:
        """The distribution of ``c @ beta`` in each voxel (Penny, eqs. 10 to 12)."""
        weights = contrast_vector(c, len(self.precision))
        spread = np.linalg.norm(weights @ self._inverse_root())
        loc, scale = np.broadcast_arrays(
            np.tensordot(weights, self.mean, 1), spread * np.sqrt(self._proper_rate() / self.shape)
        )
        return StudentT(loc.copy()[()], scale.copy()[()], 2 * self.shape)


def contrast_vector(c: ArrayLike, p: int) -> Array:
    """Check a contrast of ``p`` weights, and return it flat."""
    weights = finite_floats(c, "c")
    if weights.size != p or weights.shape not in ((), (p,), (p, 1), (1, p)):
        raise ValueError(
            f"c must hold one weight for each of the {p} columns; got shape {weights.shape}"
        )
    if not weights.any():
        raise ValueError("c is all zeros; a contrast needs a weight that is not")
    return weights.ravel()


@dataclass(frozen=True, repr=False, eq=False)
class NormalWishart(_Distribution):
    """A prior or posterior of the multivariate GLM.

    ``B ~ MN(mean, precision^-1, T^-1)`` and ``T ~ Wishart(inv_scale^-1, df)``.

    This is eq. 3.6 of Soch's cvLME manual. Zeros make it improper.

    Parameters
    ----------
    mean : array_like, shape (p, v)
    precision : array_like, shape (p, p)
    inv_scale : array_like, shape (v, v)
        Either matrix may be given as its diagonal, or as one number.
    df : float

    See Also
    --------
    fastbms.mglm.posterior, fastbms.mglm.lme

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.NormalWishart(np.zeros((2, 3)), precision=1, inv_scale=1, df=5).inv_scale.shape
    (3, 3)
    """

    mean: Array
    precision: Array
    inv_scale: Array
    df: float
    _root: Array = field(init=False)
    _scale_root: Array = field(init=False)

    if TYPE_CHECKING:

        def __init__(
            self, mean: ArrayLike, precision: ArrayLike, inv_scale: ArrayLike, df: ArrayLike
        ) -> None: ...

    def __post_init__(self) -> None:
        mean = finite_floats(self.mean, "mean")
        if mean.ndim not in (1, 2):
            raise ValueError(f"mean must have shape (p, v); got {mean.shape}")
        mean = mean if mean.ndim == 2 else mean[:, None]
        inv_scale = _square(self.inv_scale, "inv_scale", mean.shape[1])
        vars(self).update(
            _mean_and_precision(mean, self.precision),
            inv_scale=inv_scale,
            df=float(_not_negative(number(self.df, "df"), "df")),
            _scale_root=semidefinite_root(inv_scale, "inv_scale"),
        )
