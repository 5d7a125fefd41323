"""Order selection for autoregressive models (Johnston, Mareels and Egan, section III)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, choice, whole_number
from ._arrays.display import Result
from ._arrays.launch import DEGENERATE, launch, warn_nan
from ._arrays.process import isolated
from ._arrays.voxels import by_position
from .kernels import ar as kernels

__all__ = ["OrderSelection", "select_order"]

_CRITERIA = {"eic": kernels.EIC, "aic": kernels.AIC, "bic": kernels.BIC}


@dataclass(frozen=True, repr=False, eq=False)
class OrderSelection(Result):
    """Each series' order, scores and coefficients, from `select_order`.

    Attributes
    ----------
    order : ndarray of int, shape (v,)
        The order of lowest score, or -1 where the scores are NaN.
    scores : ndarray, shape (max_order, v)
        Row ``p - 1`` holds the criterion for order ``p``.
    coefficients : ndarray, shape (max_order, v)
        Those of the chosen order, from lag 1 on, then zeros.
    """

    order: Array
    scores: Array
    coefficients: Array


@isolated
def select_order(
    Y: ArrayLike,
    max_order: int,
    *,
    criterion: Literal["eic", "aic", "bic"] = "eic",
    demean: bool = True,
) -> OrderSelection:
    """Select each series' autoregressive order, from 1 to ``max_order``.

    All orders are scored on the last ``n - max_order`` samples.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
    max_order : int
        Less than ``n / 2``.
    criterion : {"eic", "aic", "bic"}
        Eq. 7 with the prior ``(4 pi)^-p`` of eq. 11, eq. 8, or eq. 9.
    demean : bool
        Subtract each series' mean first.

    Returns
    -------
    OrderSelection

    See Also
    --------
    fastbms.glm.information_criteria, fastbms.kernels.ar_select_order

    References
    ----------
    Johnston, Mareels and Egan, *Bayesian model evidence for order selection and correlation
    testing*.

    Examples
    --------
    >>> import numpy as np, scipy.signal, fastbms as fb
    >>> noise = np.random.default_rng(0).normal(size=500)
    >>> int(fb.ar.select_order(scipy.signal.lfilter([1], [1, -1.2, 0.8], noise), 10).order)
    2
    """
    data = by_position(Y, "Y", "times")
    orders = whole_number(max_order, "max_order", 1)
    criterion_code = _CRITERIA[choice(criterion, "criterion", _CRITERIA)]
    n = data.rows
    if 2 * orders >= n:
        raise ValueError(
            f"max_order={orders} is too large for {n} observations: it needs at least "
            f"{2 * orders + 1}, and these allow at most max_order={(n - 1) // 2}"
        )
    out = data.empty(2 * orders + 1)  # the scores, the coefficients, and the chosen order
    cost = 1e-10 * n * (orders + 3) ** 2
    launch(kernels.select_job, [data], n, criterion_code, bool(demean), out, cost=cost)
    warn_nan(out[0], [data], DEGENERATE)
    scores, coefficients = data.shaped(out[:-1], 2, orders)
    return OrderSelection(data.shaped(out[-1].astype(np.int64)), scores, coefficients)
