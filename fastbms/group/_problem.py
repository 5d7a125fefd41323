"""What is asked of random-effects selection, checked, with the defaults filled in."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import (
    Array,
    NanPolicy,
    Seed,
    choice,
    first_index,
    floats,
    require,
    whole_number,
)
from .._arrays.labels import Families, families_of
from .._arrays.messages import warn
from .._arrays.voxels import Voxels
from .._options import advice, option_at_fault
from .._tables.evidence.choices import FACTORS, Values
from ..kernels.group.shared import LARGEST_PRIOR, SMALLEST_PRIOR
from ._derived import of_families, scaled
from ._mixture import MOST_ENTRIES, MOST_WORK, cost_of, size_of

Method: TypeAlias = Literal["vb", "gibbs", "exact", "ep", "auto"]
Within: TypeAlias = Literal["dirichlet", "equal"]

METHODS = "vb", "gibbs", "exact", "ep", "auto"
BATCHES = 20
# Evidence up to this size is copied for what is computed later; more is only referred to.
_COPIED_BYTES = 1 << 20
# Below this prior, expectation propagation often has no fixed point to find.
_LEAST_EP_PRIOR = 0.5
# Multiplications for each voxel up to which "auto" is exact: some seconds for a brain.
_AUTO_WORK = 2_000_000


class Options(NamedTuple):
    """As for `rfx`."""

    alpha0: ArrayLike | None
    method: Method
    nan_policy: NanPolicy
    rng: Seed
    samples: int
    within: Within | None


class Problem(NamedTuple):
    """Selection over the rows of ``evidence``: models, or families that share equally."""

    evidence: Voxels
    alpha0: Array
    groups: Families
    method: str
    within: Within
    omit: bool
    samples: int = 0
    seed: int = 0

    @property
    def family_prior(self) -> Array:
        return np.bincount(self.groups.of_model, self.alpha0)


def evidence_of(
    lme: ArrayLike, axes: tuple[str, ...], values: Values, nan_policy: NanPolicy, name: str = "lme"
) -> Voxels:
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    evidence = Voxels(lme, name, axes)
    data = evidence.data
    if nan_policy == "raise" and (np.ma.is_masked(data) or np.isnan(data.min(initial=0))):
        place = first_index(np.isnan(floats(data, name)))
        raise ValueError(f'{name} has NaN at index {place}, and nan_policy is "raise"')
    if data.nbytes <= _COPIED_BYTES:
        evidence.detach()
    return scaled(evidence, FACTORS[values])


def _within(options: Options, groups: Families) -> Within:
    """Variational Bayes favours a family for its size alone if its models' priors are smaller."""
    if options.within is not None:
        choice(options.within, "within", ("dirichlet", "equal"))
        return options.within
    if options.method in ("vb", "gibbs"):
        biased = options.method == "vb" and options.alpha0 is None and not groups.are_equal
        return "equal" if biased else "dirichlet"
    return "equal"


def _prior(alpha0: ArrayLike | None, groups: Families, unit: str) -> Array:
    if alpha0 is None:
        return groups.shares
    prior, count = floats(alpha0, "alpha0"), len(groups.of_model)
    if prior.shape not in ((), (count,)):
        raise ValueError(
            f"alpha0 must be one number or one for each of the {count} {unit}; "
            f"got shape {prior.shape}"
        )
    valid = (prior >= SMALLEST_PRIOR) & (prior <= LARGEST_PRIOR)
    require(prior, valid, option_at_fault("alpha0"), "positive, from 1e-10 to 1e9")
    return np.full(count, prior)


def _method(method: Method, n: int, alpha0: Array) -> str:
    """It depends on the sizes and the prior alone, so a voxel's result is the same in any map."""
    entries, work = size_of(n, len(alpha0))
    possible = entries <= MOST_ENTRIES and work <= MOST_WORK
    reliable = alpha0.min() >= _LEAST_EP_PRIOR
    if method == "auto":
        method = (
            "exact" if possible and (not reliable or cost_of(n, alpha0) <= _AUTO_WORK) else "ep"
        )
    if method == "exact" and not possible:
        raise ValueError(
            advice("{method=exact}") + f" is too large for {n:,} subjects and {len(alpha0):,} "
            f"models, whose posterior has {entries / len(alpha0):.3g} components"
            + advice("; use {method=ep}")
        )
    if method == "ep" and not reliable:
        other = advice("{method=exact} or {method=gibbs}" if possible else "{method=gibbs}")
        remedy = "Use " + other + ", or a larger alpha0"
        remedy += advice(", or {within=equal} for families")
        raise ValueError(
            f"expectation propagation does not converge reliably with alpha0 below "
            f"{_LEAST_EP_PRIOR}; got {alpha0.min():.3g}. " + remedy
        )
    return method


def pose(evidence: Voxels, groups: Families, options: Options) -> Problem:
    method: str = choice(options.method, "method", METHODS)
    within, unit = _within(options, groups), "models"
    if within == "equal" and not groups.are_single:
        evidence, unit = of_families(evidence, groups), "families"
        groups = families_of(None, len(groups.names))
    alpha0, omit = _prior(options.alpha0, groups, unit), options.nan_policy == "omit"
    if method == "gibbs":
        samples = whole_number(options.samples, "samples", BATCHES)
        seed = int(np.random.default_rng(options.rng).integers(1 << 63))
        return Problem(evidence, alpha0, groups, method, within, omit, samples, seed)
    if method != "vb":
        method = _method(options.method, evidence.lead[0], alpha0)
    elif not (options.alpha0 is None and groups.are_equal) and alpha0.min() < min(1, alpha0.max()):
        warn(
            "variational Bayes is biased where alpha0 is unequal and below 1, and can be sure of "
            "a winner without any evidence"
            + advice("; use {method=auto}, or {within=equal} for families"),
            UserWarning,
        )
    return Problem(evidence, alpha0, groups, method, within, omit)
