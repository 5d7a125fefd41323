"""The AR(1) noise covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, floats, number, require
from .._arrays.display import describe


@dataclass(frozen=True, repr=False, eq=False)
class AR1:
    """AR(1) noise: the covariance ``V[i, j] = rho**|i - j|``, which is never built as a matrix.

    Parameters
    ----------
    rho : float or array_like
        One coefficient; or one for each voxel, in the shape of ``Y[0]``, for
        `fastbms.glm.cv_lme` and `fastbms.glm.cv_accuracy_complexity`. A voxel whose
        coefficient is NaN gives NaN.

    See Also
    --------
    ARMA11, fastbms.glm.estimate_ar1, fastbms.glm.cv_lme

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.AR1(0.3), fb.AR1([0.1, 0.4])
    (AR1(rho=0.3), AR1(rho=[0.1, 0.4]))
    """

    rho: float | Array

    if TYPE_CHECKING:

        def __init__(self, rho: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        given = floats(self.rho, "rho").copy()
        given.flags.writeable = False
        object.__setattr__(self, "rho", given if given.ndim else number(given, "rho"))
        expected = "strictly between -1 and 1, for a positive definite covariance"
        require(given, ~(np.abs(given) >= 1), "rho", expected)

    def __repr__(self) -> str:
        return f"AR1(rho={describe(self.rho)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AR1) and np.array_equal(self.rho, other.rho, equal_nan=True)

    def __hash__(self) -> int:
        return hash(self.rho if isinstance(self.rho, float) else self.rho.shape)
