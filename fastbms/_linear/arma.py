"""The ARMA(1,1) noise covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, floats, number, require
from .._arrays.display import describe

# Lets a value on the boundary pass, however it was rounded.
_SLACK = 1e-15


@dataclass(frozen=True, repr=False, eq=False)
class ARMA11:
    """ARMA(1,1) noise, whose correlation at lag ``j >= 1`` is ``rho * phi**(j - 1)``.

    With ``phi > rho > 0`` this is a slow AR(1) process of coefficient ``phi`` plus white noise,
    and ``rho / phi`` is the slow share of the variance. With ``phi == rho`` it is `AR1`.

    Parameters
    ----------
    rho : float or array_like
        The correlation at lag 1, from ``(phi - 1) / 2`` to ``(phi + 1) / 2``.
    phi : float or array_like
        The factor from each lag to the next, strictly between -1 and 1.

    See Also
    --------
    AR1, fastbms.glm.estimate_arma11, fastbms.glm.cv_lme

    Notes
    -----
    Either may have a value for each voxel, in the shape of ``Y[0]``, for `fastbms.glm.cv_lme`
    and `fastbms.glm.cv_accuracy_complexity`. Both then get that shape. A voxel with NaN in
    either gives NaN.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.ARMA11(0.4, 0.85)
    ARMA11(rho=0.4, phi=0.85)
    >>> fb.ARMA11([0.1, 0.4], 0.85)
    ARMA11(rho=[0.1, 0.4], phi=[0.85, 0.85])
    """

    rho: float | Array
    phi: float | Array

    if TYPE_CHECKING:

        def __init__(self, rho: ArrayLike, phi: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        rho, phi = floats(self.rho, "rho"), floats(self.phi, "phi")
        if rho.ndim and phi.ndim and rho.shape != phi.shape:
            raise ValueError(
                "rho and phi must have one shape, unless either is one number; got "
                f"{rho.shape} and {phi.shape}"
            )
        for name, given in ("rho", rho), ("phi", phi):
            if not given.ndim:
                number(given, name)
        definite = ", for a positive definite covariance"
        require(phi, ~(np.abs(phi) >= 1), "phi", "strictly between -1 and 1" + definite)
        rho, phi = (values.copy() for values in np.broadcast_arrays(rho, phi))
        impossible = (np.abs(2 * rho - phi) > 1 + _SLACK) | (np.abs(rho) >= 1)
        require(rho, ~impossible, "rho", "between (phi - 1) / 2 and (phi + 1) / 2" + definite)
        for name, values in ("rho", rho), ("phi", phi):
            values.flags.writeable = False
            object.__setattr__(self, name, values if values.ndim else float(values))

    def __repr__(self) -> str:
        return f"ARMA11(rho={describe(self.rho)}, phi={describe(self.phi)})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ARMA11)
            and np.array_equal(self.rho, other.rho, equal_nan=True)
            and np.array_equal(self.phi, other.phi, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash((self.rho, self.phi) if isinstance(self.rho, float) else self.rho.shape)
