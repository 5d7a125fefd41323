"""Model recovery from whole simulated series, and power as in Piray (2025)."""

from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from . import dirichlet, glm, group, models
from ._shared import (
    Array,
    columns,
    covariance,
    each_of,
    floats,
    fold_rows,
    membership,
    span,
    unit_columns,
)

_Seed: TypeAlias = int | np.random.Generator | None
_Models: TypeAlias = int | ArrayLike


def recovery(
    X: Sequence[ArrayLike],
    *,
    r2: float = 0.05,
    folds: int | ArrayLike = 2,
    cov: object = None,
    nuisance: ArrayLike | None = None,
    simulations: int = 2000,
    rng: _Seed = 0,
    families: ArrayLike | None = None,
    unseen: str = "raise",
) -> SimpleNamespace:
    """Simulate and score whole series. The fast function makes none, so it draws other numbers."""
    designs, generator = [columns(design) for design in each_of(X)], np.random.default_rng(rng)
    n = len(designs[0])
    parts, shared = fold_rows(folds, n), np.zeros((n, 0)) if nuisance is None else columns(nuisance)
    used = np.concatenate(parts)
    blocks = [covariance(cov, rows) for rows in parts]
    V = np.eye(len(used)) if cov is None else linalg.block_diag(*blocks)
    known = np.column_stack([linalg.block_diag(*(shared[rows] for rows in parts)), used * 0 + 1])
    removed = span(unit_columns(known))
    leave = np.eye(len(used)) - removed @ removed.T

    def evidence(design: Array, count: int) -> Array:
        lengths = np.linalg.norm(leave @ design[used], axis=0)
        varies = lengths > 1e-9 * np.linalg.norm(design[used], axis=0)
        Y = np.zeros((n, count))
        if varies.any():
            Y = design[:, varies] / lengths[varies] @ generator.normal(size=(varies.sum(), count))
            Y *= np.sqrt(r2 / (1 - r2) * np.trace(leave @ V) / ((leave @ Y[used]) ** 2).sum(axis=0))
        Y[used] += np.linalg.cholesky(V) @ generator.normal(size=(len(used), count))
        return glm.cv_lme(Y, designs, folds=folds, cov=cov, nuisance=nuisance, unseen=unseen)

    labels, rows = np.arange(len(designs)) if families is None else families, []
    for members in map(np.flatnonzero, membership(labels)):
        turns = np.array_split(np.arange(simulations), len(members))
        each = [evidence(designs[m], len(turn)) for m, turn in zip(members, turns, strict=True)]
        rows.append(models.log_family_evidence(np.hstack(each), labels))
    lme = np.array(rows)
    is_best = lme >= lme.max(axis=1, keepdims=True) - 1e-7
    confusion = (is_best / is_best.sum(axis=1, keepdims=True)).mean(axis=2)
    return SimpleNamespace(confusion=confusion, lme=lme)


def _exceedances(counts: Array, fits: Array | None, method: str, rng: np.random.Generator) -> Array:
    """Return exceedances ``(models, studies)``, from the subjects per model in each study."""
    if fits is None:
        distinct, places = np.unique(counts, axis=0, return_inverse=True)
        return dirichlet.exceedance(1 + distinct.T)[:, places.ravel()]
    true = np.array([np.repeat(np.arange(len(fits)), study) for study in counts])
    picks = (rng.random(true.shape) * fits.shape[2]).astype(int)
    exceedance: Array = group.rfx(fits[true, :, picks].transpose(1, 2, 0), method=method).exceedance
    return exceedance


def power(
    subjects: int,
    models: _Models,
    *,
    frequencies: ArrayLike | None = None,
    level: float = 0.05,
    simulations: int | None = None,
    rng: _Seed = 0,
    method: str = "auto",
) -> SimpleNamespace:
    """Compute every exceedance of every simulated study."""
    generator = np.random.default_rng(rng)
    fits = None if isinstance(models, int) else floats(getattr(models, "lme", models))
    k = models if isinstance(models, int) else len(np.asarray(fits))
    count = simulations or (60_000 if fits is None else 10_000)
    equal = generator.multinomial(subjects, np.full(k, 1 / k), count)
    by_chance = _exceedances(equal, fits, method, generator).max(axis=0)
    threshold = np.sort(by_chance)[-1 - int(level * count + 1e-9)] + 1e-9
    shares = generator.dirichlet(np.ones(k), count) if frequencies is None else floats(frequencies)
    found = _exceedances(generator.multinomial(subjects, shares, count), fits, method, generator)
    passes, is_right = found.max(axis=0) > threshold, found.argmax(axis=0) == shares.argmax(axis=-1)
    return SimpleNamespace(
        power=np.mean(passes & is_right),
        threshold=threshold,
        false_positive_rate=np.mean(by_chance > threshold),
        wrong_winner_rate=np.mean(passes & ~is_right),
    )


_power_of = power


def sample_size(
    models: _Models,
    *,
    power: float = 0.8,
    frequencies: ArrayLike | None = None,
    level: float = 0.05,
    simulations: int | None = None,
    rng: _Seed = 0,
    method: str = "auto",
) -> SimpleNamespace:
    """Search by doubling and bisection, and then back through the sizes where power may dip."""
    estimate = partial(
        _power_of, frequencies=frequencies, level=level, simulations=simulations, method=method
    )
    low, high = 0, 1
    while estimate(high, models, rng=rng).power < power:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        is_enough = estimate(middle, models, rng=rng).power >= power
        low, high = (low, middle) if is_enough else (middle, high)
    if isinstance(models, int) and high * models <= 1000:
        sizes = range(max(1, high - int(3 * high**0.5)), high + 1)
        high = next(size for size in sizes if estimate(size, models, rng=rng).power >= power)
    return SimpleNamespace(subjects=high)
