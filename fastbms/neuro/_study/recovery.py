"""Could a study's designs tell the compared apart, in one voxel of one subject?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..._arrays.checks import Array
from ..._linear.covariance import ARMA11
from ..._linear.designs import model_space
from ..._linear.plan import Planner
from ..._linear.simulate import Simulator
from ...planning import Recovery
from .._outputs.records import Record
from .._subject.evidence import Models
from .._subject.outputs import mean_evidence
from .comparisons import Comparison
from .config import Config

# The key of the comparison among all models, which no factor can have as its name.
OVERALL = ""
# A matrix of more could not be read, and its work grows with their square.
MOST_COMPARED = 64


class Sample(NamedTuple):
    """One subject's designs, and the noise to simulate."""

    models: Models
    noise: ARMA11


def spread(names: Sequence[str], most: int) -> list[str]:
    """Up to so many, evenly from the first to the last."""
    return [names[at] for at in np.unique(np.linspace(0, len(names) - 1, most).round().astype(int))]


def recorded_noise(record: Record) -> ARMA11:
    """A subject's, or that of its median voxel."""
    results = record["results"]
    if quartiles := results.get("arma_quartiles"):
        return ARMA11(quartiles["rho"][1], quartiles["phi"][1])
    if arma := results.get("arma"):
        return ARMA11(arma["rho"], arma["phi"])
    rho = results["ar1_quartiles"][1] if results.get("ar1_quartiles") else results["ar1"]
    return ARMA11(rho, rho)


def questions(config: Config) -> dict[str, Comparison]:
    everything = Comparison(list(config.models), config.group_level.families)
    asked = {OVERALL: everything} | config.comparisons
    return {name: one for name, one in asked.items() if 2 <= len(one.members) <= MOST_COMPARED}


def _simulate(
    sample: Sample, counts: Sequence[int], r2: float, rng: np.random.Generator
) -> Iterable[Array]:
    """For each model as the true one, the evidence of all, ``(models, count)``."""
    designs = sample.models.designs
    space = model_space(designs.models)
    options: Record = {"folds": sample.models.labels, "nuisance": designs.nuisance}
    planner = Planner(space, cov=sample.noise, unseen="unit-information", **options)
    simulator = Simulator(space, planner, designs.nuisance)
    for design, columns, count in zip(designs.models, space.members, counts, strict=True):
        # Confounds have many columns, which would otherwise take most of the effect.
        is_confound = np.array([name in designs.per_run for name in design.columns], bool)
        parts = [columns[~is_confound], columns[is_confound]]
        yield simulator.evidence(parts, r2, count, rng) if count else np.empty((len(counts), 0))


def _turns(members: int, simulations: int, subject: int, subjects: int) -> Array:
    """How many of a family's simulations each member has in this subject."""
    numbers = np.arange(simulations)
    return np.bincount(numbers[numbers // members % subjects == subject] % members, None, members)


def recover(
    config: Config, asked: Mapping[str, Comparison], samples: Iterable[Sample], subjects: int
) -> dict[str, Recovery]:
    """The simulations are shared out among the subjects, and serve all comparisons."""
    wanted, rng = config.recovery, np.random.default_rng(config.group_level.seed)
    place = {model: at for at, model in enumerate(config.models)}
    sides = {
        name: [[place[model] for model in models] for models in comparison.members.values()]
        for name, comparison in asked.items()
    }
    fits = {name: [list[Array]() for _ in sides[name]] for name in asked}
    for subject, sample in enumerate(samples):
        uses: list[list[tuple[str, int, int]]] = [[] for _ in place]
        for name in asked:
            for side, members in enumerate(sides[name]):
                turns = _turns(len(members), wanted.simulations, subject, subjects)
                for model, count in zip(members, turns.tolist(), strict=True):
                    uses[model] += [(name, side, count)] if count else []
        counts = [max((count for *_, count in of_model), default=0) for of_model in uses]
        with threadpool_limits(1, "blas"):  # its idle threads would spin on the kernels' cores
            simulated = _simulate(sample, counts, wanted.r2, rng)
            for lme, of_model in zip(simulated, uses, strict=True):
                for name, side, count in of_model:
                    means = [mean_evidence(lme[members, :count]) for members in sides[name]]
                    fits[name][side].append(np.array(means))
    return {
        name: replace(
            Recovery.from_fits(list(map(np.hstack, fits.pop(name))), names=list(one.members)),
            r2=wanted.r2,
        )
        for name, one in asked.items()
    }


def effect_in_words(config: Config) -> str:
    """What was simulated, but for the designs and the noise."""
    share = f"{100 * config.recovery.r2:g} %"
    text = (
        f"the true model's regressors had random weights, and together explained {share} of the "
        "variance that the nuisance leaves in one voxel"
    )
    if any(model.confounds or model.designs for model in config.models.values()):
        text += "; any confounds of its own added as much again"
    return text
