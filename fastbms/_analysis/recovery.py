"""Simulate data from subjects' designs, to see whether their models can be told apart."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .._arrays.checks import Array
from .._linear.covariance import ARMA11
from .._linear.designs import model_space
from .._linear.plan import Planner
from .._linear.simulate import Simulator
from .designs import SubjectDesigns
from .subject import mean_evidence


def _simulate(
    designs: SubjectDesigns,
    noise: ARMA11,
    counts: Sequence[int],
    r2: float,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """For each model as the true one, the evidence of all models, ``(models, count)``."""
    models = list(designs.models.values())
    space = model_space(models)
    planner = Planner(
        space, folds=designs.labels, cov=noise, nuisance=designs.nuisance, unseen="unit-information"
    )
    simulator = Simulator(space, planner, designs.nuisance)
    for design, columns, count in zip(models, space.members, counts, strict=True):
        # Confounds have many columns, which would otherwise take most of the effect.
        is_confound = np.array([name in designs.per_fold for name in design.columns], bool)
        parts = [columns[~is_confound], columns[is_confound]]
        yield simulator.evidence(parts, r2, count, rng) if count else np.empty((len(models), 0))


def _shares(members: int, simulations: int, subject: int, subjects: int) -> list[int]:
    """How many of a family's simulations fall to each of its members in this subject."""
    numbers = np.arange(simulations)
    in_subject = numbers[numbers // members % subjects == subject]
    return np.bincount(in_subject % members, minlength=members).tolist()


def simulated_fits(
    subjects: Iterable[tuple[SubjectDesigns, ARMA11]],
    subject_count: int,
    comparisons: Sequence[Sequence[list[int]]],
    *,
    simulations: int,
    r2: float,
    seed: int,
) -> list[list[list[Array]]]:
    """For each comparison and each true family, blocks of evidence ``(families, simulations)``.

    A comparison lists its families, and a family its models' positions. Each family's
    ``simulations`` are shared out among its models and the subjects, and one simulation of a
    model serves all comparisons.
    """
    rng = np.random.default_rng(seed)
    fits: list[list[list[Array]]] = [[[] for _ in families] for families in comparisons]
    for subject, (designs, noise) in enumerate(subjects):
        # For each model: the comparison, the true family, and how many simulations that takes.
        uses: list[list[tuple[int, int, int]]] = [[] for _ in designs.models]
        for comparison, families in enumerate(comparisons):
            for family, members in enumerate(families):
                shares = _shares(len(members), simulations, subject, subject_count)
                for model, count in zip(members, shares, strict=True):
                    if count:
                        uses[model].append((comparison, family, count))
        counts = [max((count for *_, count in of_model), default=0) for of_model in uses]
        for lme, of_model in zip(_simulate(designs, noise, counts, r2, rng), uses, strict=True):
            for comparison, family, count in of_model:
                means = [mean_evidence(lme[members, :count]) for members in comparisons[comparison]]
                fits[comparison][family].append(np.array(means))
    return fits
