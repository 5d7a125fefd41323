"""How many subjects does it take?"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from .._arrays.checks import Array, Seed, number
from .._arrays.display import Blocks, Shown, Table
from .._arrays.messages import warn
from .._options import advice, option_at_fault
from ._power import FEWEST_FALSE, FrequenciesLike, ModelsLike, Power, Question
from ._uncertain import Method

# The first search and the curve take these shares of the simulations, but the curve no fewer.
_ROUGH, _CURVE, _FEWEST_ON_CURVE = 1 / 20, 1 / 5, 5000
# A size whose error is more than this share of it gets a warning.
_VAGUE = 0.25
_CURVE_POINTS, _CURVE_REACH, _FIRST_GUESS = 14, 1.5, 16
# The search ends at this share of the size, which is finer than the default simulations can tell.
_RESOLUTION = 0.01
# With sure subjects, and up to so many of them times models, power rises like a saw's teeth. They
# cross the target over about 1.4 sqrt(subjects) sizes, so every size within this many is tried.
_MOST_TOOTHED, _TEETH_REACH = 1000, 2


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


def _crossing(reaches: Callable[[int], bool], guess: int, step: float, most: int) -> int | None:
    """Where the power crosses the target, sought from a guess in steps that double."""
    low = high = min(guess, most)
    while not reaches(high):
        if high == most:
            return None
        low, high, step = high, min(most, math.ceil(high * (1 + step))), min(2 * step, 1)
    while low and reaches(low):
        high, low, step = low, math.floor(low / (1 + step)), min(2 * step, 1)
    while high - low > max(1, _RESOLUTION * high):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def _out_of_reach(target: float, tried: list[Power], most: int) -> ValueError:
    best, last = max(tried, key=lambda one: one.power), max(tried, key=lambda one: one.subjects)
    cause = (
        f"a power of {target:g} is not reached with up to {most:,} subjects; the best was about "
        f"{best.power:.2f}, with {best.subjects:,}"
    )
    if last._bias:
        return ValueError(f"{cause}. With {last.subjects:,}, {last._bias}")
    return ValueError(cause + advice("; lower {power}, or state the {frequencies} that matter"))


def _subjects_error(curve: list[Power], achieved: Power) -> float:
    """The slope is from a wide stretch, since power rises in small, uneven steps."""
    sizes, powers = np.transpose([(0, 0), *((one.subjects, one.power) for one in curve)])
    ends = np.minimum(achieved.subjects * np.array([1 / _CURVE_REACH, _CURVE_REACH]), sizes[-1])
    low, high = np.interp(ends, sizes, powers)
    if high <= low:
        return math.inf
    return float(
        achieved.standard_error * achieved.subjects * np.log(ends[1] / ends[0]) / (high - low)
    )


def _teeth_error(nearby: list[Power], subjects: int, target: float) -> float:
    """From each size's chance of being the first to reach the target in a new simulation."""
    margins = [(one.power - target) / max(one.standard_error, 1e-12) for one in nearby]
    none_yet = np.cumprod(special.ndtr(np.negative(margins)))
    is_first = -np.diff(none_yet, prepend=1)
    return math.sqrt(is_first @ np.square([one.subjects - subjects for one in nearby]))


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
    question = Question(models, frequencies, level, simulations, method)
    question.require_within_limits(1)
    population, full = question.population, question.simulations
    most = population.most_subjects
    while population.most_simulations(most) < full:
        most = most * 9 // 10
    # One seed for all sizes, so that `power` gives the same with it.
    seed = (
        rng if isinstance(rng, numbers.Integral) else np.random.default_rng(rng).integers(1 << 63)
    )
    tried: list[Power] = []

    @cache
    def estimate(share: float, subjects: int) -> Power:
        count = min(full, math.ceil(max(share * full, 5 * FEWEST_FALSE / question.level)))
        tried.append(question.estimate(subjects, count, int(seed)))
        return tried[-1]

    def reaches(share: float, subjects: int) -> bool:
        return estimate(share, subjects).power >= target

    subjects = _crossing(partial(reaches, _ROUGH), _FIRST_GUESS, 1, most)
    if subjects is None:  # the rough search may only just have missed it
        best = max(tried, key=lambda one: one.power + one.standard_error)
        subjects = best.subjects if best.power + 3 * best.standard_error >= target else None
    if subjects is not None:
        subjects = _crossing(partial(reaches, 1), subjects, 0.08, most)
    if subjects is None:
        raise _out_of_reach(target, tried, most)
    nearby: dict[int, Power] = {}
    if population.method is None and subjects * len(population.names) <= _MOST_TOOTHED:
        reach = math.ceil(_TEETH_REACH * math.sqrt(subjects))
        window = range(max(1, subjects - reach), subjects + reach + 1)
        nearby = {size: estimate(1, size) for size in window}
        subjects = next(size for size in window if reaches(1, size))
    achieved, end = estimate(1, subjects), min(most, math.ceil(_CURVE_REACH * subjects))
    sizes = np.unique(np.ceil(np.linspace(0, end, _CURVE_POINTS + 1)[1:])).astype(int).tolist()
    share = max(_CURVE, _FEWEST_ON_CURVE / full)
    apart = [size for size in sizes if abs(size - subjects) > 0.03 * end]
    others = [nearby.get(size) or estimate(share, size) for size in apart]
    curve = sorted([achieved, *others], key=lambda one: one.subjects)
    if achieved._bias:
        warn(achieved._bias, UserWarning)
    error = _subjects_error(curve, achieved)
    if nearby:
        error = max(error, _teeth_error(list(nearby.values()), subjects, target))
    if error > max(1, _VAGUE * subjects):
        warn(
            f"the sample size of {subjects:,} is very uncertain, and may be too large. Simulate "
            "more studies; and with fits, many more for each model than there are subjects",
            UserWarning,
        )
    return SampleSize(
        subjects=subjects,
        subjects_error=error,
        shortfalls=[size for size in nearby if size > subjects and not reaches(1, size)],
        target=target,
        achieved=achieved,
        sizes=np.array([one.subjects for one in curve]),
        power=np.array([one.power for one in curve]),
        standard_error=np.array([one.standard_error for one in curve]),
        names=achieved.names,
    )
