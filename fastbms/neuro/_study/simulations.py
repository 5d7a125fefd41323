"""The table ``[recovery]`` of a study file."""

from dataclasses import dataclass
from functools import partial

from ..._arrays.checks import number, whole_number
from ..._linear.simulate import checked_r2
from .._settings import NUMBER, Declared, setting


def _coefficient(rho: float, name: str) -> float:
    if not abs(number(rho, name)) < 1:
        raise ValueError(name + f" must be strictly between -1 and 1; got {rho}")
    return float(rho)


@dataclass(frozen=True)
class RecoverySettings(Declared):
    """``ar1`` and ``scans`` stand in for what the scans will show."""

    r2: float = setting(0.05, checked_r2, in_study=NUMBER)
    simulations: int = setting(
        2000, partial(whole_number, minimum=100, maximum=10_000), in_study=(int,)
    )
    ar1: float | None = setting(None, _coefficient, in_study=NUMBER)
    scans: int | None = setting(
        None, partial(whole_number, minimum=4, maximum=20_000), in_study=(int,)
    )
