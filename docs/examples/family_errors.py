"""How families err and what they find in simulated studies, for docs/families.md.

Run it as ``python -m docs.examples.family_errors TABLE [STUDIES]``, where the table is one of
`TABLES`. Subjects and studies are those of `compare_errors`.
"""

import sys

import numpy as np
from scipy import signal, stats

import fastbms as fb

from .compare_errors import POOL, REGION, SIZES, convolved, regressors, studies, subject, unit

SCANS = 96
RATES = np.linspace(0.05, 0.95, 16)
DELAYS = np.linspace(-2, 2, 16)


def prediction_errors(rng, scans, rates):
    """The convolved errors of a learner under each rate, whose rewards switch now and then."""
    errors, values = np.zeros((len(rates), scans)), np.full(len(rates), 0.5)
    for trial, scan in enumerate(np.flatnonzero(rng.random(scans) < 0.3)):
        errors[:, scan] = (rng.random() < (0.8 if trial // 12 % 2 else 0.2)) - values
        values += rates * errors[:, scan]
    return np.array(convolved(errors))


def delayed(scans, delay):
    """The response to events that come about every 14 s, and so many seconds late."""
    onsets = np.cumsum(np.random.default_rng(0).uniform(10, 18, scans // 7))
    lags = 2.0 * np.arange(scans)[:, None] - onsets - delay
    return unit((stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6).sum(axis=1))


def idle_families():
    rng = np.random.default_rng(0)
    return {
        "unrelated": regressors(SCANS, "events", 18)[2:],
        "learning rates": prediction_errors(rng, SCANS, RATES),
        "blocks, uneven over the folds": convolved(np.repeat(rng.random((16, 12)) < 0.3, 8, 1)),
    }


def _false_share(results, winner):
    return np.mean([(result.winner() == winner).any() for result in results])


def false_wins(count=500, noise=None, sizes=SIZES, pool_size=None):
    """Studies in which 16 idle members win anywhere, or a single idle column does against them."""
    rng, (cue, idle) = np.random.default_rng(1), regressors(SCANS, "events", 2)
    models = {"cue": cue, "one": np.column_stack([cue, idle])}
    families = {name: fb.Family(members, fixed=cue) for name, members in idle_families().items()}
    pool = [
        subject(rng, models | families, cue, is_slow=noise is not None, noise=noise)
        for _ in range(pool_size or POOL * max(sizes))
    ]
    for name in families:
        for case, rivals, winner in (
            ("their fixed column", ["cue"], 0),
            ("one idle column", ["one"], 0),
            ("both", ["cue", "one"], 0),
            ("lose to one idle column", ["one"], 1),
        ):
            results = (studies(rng, pool, n, count, models=[name, *rivals]) for n in sizes)
            yield f"{name}: {case}", [_false_share(of_size, winner) for of_size in results]


def false_wins_under_arma(count=500):
    return false_wins(count, "arma")


def added_column(count=500, noise=None, sizes=SIZES, pool_size=None):
    """A needless regressor follows a cue, whose response comes later than its family's mean."""
    rng, members = np.random.default_rng(2), [delayed(SCANS, delay) for delay in DELAYS]
    models = [fb.Family(members), fb.Family(members, fixed=delayed(SCANS, 5))]
    pool = [
        subject(rng, models, members[-2], is_slow=noise is not None, noise=noise)
        for _ in range(pool_size or POOL * max(sizes))
    ]
    shares = [_false_share(studies(rng, pool, n, count), 1) for n in sizes]
    yield "an idle column beside 16 delays", shares


def added_column_under_arma(count=500):
    return added_column(count, "arma")


def power(count=60, effects=(0.5, 1, 2), pool_size=POOL * 24):
    """The share of the region that is found in 24 subjects, under estimated ARMA noise."""
    rng, (cue, gain) = np.random.default_rng(3), regressors(SCANS, "events", 2)
    errors = prediction_errors(rng, SCANS, RATES)
    delays = [delayed(SCANS, delay) for delay in DELAYS]
    beside = [fb.Family(delays), fb.Family(delays, fixed=gain)]
    for case, models, response, effect in (
        ("16 learning rates", [cue, fb.Family(errors, fixed=cue)], cue, errors[3]),
        ("the true rate alone", [cue, np.column_stack([cue, errors[3]])], cue, errors[3]),
        ("a column beside 16 delays", beside, delays[-2], gain),
    ):
        shares = []
        for t in effects:
            pool = [subject(rng, models, response, [(effect, t)]) for _ in range(pool_size)]
            results = studies(rng, pool, 24, count)
            shares.append(np.mean([result.winner()[REGION] == 1 for result in results]))
        yield case, shares


def coverage(voxels=5000, lengths=(100, 400, 1600), effects=(2, 5, 20)):
    """The share of voxels whose true rate lies within 2 posterior SDs of the posterior mean."""
    rng, grid = np.random.default_rng(4), np.linspace(0.02, 0.98, 97)
    for scans in lengths:
        for noise in None, "arma":
            truth = rng.uniform(grid[0], grid[-1], voxels)
            errors = prediction_errors(rng, scans, np.append(grid, truth))
            models = {"rate": fb.Family(errors[: len(grid)], values={"rate": grid})}
            shares = []
            for t in effects:
                Y, slow = rng.normal(size=(2, scans, voxels))
                if noise:
                    Y = (Y + signal.lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], slow, 0)) / np.sqrt(
                        2
                    )
                found = fb.evidence(Y + t * errors[len(grid) :].T, models, noise=noise)
                mean, sd = found.estimates["rate"].mean["rate"], found.estimates["rate"].sd["rate"]
                shares.append(np.mean(np.abs(mean - truth) < 2 * sd))
            yield f"{scans} scans, {'estimated ARMA' if noise else 'white noise'}", shares


TABLES = {
    table.__name__: table
    for table in (
        false_wins,
        false_wins_under_arma,
        added_column,
        added_column_under_arma,
        power,
        coverage,
    )
}

if __name__ == "__main__":
    for case, shares in TABLES[sys.argv[1]](*map(int, sys.argv[2:])):
        cells = (f"{100 * share:.1f} %" for share in shares)
        print(f"| {case} |", " | ".join(cells), "|", flush=True)
