"""Posterior probabilities, the evidence of families of models, and model averages."""

from __future__ import annotations

import math

from ._runtime.arguments import Numbers, results
from ._runtime.compile import helper, job
from ._runtime.public import public
from ._runtime.queue import BLOCK, STOP, claimed, queue_of
from ._runtime.source import (
    AIM_FIELDS,
    aim_at,
    aim_at_tile,
    prefetch_following,
    read_row,
    read_without_prefetch,
    row_address,
    source_of,
    write_row,
)
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes
from ._vector.lanemath import exp, log, log1p
from ._vector.lanes import LANES, fma, larger, splat, where
from ._vector.panels import (
    address_of,
    flat_copy,
    items_from,
    keep_alive,
    load,
    new_indices,
    new_numbers,
    new_panel,
    store,
)
from ._vector.products import clear

_SAME, _DIFFERENT = range(2)


@helper
def _weigh(
    lme: Array,
    prior: Array,
    weighted: bool,
    members: Array,
    start: int,
    stop: int,
    aims: Array,
    weights: Array,
    out: Array,
) -> tuple[Lanes, Lanes, Lanes]:
    """Fill ``weights`` with ``prior * exp(lme - peak)`` for the member models.

    Returns the peak, the sum of the weights and the sum of the prior. While the
    exponentials keep the processor busy, it prefetches the next voxels of ``lme`` and ``out``.
    """
    prior_aim = items_from(aims, AIM_FIELDS)
    aim_at(lme, start, stop, aims)
    aim_at(prior, start, stop, prior_aim)
    peak = splat(-math.inf)
    mass = splat(0.0 if weighted else len(members))
    for index in range(len(members)):
        value = read_without_prefetch(lme, aims, 0, members[index])
        if weighted:
            share = read_row(prior, prior_aim, 0, members[index])
            value = where((share == 0.0) & (value < math.inf), -math.inf, value)
            mass += share
        store(weights, index, value)
        peak = larger(value, peak)
    origin = where(peak == -math.inf, 0.0, peak)
    total = splat(0.0)
    for index in range(len(members)):
        prefetch_following(row_address(lme, members[index]) + aims[0])
        if index < len(out):
            prefetch_following(address_of(out) + index * out.strides[0] + 8 * start)
        weight = exp(load(weights, index) - origin)
        if weighted:
            weight *= read_row(prior, prior_aim, 0, members[index])
        store(weights, index, weight)
        total += weight
    return origin, total, mass


@job
def probabilities_job(
    queue: Array, lme: Array, prior: Array, weighted: bool, members: Array, out: Array
) -> None:
    """Compute ``prior exp(lme) / sum(prior exp(lme))`` (Soch, cvLME manual, eq. 1.6).

    The prior is read only if ``weighted``. Its twin is
    ``reference.models.posterior_probabilities``.
    """
    if ran_on_threads(queue):
        return
    aims = new_indices(2 * AIM_FIELDS)
    weights = new_panel(len(members))
    stop = queue[STOP]
    for start in claimed(queue, LANES):
        total = _weigh(lme, prior, weighted, members, start, stop, aims, weights, out)[1]
        scale = 1.0 / total
        for model in range(len(members)):
            write_row(out, model, start, stop, load(weights, model) * scale)


@job
def families_job(
    queue: Array,
    lme: Array,
    prior: Array,
    weighted: bool,
    members: Array,
    bounds: Array,
    out: Array,
) -> None:
    """Compute ``log(sum(prior exp(lme)) / sum(prior))`` in each family (cvLME manual, eq. 1.8).

    Family ``f`` has the models ``members[bounds[f]:bounds[f + 1]]``. Its twin is
    ``reference.models.log_family_evidence``.
    """
    if ran_on_threads(queue):
        return
    aims = new_indices(2 * AIM_FIELDS)
    weights = new_panel(len(members))
    stop = queue[STOP]
    for start in claimed(queue, LANES):
        for family in range(len(bounds) - 1):
            chosen = members[bounds[family] : bounds[family + 1]]
            peak, total, mass = _weigh(
                lme, prior, weighted, chosen, start, stop, aims, weights, out
            )
            write_row(out, family, start, stop, peak + log(total / mass))


@job
def average_job(
    queue: Array,
    lme: Array,
    prior: Array,
    estimates: Array,
    weighted: bool,
    members: Array,
    out: Array,
) -> None:
    """Compute ``sum_m p(m | y) estimates[m]``, with the posterior probabilities of eq. 1.6.

    ``estimates`` has a layer for each model. Its twin is ``reference.models.average``.
    """
    if ran_on_threads(queue):
        return
    aims = new_indices(2 * AIM_FIELDS)
    weights = new_panel(len(members))
    stop = queue[STOP]
    for start in claimed(queue, LANES):
        total = _weigh(lme, prior, weighted, members, start, stop, aims, weights, out)[1]
        aim_at(estimates, start, stop, aims)
        for row in range(len(out)):
            mean = splat(0.0)
            for model in range(len(members)):
                mean = fma(load(weights, model), read_row(estimates, aims, model, row), mean)
            write_row(out, row, start, stop, mean / total)


@job
def sum_rows_job(
    queue: Array, source: Array, layers: int, members: Array, bounds: Array, out: Array
) -> None:
    """Sum the rows ``members[bounds[g]:bounds[g + 1]]`` of all layers into ``out[g]``.

    That gives the subjects' summed evidence, or a family's ``alpha``. Its twins are
    ``reference.group.ffx`` and ``reference.dirichlet.agglomerate``.
    """
    if ran_on_threads(queue):
        return
    panels = queue[BLOCK] // LANES
    stop = queue[STOP]
    aims = new_indices(panels * AIM_FIELDS)
    totals = new_panel(panels)
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        for group in range(len(bounds) - 1):
            clear(totals, 0, count)
            for member in members[bounds[group] : bounds[group + 1]]:
                for layer in range(layers):
                    for index in range(count):
                        aim = items_from(aims, index * AIM_FIELDS)
                        value = read_without_prefetch(source, aim, layer, member)
                        store(totals, index, load(totals, index) + value)
            for index in range(count):
                write_row(out, group, first + index * LANES, stop, load(totals, index))


@public(lme=Numbers("models"), families=Numbers("models", or_list=True), out=results("families"))
def log_family_evidence(lme: Array, families: Array, out: Array) -> bool:
    """One problem of ``fastbms.models.log_family_evidence``, with uniform priors.

    ``families[m]`` is the position of model ``m``'s family in ``out``. Returns False,
    with NaN in ``out``, for a wrong length, an index out of range, an empty family
    or invalid evidence.

    See Also
    --------
    fastbms.models.log_family_evidence, logsumexp

    Notes
    -----
    It computes ``log(mean(exp(lme)))`` in each family, eq. 1.8 of Soch's cvLME manual. Its twin is
    ``reference.models.log_family_evidence``.
    """
    count = len(out)
    members = new_indices(len(families))
    bounds = new_indices(count + 1)
    placed = 0
    valid = lme.size == len(families) and count > 0
    bounds[0] = 0
    for family in range(count):
        out[family] = math.nan
        for model in range(len(families)):
            if families[model] == family:
                members[placed] = model
                placed += 1
        valid = valid and placed > bounds[family]
        bounds[family + 1] = placed
    if not valid or placed < len(families):
        return False
    values = flat_copy(lme)
    result = new_numbers(count).reshape(count, 1)
    source = source_of(values, 1, 0)
    weighted = not valid  # False, but no literal, for which Numba would compile the job again
    families_job(queue_of(1, LANES), source, source, weighted, members, bounds, result)
    keep_alive(values)
    for family in range(count):
        out[family] = result[family, 0]
        valid = valid and not math.isnan(result[family, 0])
    return valid


@helper
def _log_add(a: Lanes, b: Lanes) -> Lanes:
    high, low = larger(a, b), where(a > b, b, a)
    return where(low == -math.inf, high, high + log1p(exp(low - high)))


@job
def conditions_job(queue: Array, source: Array, conditions: int, k: int, out: Array) -> None:
    """Compute a subject's log evidence for one model in all conditions, and for different ones.

        same      = log mean over the k models j of  prod_c exp(lme[c, j])
        different = log mean over all other tuples (j_1, j_2, ...) of  prod_c exp(lme[c, j_c])

    These are the families of Rigoux et al. (2014). The source has a layer for each condition, and a
    row for each model. Tuples that differ are summed as they arise: those that differed already,
    and those that differ first in this condition. Subtracting the others from all tuples would
    cancel. Its twin is ``reference.group.between_conditions``.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    same = new_panel(k)
    stop = queue[STOP]
    log_tuples = conditions * math.log(k) + math.log1p(-math.pow(k, 1.0 - conditions))
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        different = splat(-math.inf)
        missing = splat(0.0)
        for condition in range(conditions):
            # Sums over the models before j: of this condition, and of the tuples alike so far.
            now = alike = first_differing = splat(-math.inf)
            for j in range(k):
                value = read_row(source, aim, condition, j)
                missing = where(value == value, missing, math.nan)
                if condition:
                    before = load(same, j)
                    first_differing = _log_add(
                        first_differing, _log_add(before + now, alike + value)
                    )
                    now = _log_add(now, value)
                    alike = _log_add(alike, before)
                store(same, j, load(same, j) + value if condition else value)
            different = _log_add(different + now, first_differing)
        total = splat(-math.inf)
        for j in range(k):
            total = _log_add(total, load(same, j))
        write_row(out, _SAME, start, stop, total - math.log(k) + missing)
        write_row(out, _DIFFERENT, start, stop, different - log_tuples + missing)
