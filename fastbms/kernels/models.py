"""Posterior probabilities, family evidence and model averages."""

from __future__ import annotations

import math

from ._runtime.compile import helper, job, kernel
from ._runtime.queue import BLOCK, STOP, claimed, queue_of
from ._runtime.source import (
    AIM_FIELDS,
    aim_at,
    aim_at_tile,
    read_requested,
    read_row,
    request,
    row_address,
    source_of,
    write_row,
)
from ._runtime.threads import ran_on_threads
from ._vector.aliases import Array, Lanes
from ._vector.lanemath import exp, log
from ._vector.lanes import LANES, fma, larger, splat, where
from ._vector.memory import (
    address_of,
    flat_copy,
    items_from,
    keep_alive,
    new_indices,
    new_numbers,
    new_panel,
    require_floats,
)
from ._vector.panels import load, store
from ._vector.products import clear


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
    exponentials keep the processor busy, it fetches the next voxels of ``lme`` and ``out``.
    """
    prior_aim = items_from(aims, AIM_FIELDS)
    aim_at(lme, start, stop, aims)
    aim_at(prior, start, stop, prior_aim)
    peak, mass = splat(-math.inf), splat(0.0 if weighted else len(members))
    for index in range(len(members)):
        value = read_requested(lme, aims, 0, members[index])
        if weighted:
            share = read_row(prior, prior_aim, 0, members[index])
            value = where((share == 0.0) & (value < math.inf), -math.inf, value)
            mass += share
        store(weights, index, value)
        peak = larger(value, peak)
    origin, total = where(peak == -math.inf, 0.0, peak), splat(0.0)
    for index in range(len(members)):
        request(row_address(lme, members[index]) + aims[0])
        if index < len(out):
            request(address_of(out) + index * out.strides[0] + 8 * start)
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
    if ran_on_threads(queue):
        return
    aims, weights = new_indices(2 * AIM_FIELDS), new_panel(len(members))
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
    if ran_on_threads(queue):
        return
    aims, weights = new_indices(2 * AIM_FIELDS), new_panel(len(members))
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
    if ran_on_threads(queue):
        return
    aims, weights = new_indices(2 * AIM_FIELDS), new_panel(len(members))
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
    """Sum each group of rows, over all layers."""
    if ran_on_threads(queue):
        return
    panels, stop = queue[BLOCK] // LANES, queue[STOP]
    aims, totals = new_indices(panels * AIM_FIELDS), new_panel(panels)
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        for group in range(len(bounds) - 1):
            clear(totals, 0, count)
            for member in members[bounds[group] : bounds[group + 1]]:
                for layer in range(layers):
                    for index in range(count):
                        aim = items_from(aims, index * AIM_FIELDS)
                        value = read_requested(source, aim, layer, member)
                        store(totals, index, load(totals, index) + value)
            for index in range(count):
                write_row(out, group, first + index * LANES, stop, load(totals, index))


@kernel
def log_family_evidence(lme: Array, families: Array, out: Array) -> bool:
    """One problem of ``fastbms.models.log_family_evidence``, with uniform priors.

    ``families[m]`` is the position of model ``m``'s family in ``out``. Returns False,
    with NaN in ``out``, for a wrong length, an index out of range, an empty family
    or invalid evidence.

    See Also
    --------
    fastbms.models.log_family_evidence, logsumexp
    """
    require_floats(out)
    count = len(out)
    members, bounds = new_indices(len(families)), new_indices(count + 1)
    placed, valid = 0, lme.size == len(families) and count > 0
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
    values, result = flat_copy(lme), new_numbers(count).reshape(count, 1)
    source = source_of(values, 1, 0)
    families_job(queue_of(1, LANES), source, source, not valid, members, bounds, result)
    keep_alive(values)
    for family in range(count):
        out[family] = result[family, 0]
        valid = valid and not math.isnan(result[family, 0])
    return valid
