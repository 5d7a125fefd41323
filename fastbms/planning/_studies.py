"""What power needs of simulated studies, whichever way their subjects are identified."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays.checks import Array
from .._arrays.labels import Names


class Studies(NamedTuple):
    leaders: Array  # each study's model of the greatest exceedance
    exceedances: Array  # those greatest
    # Lists again which fit each subject got, as (studies, subjects), some studies at a time.
    picks: Callable[[], Iterator[Array]] | None


class Population(Protocol):
    names: Names
    method: str | None  # None if all methods agree
    most_subjects: int
    usual_simulations: int

    def most_simulations(self, subjects: int) -> int: ...

    def studies(self, counts: Array, rng: np.random.Generator) -> Studies:
        """``counts`` is ``(studies, models)``: how many subjects follow each model."""

    def error_of_fits(self, studies: Sequence[Studies], weights: Sequence[Array]) -> float:
        """The standard error that a finite number of fits gives to the sum of the weights."""
