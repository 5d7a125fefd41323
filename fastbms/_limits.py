"""The defaults and limits of cluster tests and of simulations.

Options are checked against them before any work starts, so nothing heavy is imported here.
"""

import math

from ._arrays.checks import number, whole_number

# Clusters form where z is above the threshold, and count as findings with a p of at most the level.
THRESHOLD = 2.3
LEVEL = 0.05
PERMUTATIONS = 5000
# Work grows with the square of the models, and power falls with each rival.
MOST_MODELS = 12
# With fewer, no p-value could reach the level.
FEWEST_PERMUTATIONS = 19
MOST_PERMUTATIONS = 1_000_000
# The subjects that a correlation with a covariate needs.
FEWEST_RELATED = 3
# One table has no clusters to form, so with this threshold every z gets its p.
ANY_Z = 1e-12
# The share of the variance that a simulated model explains.
_MOST_R2 = 0.999


def checked_r2(r2: float, name: str) -> float:
    if not 0 <= number(r2, name) <= _MOST_R2:
        raise ValueError(name + f" must be a share of the variance, from 0 to {_MOST_R2}; got {r2}")
    return float(r2)


def checked_permutations(permutations: int, name: str, fewest: int = 1) -> int:
    return whole_number(permutations, name, fewest, MOST_PERMUTATIONS)


def too_many_models(count: int, *, are_families: bool) -> str | None:
    """Return a message if the models or families are too many to test, and otherwise None."""
    if count <= MOST_MODELS:
        return None
    unit, remedy = ("families", "fewer") if are_families else ("models", "families")
    return (
        f"the cluster test compares each pair, and so takes at most {MOST_MODELS} {unit}; there "
        f"are {count:,}. Compare {remedy}, such as those with and without a feature"
    )


def too_few_subjects(
    subjects: int, threshold: float = THRESHOLD, *, by_scores: bool = False
) -> str | None:
    """Return a message if the subjects are too few to pass the threshold, and otherwise None.

    Even if all agree, z is only ``n / sqrt(n + 1)``. In a comparison ``by_scores``, that of an
    added column is up to ``sqrt(n)``.
    """
    if subjects / math.sqrt(subjects + 1) > threshold:
        return None
    fewest = threshold * (threshold + math.hypot(threshold, 2)) / 2 // 1 + 1
    if by_scores and math.sqrt(subjects) > threshold:
        return (
            f"there are too few subjects ({subjects}) for any corrected finding but that of an "
            f"added column: others take {fewest:,.0f} who all agree to pass z = {threshold:g}"
        )
    return (
        f"there are too few subjects ({subjects}) for any corrected finding: it takes "
        f"{fewest:,.0f} who all agree to pass z = {threshold:g}"
    )


def too_few_related(subjects: int, threshold: float = THRESHOLD, adjusted: int = 0) -> str | None:
    """As `too_few_subjects`, for a covariate, whose z is at most ``sqrt(n - 1 - adjusted)``."""
    if math.sqrt(subjects - 1 - adjusted) > threshold:
        return None
    fewest = threshold * threshold // 1 + 2 + adjusted
    return (
        f"there are too few subjects ({subjects}) for any corrected relation: it takes "
        f"{fewest:,.0f} and a perfect correlation to pass z = {threshold:g}"
    )
