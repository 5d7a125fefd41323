"""The AR(1) noise covariance."""

from dataclasses import dataclass

from .._arrays.checks import number


@dataclass(frozen=True)
class AR1:
    """The covariance ``V[i, j] = rho**|i - j|``, which is never built as a matrix.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.AR1(0.3)
    AR1(rho=0.3)
    """

    rho: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", number(self.rho, "rho"))
        if not -1 < self.rho < 1:
            raise ValueError(
                f"rho must lie strictly between -1 and 1 for a positive definite "
                f"covariance; got {self.rho}"
            )
