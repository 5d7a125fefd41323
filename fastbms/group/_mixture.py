"""The components of the exact posterior, which all voxels share."""

import math
from functools import lru_cache

import numpy as np

from .. import dirichlet
from .._arrays.checks import Array
from ..kernels.group.exact import Mixture

# Limits on a mixture's entries (components times models), and on each voxel's multiplications.
MOST_ENTRIES, MOST_WORK = 5_000_000, 100_000_000
# Each voxel's evidence is at least the least prior probability, so above this nothing that
# underflows can matter.
_LEAST_LOG_PRIOR = -640.0
_COST_OF_LOGS = 30


def size_of(n: int, k: int) -> tuple[float, float]:
    """The mixture's entries, and the multiplications for one voxel."""
    log_components = math.lgamma(n + k) - math.lgamma(n + 1) - math.lgamma(k)
    components = round(math.exp(min(log_components, 200)))
    return components * k, components * (n + k)


def _log_risings(start: float, n: int) -> Array:
    return np.append(0.0, np.cumsum(np.log(start + np.arange(n))))


def needs_logs(n: int, alpha0: Array) -> bool:
    """The least likely assignment puts each subject where the fewest are."""
    factors = np.sort(np.add.outer(alpha0, np.arange(n)), axis=None)[:n]
    return bool(np.log(factors / (alpha0.sum() + np.arange(n))).sum() < _LEAST_LOG_PRIOR)


def cost_of(n: int, alpha0: Array) -> float:
    """A voxel's work, in multiplications."""
    return size_of(n, len(alpha0))[1] * (_COST_OF_LOGS if needs_logs(n, alpha0) else 1)


def _tail_sums(n: int, others: int) -> Array:
    """All falling sequences from at most ``n``, in order: sums of the counts from a model on."""
    sums, last = np.zeros((1, 0), np.int64), np.array([n])
    for _ in range(others):
        starts = np.cumsum(last + 1) - (last + 1)
        sums = np.repeat(sums, last + 1, axis=0)
        last = np.arange(len(sums)) - np.repeat(starts, last + 1)
        sums = np.column_stack([sums, last])
    return sums


def _neighbours(sums: Array, n: int) -> tuple[Array, Array, Array]:
    """``Mixture.ends``, ``fewer`` and ``more``."""
    others = sums.shape[1]
    # sequences[d, s] counts the falling sequences of length d from at most s.
    sequences = np.ones((others + 1, n + 1), np.int64)
    for length in range(1, others + 1):
        sequences[length] = np.cumsum(sequences[length - 1])
    ends, inner = sequences[others] + 1, np.arange(1, sequences[others, n - 1] + 1)
    # One more subject in model j raises the first j + 1 sums, each past those of its old value.
    passed = sequences[np.arange(others)[::-1], sums[: len(inner)]]
    more, fewer = np.zeros((2, ends[n], others), np.int64)
    more[inner] = inner[:, None] + np.cumsum(passed, axis=1)
    fewer[more[inner], np.arange(others)] = inner[:, None]
    return ends, fewer, more


@lru_cache(2)
def _build(n: int, alpha0: tuple[float, ...], family_of: tuple[int, ...]) -> Mixture:
    sums = _tail_sums(n, len(alpha0) - 1)
    bounded = np.column_stack([np.full(len(sums), n), sums, np.zeros(len(sums), np.int64)])
    counts = np.roll(-np.diff(bounded, axis=1), -1, axis=1)
    log_prior = np.full(len(counts), -_log_risings(sum(alpha0), n)[n])
    summed = np.zeros((1 + len(counts), max(family_of) + 1), np.int64)
    for members, prior, family in zip(counts.T, alpha0, family_of, strict=True):
        log_prior += _log_risings(prior, n)[members]
        summed[1:, family] += members
    exceedance = dirichlet.exceedance((summed + np.bincount(family_of, alpha0)).T, tol=1e-11).T
    in_logs = needs_logs(n, np.array(alpha0))
    prior_table = np.append(0.0, log_prior if in_logs else np.exp(log_prior))
    summaries = np.ascontiguousarray(np.hstack([summed, exceedance]))
    return Mixture(*_neighbours(sums, n), prior_table, in_logs, summed, summaries)


def mixture(n: int, alpha0: Array, family_of: Array) -> Mixture:
    build = _build if size_of(n, len(alpha0))[0] < MOST_ENTRIES / 20 else _build.__wrapped__
    return build(n, tuple(alpha0.tolist()), tuple(family_of.tolist()))
