"""How often would a study of this size find the most frequent model?

Studies are simulated twice (Piray, 2025). Those under equal frequencies set the threshold on the
exceedance probability, and those under the population's frequencies give the power.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays.checks import Array, Seed, finite_floats, number, require, whole_number
from .._arrays.display import Blocks, Shown, Table
from .._arrays.labels import Names, is_labelled, is_numbered
from .._arrays.messages import listed, quoted, warn
from .._arrays.process import isolated
from .._options import option_at_fault
from ._recovery import FitsLike, Recovery, read_fits
from ._studies import CertainSubjects, Method, SimulatedStudies, UncertainSubjects

ModelsLike: TypeAlias = int | Recovery | FitsLike
FrequenciesLike: TypeAlias = ArrayLike | Mapping[Hashable, float]

# Exceedances that are equal but for the error of their integration must not be told apart.
_ACCURACY = 1e-9
# The threshold rests on the studies that pass it by chance, of which there must be this many.
FEWEST_FALSE_POSITIVES = 10
# Frequencies such as three times 0.33 are taken as meant.
_SUM_TOLERANCE = 0.0101
_NORMAL_QUANTILES = special.ndtri((np.arange(201) + 0.5) / 201)
_USUAL_THRESHOLD = 0.95


@dataclass(frozen=True, repr=False, eq=False)
class Power(Shown):
    """A study's power, and the threshold at which it holds, from `power`.

    Attributes
    ----------
    power : float
        The share of studies in which the most frequent model has the greatest exceedance, and
        that is above ``threshold``.
    standard_error : float
        Of ``power``: from the number of studies, from the threshold's own error, and from the
        number of any simulated fits.
    threshold : float
        On the exceedance probability, not the protected one. The power holds only if the real
        analysis uses it.
    method : str or None
        The method of `fastbms.group.rfx` that the threshold holds for; None for a count.
    false_positive_rate : float
        How often some model passes it if all are equally frequent. It is at most ``level``.
    wrong_winner_rate : float
        How often another model than the most frequent passes it, in the studies of ``power``.
    subjects, simulations : int
    level : float
    names : list
    """

    power: float
    standard_error: float
    threshold: float
    method: str | None
    false_positive_rate: float
    wrong_winner_rate: float
    subjects: int
    simulations: int
    level: float
    names: list[Hashable]
    _bias: str = ""  # a warning, if the evidence favours one model

    def _blocks(self) -> Blocks:
        # Rounded up, since a threshold that is rounded down would let more studies pass.
        digits = 3 + min(7, math.ceil(-math.log10(max(1 - self.threshold, _ACCURACY))))
        threshold = min(1.0, math.ceil(self.threshold * 10**digits) / 10**digits)
        method = f", for the method {self.method} alone" if self.method else ""
        rows = [
            ["power", f"{self.power:.3f}"],
            ["its standard error", f"{self.standard_error:.3f}"],
            [f"threshold on the exceedance probability{method}", f"{threshold:.{digits}f}"],
            [
                "some model passes, though all are equally frequent",
                f"{self.false_positive_rate:.3f}",
            ],
            [
                "a model passes, though another is the most frequent",
                f"{self.wrong_winner_rate:.3f}",
            ],
        ]
        size = f"{self.subjects:,} subjects and {len(self.names)} models"
        return [Table([f"{size}, in {self.simulations:,} simulated studies", ""], rows)]


def _population(models: ModelsLike, method: Method) -> CertainSubjects | UncertainSubjects:
    """Return the kind of subjects that ``models`` stands for: a count, a recovery, or fits."""
    if isinstance(models, numbers.Number | str):
        return CertainSubjects(models)  # type: ignore[arg-type]
    if not isinstance(models, Recovery):
        models = read_fits(models, "models")
    return UncertainSubjects(models, method)


def _order_frequencies(given: FrequenciesLike, names: Names) -> ArrayLike:
    """Put a dict or a Series into the order of the models. If they have no names, keep its own."""
    if isinstance(given, Mapping):
        labels, shares = list(given), list(given.values())
    elif is_labelled(given) and not is_numbered(given.index):
        labels, shares = list(given.index), np.asarray(given).tolist()
    else:
        return given
    if len(labels) == len(names) and set(labels) == set(names):
        return [shares[labels.index(name)] for name in names]
    if not is_numbered(names):
        raise ValueError(f"frequencies are of {listed(labels)}, but the models are {listed(names)}")
    return shares


def _checked_frequencies(given: FrequenciesLike, names: Names) -> Array:
    name = option_at_fault("frequencies")
    shares = finite_floats(_order_frequencies(given, names), name)
    if shares.shape != (len(names),):
        raise ValueError(
            name + f" needs one for each of the {len(names)} models; got {shares.size}"
        )
    require(shares, shares >= 0, name, "0 or more")
    if abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(name + f" must sum to 1; got {shares.sum():g}")
    if np.count_nonzero(shares == shares.max()) > 1:
        raise ValueError(name + " must have one model that is the most frequent, but several tie")
    return shares / shares.sum()


def _bias_warning(null: SimulatedStudies, threshold: float, level: float, names: Names) -> str:
    """Return a warning if the evidence favours one model under equal frequencies, or else ""."""
    # Without bias, two models have a threshold of 1 - level / 2, and more models a lower one.
    if 1 - threshold > level / 10:
        return ""
    wins = np.bincount(null.leaders[null.exceedances > _USUAL_THRESHOLD], minlength=len(names))
    effect = "that no threshold helps" if threshold >= 1 else "that the threshold is extreme"
    return (
        f"the evidence is so biased {effect}: although all models are equally frequent, model "
        f"{quoted(names[int(wins.argmax())])} has an exceedance above {_USUAL_THRESHOLD} in "
        f"{wins.max() / len(null.leaders):.0%} of the studies. More subjects make that worse, and "
        "so do too few simulated fits"
    )


class PowerAnalysis:
    """The checked arguments of `power`, but for the subjects, which `sample_size` varies."""

    def __init__(
        self,
        models: ModelsLike,
        frequencies: FrequenciesLike | None,
        level: float,
        simulations: int | None,
        method: Method,
    ) -> None:
        self.population = _population(models, method)
        self._frequencies = None
        if frequencies is not None:
            self._frequencies = _checked_frequencies(frequencies, self.population.names)
        self.level = number(level, option_at_fault("level"))
        if not 0 < self.level < 0.5:
            raise ValueError(option_at_fault("level") + f" must be between 0 and 0.5; got {level}")
        if simulations is None:
            simulations = self.population.default_simulations
        fewest = math.ceil(FEWEST_FALSE_POSITIVES / self.level)
        if whole_number(simulations, option_at_fault("simulations"), 1) < fewest:
            raise ValueError(
                option_at_fault("simulations") + f" must be at least {fewest:,} to find the "
                f"threshold for a level of {level:g}; got {simulations:,}"
            )
        self.simulations = simulations

    def require_within_limits(self, subjects: int) -> None:
        whole_number(subjects, option_at_fault("subjects"), 1, self.population.most_subjects)
        most = self.population.most_simulations(subjects)
        if self.simulations > most:
            raise ValueError(
                option_at_fault("simulations") + f" may be at most {most:,} for {subjects:,} "
                f"subjects and {len(self.population.names)} models; got {self.simulations:,}"
            )

    def estimate(self, subjects: int, simulations: int, seed: Seed) -> Power:
        """Estimate the power with so many subjects, from so many studies of each kind."""
        population = self.population
        k = len(population.names)
        rng = np.random.default_rng(seed)
        null = population.simulate(rng.multinomial(subjects, np.full(k, 1 / k), simulations), rng)
        frequencies = self._frequencies
        if frequencies is None:
            frequencies = rng.dirichlet(np.ones(k), simulations)
        studies = population.simulate(rng.multinomial(subjects, frequencies, simulations), rng)

        null_descending = np.sort(null.exceedances)[::-1] + _ACCURACY
        allowed_false = math.floor(self.level * simulations + 1e-9)
        threshold = min(1.0, float(null_descending[allowed_false]))
        is_false_positive = null.exceedances > threshold
        passes = studies.exceedances > threshold
        is_right = studies.leaders == frequencies.argmax(axis=-1)
        power = np.mean(passes & is_right)

        # In a new simulation, the threshold would have another rank among the null studies.
        level_error = math.sqrt(self.level * (1 - self.level) / simulations)
        ranks = np.rint(allowed_false + simulations * level_error * _NORMAL_QUANTILES).astype(int)
        other_thresholds = null_descending[ranks.clip(0, simulations - 1)]
        missed = np.sort(studies.exceedances[is_right]).searchsorted(other_thresholds, "right")
        threshold_error = missed.std() / simulations
        # What makes more studies pass by chance raises the threshold, and so costs power.
        slope = threshold_error / level_error
        weights = [(passes & is_right) / simulations, is_false_positive * -slope / simulations]
        fits_error = population.error_from_fits([studies, null], weights)
        sampling_error = math.sqrt(power * (1 - power) / simulations)
        return Power(
            power=float(power),
            standard_error=math.hypot(sampling_error, threshold_error, fits_error),
            threshold=threshold,
            method=population.method,
            false_positive_rate=float(is_false_positive.mean()),
            wrong_winner_rate=float(np.mean(passes & ~is_right)),
            subjects=int(subjects),
            simulations=int(simulations),
            level=self.level,
            names=list(population.names),
            _bias=_bias_warning(null, threshold, self.level, population.names),
        )


@isolated
def power(
    subjects: int,
    models: ModelsLike,
    *,
    frequencies: FrequenciesLike | None = None,
    level: float = 0.05,
    simulations: int | None = None,
    rng: Seed = 0,
    method: Method = "auto",
) -> Power:
    """The chance that random-effects selection finds the most frequent model (Piray, 2025).

    Each simulated study draws its subjects' models from the population's frequencies. The
    threshold on the greatest exceedance is the least that equal frequencies pass in at most
    ``level`` of the studies.

    Parameters
    ----------
    subjects : int
        Up to 10,000, or with uncertain subjects 2,000.
    models : int, Recovery, or array_like of shape (true, models, simulations)
        With a count, up to 100, each subject's model is known without error, as in the paper.
        Otherwise each subject gets the log evidences of one simulation of its true model. For BICs
        and the like, or for names, see `Recovery.from_fits`.
    frequencies : array_like, shape (models,), or dict, optional
        The population's; a dict or a Series goes by the models' names. By default each study draws
        them from a flat Dirichlet distribution.
    level : float
    simulations : int, optional
        The studies under equal frequencies, and again under the others. By default 60,000 for a
        count, and otherwise 10,000.
    rng : int or Generator
    method : {"auto", "exact", "ep", "vb"}
        That of `fastbms.group.rfx` in the real analysis, whose own default is ``"vb"``. The
        threshold holds for no other. For a count, all are the same.

    Returns
    -------
    Power

    Warns
    -----
    UserWarning
        If the evidence favours one model so much that equal frequencies give it a sure win.

    See Also
    --------
    sample_size, recovery, fastbms.plot.power

    References
    ----------
    Piray (2025), Nature Human Behaviour.

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.planning.power(30, 2)
    >>> round(result.power, 3), round(result.threshold, 3)
    (0.645, 0.965)
    """
    analysis = PowerAnalysis(models, frequencies, level, simulations, method)
    analysis.require_within_limits(subjects)
    result = analysis.estimate(subjects, analysis.simulations, rng)
    if result._bias:
        warn(result._bias, UserWarning)
    return result
