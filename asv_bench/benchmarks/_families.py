"""Simulated families, the formula that they are timed beside, and many separate designs."""

from functools import partial

import numpy as np
from scipy import signal, special, stats

import fastbms as fb

from ._inputs import QUICK, VOXELS, bold, design, normal
from ._timing import best_times

MEMBERS = 30 if QUICK else 2000


def _convolved(stimuli):
    seconds = np.arange(0, 32, 2.0)
    response = stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6
    return signal.lfilter(response, 1, stimuli)


def unrelated(count=MEMBERS):
    return normal(count, 800, seed=2)


def learning_rates(count=MEMBERS):
    """The convolved prediction errors of 200 trials, under rates from 0.01 to 0.99."""
    rng, rates = np.random.default_rng(3), np.linspace(0.01, 0.99, count)
    errors, values = np.zeros((count, 800)), np.full(count, 0.5)
    for trial, scan in enumerate(np.sort(rng.choice(790, 200, replace=False))):
        errors[:, scan] = (rng.random() < (0.8 if trial // 25 % 2 else 0.2)) - values
        values += rates * errors[:, scan]
    return _convolved(errors)


def family(members):
    return fb.Family(members, values={"number": np.arange(len(members))})


def whole_call(Y, members, folds=4, **options):
    return fb.glm.cv_family(Y, family(members), folds=folds, **options)


def in_products(make):
    Y, members = bold(VOXELS), make()
    ours = partial(whole_call, Y, members, nuisance=design(40))
    return best_times(ours, lambda: members @ Y)


def usual_call():
    return partial(whole_call, bold(VOXELS), unrelated(), nuisance=design(40))


def in_numpy(Y, members, folds, nuisance):
    """The family's cvLME but for a constant, for members of one column under white noise."""
    parts = []
    for rows in np.array_split(np.arange(len(Y)), folds):
        basis = np.linalg.qr(nuisance[rows])[0]
        x, y = (each - basis @ (basis.T @ each) for each in (members.T[rows], Y[rows]))
        parts.append((x.T @ y, (x * x).sum(0)[:, None], (y * y).sum(0), len(rows) - basis.shape[1]))
    xy, xx, yy, size = map(sum, zip(*parts, strict=True))
    full, lme = -size / 2 * np.log(yy - xy**2 / xx), 0
    for fold_xy, fold_xx, fold_yy, fold_size in parts:
        rss = yy - fold_yy - (xy - fold_xy) ** 2 / (xx - fold_xx)
        lme += special.logsumexp(full + np.log1p(-fold_xx / xx) / 2, 0)
        lme -= special.logsumexp((fold_size - size) / 2 * np.log(rss), 0)
    return lme


def fields():
    """4,096 members of full rank on 456 voxels and two runs, as in the real retinotopy."""
    members = _convolved(normal(2 * MEMBERS + 96, 400, seed=4))
    arguments = bold(456, 400), members, 2, design(7, 400)
    ours = partial(whole_call, *arguments[:3], nuisance=arguments[3])
    return best_times(ours, partial(in_numpy, *arguments))


def many_designs(*, own_noise):
    """Ten times 200 designs, each of one common column and three of its own, on 2,000 voxels."""
    voxels = min(VOXELS, 2000)
    Y, cov = bold(voxels, 400), fb.ARMA11(np.arange(voxels) % 17 / 20, 0.9) if own_noise else None
    designs = [np.column_stack([np.ones(400), X]) for X in normal(MEMBERS, 400, 3)]
    call = partial(fb.glm.cv_lme, Y, folds=4, cov=cov)
    return best_times(partial(call, designs), partial(call, designs[: MEMBERS // 10]))
