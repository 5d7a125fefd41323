"""What `fb.compare` finds in simulated studies, and how often it errs, for docs/compare.md.

Run it as ``python -m docs.examples.compare_errors TABLE [STUDIES]``, where the table is one of
`TABLES`. Scoring a subject takes longer than comparing it, so each study draws its subjects from a
pool that is 25 times as large as the largest study.
"""

import itertools
import sys

import numpy as np
from scipy import signal, stats

import fastbms as fb

from .cluster_errors import smooth

GRID, SIZES, PERMUTATIONS, POOL = (10, 10, 12), (12, 24, 60), 499, 25
REGION = np.zeros(GRID, bool)
REGION[2:7, 2:7, 3:8] = True


def unit(column):
    """A weight on it is then a t value."""
    return (column - column.mean()) / np.linalg.norm(column - column.mean())


def convolved(stimuli):
    times = np.arange(0, 32, 2.0)
    response = stats.gamma.pdf(times, 6) - stats.gamma.pdf(times, 16) / 6
    return [unit(column) for column in signal.lfilter(response, 1, stimuli)]


def regressors(scans, kind, count=6):
    """Independent numbers; or responses to events, or to blocks of 20 s."""
    rng = np.random.default_rng(0)
    if kind == "independent":
        return [unit(column) for column in rng.normal(size=(count, scans))]
    if kind == "events":
        return convolved(rng.normal(size=(count, scans)) * (rng.random(scans) < 0.3))
    order = np.concatenate([rng.permutation(count) for _ in range(scans // 10)])
    return convolved(np.repeat(order, 10)[:scans] == np.arange(count)[:, None])


def noise(rng, scans, *, is_slow):
    """White, or half of it an AR(1) process of 0.85. It is smooth in space."""
    white = smooth(rng, scans, GRID)
    if not is_slow:
        return white
    slow = signal.lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], smooth(rng, scans + 30, GRID), axis=0)
    return (white + slow[30:]) / np.sqrt(2)


def subject(rng, models, cue, effects=(), *, is_slow=False, factor=1.0, **options):
    """The cue has a t of 5 everywhere. Each effect is a column and its mean t in the region."""
    Y = noise(rng, len(cue), is_slow=is_slow) + 5 * cue[:, None, None, None]
    for column, t in effects:
        Y[:, REGION] += t * rng.normal(1, 0.5) * column[:, None]
    return fb.evidence(factor * Y, models, **options)


def studies(rng, pool, size, count, **options):
    for _ in range(count):
        chosen = [pool[at] for at in rng.choice(len(pool), size, replace=False)]
        yield fb.compare(chosen, permutations=PERMUTATIONS, rng=rng, **options)


def columns(*chosen):
    return np.column_stack(chosen)


def power_cases():
    """Each has its models, with the smallest first and the true one last, and its effects."""
    cue, a, b, *_ = regressors(96, "independent")
    pair, rivals = [cue, columns(cue, a)], [cue, columns(cue, b), columns(cue, a)]
    return cue, {
        "one added column, `t` = 1": (pair, [(a, 1)]),
        "the same, with no response to the cue": (pair, [(a, 1)]),
        "the same, with one subject's data times 30": (pair, [(a, 1)]),
        "the same, nested by span alone": ([cue, columns(cue + a, cue - a)], [(a, 1)]),
        "`t` = 2, with a sign that differs by subject": (pair, [(a, 2)]),
        "a chain of three, whose last column has `t` = 1": (
            [cue, columns(cue, b), columns(cue, b, a)],
            [(b, 2), (a, 1)],
        ),
        "two rivals beyond the smallest, both with `t` = 3": (rivals, [(b, 3), (a, 3)]),
        "two such rivals, one with `t` = 1": (rivals, [(a, 1)]),
        "the same with `t` = 1.5": (rivals, [(a, 1.5)]),
        "one added column, `t` = 0.3": (pair, [(a, 0.3)]),
    }


def shares_of_region(case, count, noise_model=None, pool_size=None):
    """That the smallest model and the true one win, on average over studies of 24 subjects."""
    rng, (cue, cases) = np.random.default_rng(1), power_cases()
    models, effects = cases[case]

    def simulated(factor=1.0):
        sign = rng.choice([-1, 1]) if "sign" in case else 1
        signed = [(column, sign * t) for column, t in effects]
        response = 0 * cue if "no response" in case else cue
        return subject(rng, models, response, signed, factor=factor, noise=noise_model)

    pool, shares = [simulated() for _ in range(pool_size or POOL * 24)], []
    for _ in range(count):
        chosen = [pool[at] for at in rng.choice(len(pool), 24, replace=False)]
        if "times 30" in case:
            chosen[0] = simulated(30.0)
        winner = fb.compare(chosen, permutations=PERMUTATIONS, rng=rng).winner()[REGION]
        shares.append([np.mean(winner == 0), np.mean(winner == len(models) - 1)])
    return np.mean(shares, axis=0)


def power(count=60):
    for case in power_cases()[1]:
        yield case, [*shares_of_region(case, count), *shares_of_region(case, count, "arma")]


def false_wins(count=1000, noise_model=None, sizes=SIZES, pool_size=None):
    """Studies in which any model wins that has a needless column. The factor's other is needed."""
    rng, (cue, a, b, other, *_) = np.random.default_rng(2), regressors(96, "events")
    models = {"cue": columns(cue, other), "a": columns(cue, other, a)}
    models |= {"a b": columns(cue, other, a, b), "bare": cue, "bare a": columns(cue, a)}
    options = {"is_slow": noise_model is not None, "noise": noise_model}
    size = pool_size or POOL * max(sizes)
    pool = [subject(rng, models, cue, [(other, 2)], **options) for _ in range(size)]
    factor = {"without": ["bare", "cue"], "with": ["bare a", "a"]}
    for case, compared in {
        "a pair": {"models": ["cue", "a"]},
        "a chain of three": {"models": ["cue", "a", "a b"]},
        "a factor, beside another": {
            "models": [*itertools.chain(*factor.values())],
            "families": factor,
        },
    }.items():
        yield case, [_share(studies(rng, pool, n, count, **compared), 1) for n in sizes]


def _share(results, first):
    """Of the studies in which any model from ``first`` on wins somewhere."""
    return np.mean([(result.winner() >= first).any() for result in results])


def false_wins_under_arma(count=1000):
    return false_wins(count, "arma")


def hard_cases(count=400, sizes=(24, 60, 150), pool_size=None):
    rng, size = np.random.default_rng(3), pool_size or POOL * max(sizes)
    cue, *blocks, _ = regressors(200, "blocks")
    pool = [subject(rng, [cue, columns(cue, *blocks)], cue, is_slow=True) for _ in range(size)]
    shares = [_share(studies(rng, pool, n, count), 1) for n in sizes]
    yield "four needless block regressors, 200 scans, estimated ARMA", shares
    # Orthogonal columns, so that both rivals explain just as much.
    cue, one, *four = np.linalg.qr(columns(*regressors(96, "independent")))[0].T
    models, effects = [columns(cue, one), columns(cue, *four)], [(one, 2), (sum(four) / 2, 2)]
    pool = [subject(rng, models, cue, effects, noise=None) for _ in range(size)]
    shares = [_share(studies(rng, pool, n, count), 0) for n in sizes]
    yield "any winner between one column and four that explain as much", shares


def crossed_factor(count=1000, sizes=SIZES, pool_size=None):
    """A factor that adds two columns to each of two rivals, of which the first is right."""
    rng, (cue, x, y, a, b, _) = np.random.default_rng(5), regressors(96, "events")
    models = [columns(cue, rival, *added) for added in ((), (a, b)) for rival in (x, y)]
    size = pool_size or POOL * max(sizes)
    pool = [subject(rng, models, cue, [(x, 2)], noise=None) for _ in range(size)]
    shares = [_share(studies(rng, pool, n, count, families=[0, 0, 1, 1]), 1) for n in sizes]
    yield "a factor of two columns, beside rivals, white noise", shares


def idle_scores(voxels=20_000):
    """An idle column's mean score under estimated ARMA noise, times the degrees of freedom."""
    rng = np.random.default_rng(4)
    for scans, kind in itertools.product((96, 200, 600), ("independent", "events", "blocks")):
        design, means = columns(*regressors(scans, kind)[:5]), []
        for phi, share in (0, 0), (0.3, 1), (0.6, 1), (0.85, 0.5), (0.93, 0.7):
            slow, white = rng.normal(size=(2, scans + 100, voxels))
            slow = signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], slow, axis=0)
            Y = (np.sqrt(share) * slow + np.sqrt(1 - share) * white)[100:]
            means.append(fb.evidence(Y, [design]).score.mean() / 5 * (scans - 9))
        print(f"{scans} scans, {kind}:", *(f"{mean:.0f}" for mean in means))
    return ()


TABLES = {
    table.__name__: table
    for table in (power, false_wins, false_wins_under_arma, crossed_factor, hard_cases, idle_scores)
}

if __name__ == "__main__":
    for case, shares in TABLES[sys.argv[1]](*map(int, sys.argv[2:])):
        print(
            f"| {case} |", " | ".join(f"{100 * share:.1f} %" for share in shares), "|", flush=True
        )
