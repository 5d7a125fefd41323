"""How many subjects does it take?

A rough search with few simulations finds the neighbourhood, and a second with all of them finds the
size. Where power rises like a saw's teeth, every size near that one is tried too.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arrays.checks import Array, Seed, number
from .._arrays.display import Blocks, Shown, Table
from .._arrays.messages import warn
from .._arrays.process import isolated
from .._options import advice, option_at_fault
from ._power import FEWEST_FALSE_POSITIVES, FrequenciesLike, ModelsLike, Power, PowerAnalysis
from ._studies import CertainSubjects, Method

# The rough search starts from this size, and takes this share of the simulations.
_FIRST_GUESS = 16
_ROUGH_SHARE = 1 / 20
# A search ends at this share of the size, which is finer than the default simulations can tell.
_RESOLUTION = 0.01
# The curve has so many points, up to this multiple of the size. Each takes this share of the
# simulations, but no fewer than this.
_CURVE_POINTS = 14
_CURVE_REACH = 1.5
_CURVE_SHARE = 1 / 5
_FEWEST_ON_CURVE = 5000
# With sure subjects, and up to so many of them times models, power rises like a saw's teeth. They
# cross the target over about 1.4 sqrt(subjects) sizes, so every size within this many is tried.
_SAWTOOTH_LIMIT = 1000
_SAWTOOTH_REACH = 2
# A size whose error is more than this share of it gets a warning.
_LARGEST_RELATIVE_ERROR = 0.25


@dataclass(frozen=True, repr=False, eq=False)
class SampleSize(Shown):
    """The subjects that it takes, and the curve of power, from `sample_size`.

    Attributes
    ----------
    subjects : int
        The fewest that reach the target; in large studies, to within 1 %.
    subjects_error : float
        Its standard error, roughly.
    shortfalls : list of int
        Larger sizes that miss the target again. They are sought for a count of models, where
        subjects times models are at most 1,000.
    target : float
    achieved : Power
        The power and the threshold with those subjects.
    sizes, power, standard_error : ndarray
        The curve, which includes ``subjects``. Its other points have fewer simulations.
    names : list
    """

    subjects: int
    subjects_error: float
    shortfalls: list[int]
    target: float
    achieved: Power
    sizes: Array
    power: Array
    standard_error: Array
    names: list[Hashable]

    def _blocks(self) -> Blocks:
        blocks: Blocks = [
            f"a power of {self.target:g} takes {self.subjects:,} subjects (standard error about "
            f"{self.subjects_error:,.1f})"
        ]
        if self.shortfalls:
            sizes = ", ".join(map(str, self.shortfalls))
            blocks.append(f"but it falls short again with {sizes}, as counts are coarse")
        points = zip(self.sizes, self.power, self.standard_error, strict=True)
        curve = [[f"{size:,}", f"{power:.3f}", f"{error:.3f}"] for size, power, error in points]
        header = ["subjects", "power", "standard error"]
        return [*blocks, *self.achieved._blocks(), "", Table(header, curve)]


class _SizeSearch:
    """Estimates the power at the sizes that a search asks for, each once."""

    def __init__(self, analysis: PowerAnalysis, target: float, rng: Seed) -> None:
        self._analysis = analysis
        self._target = target
        self.most_subjects = analysis.population.most_subjects
        while analysis.population.most_simulations(self.most_subjects) < analysis.simulations:
            self.most_subjects = self.most_subjects * 9 // 10
        # One seed for all sizes, so that `power` gives the same with it.
        seed = (
            rng
            if isinstance(rng, numbers.Integral)
            else np.random.default_rng(rng).integers(1 << 63)
        )
        self._seed = int(seed)
        self._tried: dict[tuple[int, float], Power] = {}

    def estimate(self, subjects: int, share: float = 1) -> Power:
        """Return the power from this share of the simulations, or as many as the level needs."""
        if (subjects, share) not in self._tried:
            analysis = self._analysis
            fewest = 5 * FEWEST_FALSE_POSITIVES / analysis.level
            wanted = math.ceil(max(share * analysis.simulations, fewest))
            simulations = min(analysis.simulations, wanted)
            self._tried[subjects, share] = analysis.estimate(subjects, simulations, self._seed)
        return self._tried[subjects, share]

    def reaches(self, subjects: int, share: float = 1) -> bool:
        return self.estimate(subjects, share).power >= self._target

    def _bisect(self, guess: int, step: float, share: float) -> int | None:
        """Return a size at which the power crosses the target, or None if it never gets there.

        The crossing is first bracketed from the guess, by relative steps that double.
        """
        low = high = min(guess, self.most_subjects)
        while not self.reaches(high, share):
            if high == self.most_subjects:
                return None
            low = high
            high = min(self.most_subjects, math.ceil(high * (1 + step)))
            step = min(2 * step, 1)
        while low and self.reaches(low, share):
            high = low
            low = math.floor(low / (1 + step))
            step = min(2 * step, 1)
        while high - low > max(1, _RESOLUTION * high):
            middle = (low + high) // 2
            if self.reaches(middle, share):
                high = middle
            else:
                low = middle
        return high

    def find_size(self) -> int:
        """Search roughly and then with all simulations. Raise if no size reaches the target."""
        subjects = self._bisect(_FIRST_GUESS, step=1, share=_ROUGH_SHARE)
        if subjects is None:  # the rough search may only just have missed it
            best = max(self._tried.values(), key=lambda point: point.power + point.standard_error)
            if best.power + 3 * best.standard_error >= self._target:
                subjects = best.subjects
        if subjects is not None:
            subjects = self._bisect(subjects, step=0.08, share=1)
        if subjects is not None:
            return subjects
        best = max(self._tried.values(), key=lambda point: point.power)
        largest = max(self._tried.values(), key=lambda point: point.subjects)
        cause = (
            f"a power of {self._target:g} is not reached with up to {self.most_subjects:,} "
            f"subjects; the best was about {best.power:.2f}, with {best.subjects:,}"
        )
        if largest._bias:
            raise ValueError(f"{cause}. With {largest.subjects:,}, {largest._bias}")
        raise ValueError(cause + advice("; lower {power}, or state the {frequencies} that matter"))


def _error_from_slope(curve: list[Power], achieved: Power) -> float:
    """Turn the power's standard error into one of the size, by the slope of the curve.

    The slope is from a wide stretch, since power rises in small, uneven steps.
    """
    sizes = [0, *(point.subjects for point in curve)]
    powers = [0, *(point.power for point in curve)]
    ends = np.minimum(achieved.subjects * np.array([1 / _CURVE_REACH, _CURVE_REACH]), sizes[-1])
    low, high = np.interp(ends, sizes, powers)
    if high <= low:
        return math.inf
    return float(
        achieved.standard_error * achieved.subjects * np.log(ends[1] / ends[0]) / (high - low)
    )


def _error_from_sawtooth(nearby: list[Power], subjects: int, target: float) -> float:
    """Return the size's error, from each size's chance of being first to reach the target anew."""
    margins = [(point.power - target) / max(point.standard_error, 1e-12) for point in nearby]
    none_yet = np.cumprod(special.ndtr(np.negative(margins)))
    chance_of_first = -np.diff(none_yet, prepend=1)
    return math.sqrt(chance_of_first @ np.square([point.subjects - subjects for point in nearby]))


@isolated
def sample_size(
    models: ModelsLike,
    *,
    power: float = 0.8,
    frequencies: FrequenciesLike | None = None,
    level: float = 0.05,
    simulations: int | None = None,
    rng: Seed = 0,
    method: Method = "auto",
) -> SampleSize:
    """The number of subjects at which `power` reaches a target, and the curve around it.

    With few models and sure subjects, power rises like a saw's teeth, as the binomial test's does.
    A slightly larger study may then miss the target again; see `SampleSize.shortfalls`.

    Parameters
    ----------
    models, frequencies, level, simulations, rng, method
        As for `power`, whose limit on the subjects ends the search with an error.
    power : float
        The target.

    Returns
    -------
    SampleSize

    See Also
    --------
    power, fastbms.plot.power

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.planning.sample_size(3, frequencies=[0.7, 0.2, 0.1])
    >>> result.subjects, round(result.achieved.power, 1)
    (16, 0.8)
    """
    target = number(power, option_at_fault("power"))
    if not 0 < target < 1:
        raise ValueError(option_at_fault("power") + f" must be between 0 and 1; got {power}")
    analysis = PowerAnalysis(models, frequencies, level, simulations, method)
    analysis.require_within_limits(1)
    search = _SizeSearch(analysis, target, rng)
    subjects = search.find_size()

    nearby: dict[int, Power] = {}
    are_certain = isinstance(analysis.population, CertainSubjects)
    if are_certain and subjects * len(analysis.population.names) <= _SAWTOOTH_LIMIT:
        reach = math.ceil(_SAWTOOTH_REACH * math.sqrt(subjects))
        window = range(max(1, subjects - reach), subjects + reach + 1)
        nearby = {size: search.estimate(size) for size in window}
        subjects = next(size for size in window if search.reaches(size))
    achieved = search.estimate(subjects)

    end = min(search.most_subjects, math.ceil(_CURVE_REACH * subjects))
    sizes = np.unique(np.ceil(np.linspace(0, end, _CURVE_POINTS + 1)[1:])).astype(int).tolist()
    share = max(_CURVE_SHARE, _FEWEST_ON_CURVE / analysis.simulations)
    curve = [achieved]
    for size in sizes:
        if abs(size - subjects) > 0.03 * end:
            curve.append(nearby[size] if size in nearby else search.estimate(size, share))
    curve.sort(key=lambda point: point.subjects)

    if achieved._bias:
        warn(achieved._bias, UserWarning)
    error = _error_from_slope(curve, achieved)
    if nearby:
        error = max(error, _error_from_sawtooth(list(nearby.values()), subjects, target))
    if error > max(1, _LARGEST_RELATIVE_ERROR * subjects):
        warn(
            f"the sample size of {subjects:,} is very uncertain, and may be too large. Simulate "
            "more studies; and with fits, many more for each model than there are subjects",
            UserWarning,
        )
    return SampleSize(
        subjects=subjects,
        subjects_error=error,
        shortfalls=[size for size in nearby if size > subjects and not search.reaches(size)],
        target=target,
        achieved=achieved,
        sizes=np.array([point.subjects for point in curve]),
        power=np.array([point.power for point in curve]),
        standard_error=np.array([point.standard_error for point in curve]),
        names=achieved.names,
    )
