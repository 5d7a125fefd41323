"""The named transforms of a modulator. Each takes all the values that share a centre."""

from collections.abc import Callable

import numpy as np

from ..._arrays.checks import Array


def _rank(values: Array) -> Array:
    """From 1. Ties share the mean of their ranks."""
    from scipy.stats import rankdata  # slow to import, and reading a study file needs none of it

    ranks: Array = rankdata(values)
    return ranks


def _centre(values: Array) -> Array:
    return values - values.mean()


def _zscore(values: Array) -> Array:
    return _centre(values) / values.std() if np.ptp(values) else np.zeros_like(values)


TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "square": np.square,
    "sqrt": np.sqrt,
    "log": np.log,
    "rank": _rank,
    "sign": np.sign,
    "positive": lambda values: np.maximum(values, 0),
    "negative": lambda values: np.minimum(values, 0),
    "centre": _centre,
    "zscore": _zscore,
}
