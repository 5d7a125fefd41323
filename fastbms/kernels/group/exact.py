"""The exact posterior and its quantiles: a mixture with one Dirichlet for each vector of counts.

A component's weight is its prior probability times its coefficient in the product over subjects of
``sum_j L_j x_j``. Components are numbered from 1 by the counts of all models but the last, lowest
sum first, so that one number serves for any number of subjects.
"""

import math
from typing import NamedTuple

from .._runtime.compile import helper, inlined, job
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes, Mask
from .._vector.lanemath import exp, log
from .._vector.lanes import LANES, fma, larger, splat, where
from .._vector.panels import (
    items_from,
    load,
    load_index,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import DENSE, add_product, clear
from ..special import beta_scale, beta_tails
from .shared import LIKELIHOOD, PRESENT, log_mixture, read_evidence, subject_rows, write_results

# Stands for log(0), and stays finite however many subjects add to it.
_LOG_ZERO = -1e290
# A level of the halving: its range of subjects, and the first of its rows.
_LOW, _HIGH, _PLACE, _RANGE_FIELDS = range(4)
_MOST_DEPTH = 64
# Components that are summed at once, while their weights are in the nearest cache.
_SUMMED = 128

_MAX_STEPS = 100
_TOLERANCE = 1e-13


class Mixture(NamedTuple):
    """All that is the same in every voxel. Row 0 of a table is for no component, of weight 0."""

    ends: Array  # for 0 to n subjects, the number after their last component's
    fewer: Array  # (components, k - 1): the component with one subject fewer in each model
    more: Array  # and with one more
    prior: Array  # the probability of any one assignment with these counts
    in_logs: bool  # whether weights could underflow, so that they and ``prior`` are logarithms
    counts: Array  # (components, families)
    summaries: Array  # (components, 2 families): counts, then exceedance probabilities


@inlined
def _mix(values: Array, at: int, neighbours: Array, likelihood: Array, others: int) -> Lanes:
    """Sum over the models each one's likelihood times the value of its neighbouring component."""
    total = load(values, at) * load(likelihood, others)
    for j in range(others):
        total = fma(
            load(values, load_index(neighbours, at * others + j)), load(likelihood, j), total
        )
    return total


@inlined
def _add_among_few(weights: Array, last: int, fewer: Array, likelihood: Array, others: int) -> None:
    """Do what ``_add_subject`` does for 3 or 4 models, with their likelihoods in registers."""
    first, second, third = load(likelihood, 0), load(likelihood, 1), load(likelihood, 2)
    final = load(likelihood, others)
    for at in range(last, 0, -1):
        total = fma(load(weights, load_index(fewer, at * others)), first, load(weights, at) * final)
        rest = load(weights, load_index(fewer, at * others + 1)) * second
        if others == 3:
            rest = fma(load(weights, load_index(fewer, at * others + 2)), third, rest)
        store(weights, at, total + rest)


@helper
def _add_subject(weights: Array, last: int, fewer: Array, likelihood: Array, others: int) -> None:
    """Multiply the polynomial in ``weights`` by one subject's ``sum_j L_j x_j``."""
    if 2 <= others <= 3:
        _add_among_few(weights, last, fewer, likelihood, others)
    else:
        for at in range(last, 0, -1):
            store(weights, at, _mix(weights, at, fewer, likelihood, others))


@helper
def _mix_logs(values: Array, at: int, neighbours: Array, likelihood: Array, others: int) -> Lanes:
    """Do what ``_mix`` does, on logarithms."""
    last = peak = load(values, at) + load(likelihood, others)
    for j in range(others):
        peak = larger(
            load(values, load_index(neighbours, at * others + j)) + load(likelihood, j), peak
        )
    total = exp(last - peak)
    for j in range(others):
        term = load(values, load_index(neighbours, at * others + j)) + load(likelihood, j)
        total += exp(term - peak)
    return peak + log(total)


@helper
def _take_logs(n: int, k: int, subjects: Array) -> None:
    for row in range(LIKELIHOOD * n, (LIKELIHOOD + k) * n):
        store(subjects, row, larger(log(load(subjects, row)), _LOG_ZERO))


@helper
def _posterior(
    mixture: Mixture, n: int, k: int, subjects: Array, weights: Array
) -> tuple[Lanes, Lanes]:
    """Fill ``weights`` up to a factor; return their sum, and the log evidence."""
    fewer = mixture.fewer
    end = mixture.ends[n]
    zero = _LOG_ZERO if mixture.in_logs else 0.0
    store(weights, 0, zero)
    store(weights, 1, 0.0 if mixture.in_logs else 1.0)
    for i in range(n):
        likelihood = rows_from(subjects, LIKELIHOOD * n + i * k)
        last = mixture.ends[i + 1] - 1
        for at in range(mixture.ends[i], last + 1):
            store(weights, at, zero)
        if mixture.in_logs:
            for at in range(last, 0, -1):
                store(weights, at, _mix_logs(weights, at, fewer, likelihood, k - 1))
        else:
            _add_subject(weights, last, fewer, likelihood, k - 1)
    total = splat(0.0)
    peak = splat(_LOG_ZERO if mixture.in_logs else 0.0)
    for at in range(1, end if mixture.in_logs else 1):
        peak = larger(load(weights, at) + load_number(mixture.prior, at), peak)
    for at in range(1, end):
        value = load(weights, at)
        prior = load_number(mixture.prior, at)
        weight = exp(value + prior - peak) if mixture.in_logs else value * prior
        store(weights, at, weight)
        total += weight
    return total, peak + log(total)


@helper
def _read(
    source: Array, aim: Array, k: int, omit: bool, mixture: Mixture, null: Array, subjects: Array
) -> tuple[Mask, Lanes, Lanes]:
    """Read the evidence into ``subjects``, as logarithms if the mixture needs them.

    Returns the usable lanes, the log evidence for the frequencies ``null``, and the offset that
    both it and the posterior's log evidence lack.
    """
    n = len(mixture.ends) - 1
    usable, offset = read_evidence(source, aim, n, k, omit, keep_logs=False, subjects=subjects)
    null_evidence = log_mixture(n, k, subjects, null)
    if mixture.in_logs:
        _take_logs(n, k, subjects)
    return usable, null_evidence, offset


@job
def exact_job(
    queue: Array,
    source: Array,
    mixture: Mixture,
    prior: Array,
    shares: Array,
    omit: bool,
    out: Array,
    histograms: Array,
) -> None:
    """Compute the exact posterior of the frequencies ``r``, a sum over all counts ``c``:

        p(r | y) = sum_c w_c Dirichlet(r; alpha0 + c)
        w_c = constant * B(alpha0 + c) * the coefficient of x**c in prod_i sum_j L_ij x_j

    ``prior`` is each family's ``alpha0``. ``histograms`` has a row for each family and count, or
    none. Its twin is ``reference.group.rfx``.
    """
    if ran_on_threads(queue):
        return
    n = len(mixture.ends) - 1
    k = len(shares)
    families = len(prior)
    stop = queue[STOP]
    aim = new_indices(AIM_FIELDS)
    subjects = new_panel(subject_rows(n, k, keep_logs=False))
    end = mixture.ends[n]
    null = new_panel(k)
    prior_sum = 0.0
    weights = new_panel(end)
    sums = new_panel(2 * families)
    tallies = new_panel(len(histograms))
    for j in range(k):
        store(null, j, shares[j])
    for value in prior:
        prior_sum += value
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        usable, null_evidence, offset = _read(source, aim, k, omit, mixture, null, subjects)
        total, evidence = _posterior(mixture, n, k, subjects, weights)
        scale = where(usable, 1.0 / total, math.nan)
        present = splat(prior_sum)
        clear(sums, 0, 2 * families)
        for first in range(1, end, _SUMMED):
            steps = first * 2 * families, 1, 2 * families
            inner = min(_SUMMED, end - first)
            part = rows_from(weights, first)
            add_product(sums, 2 * families, mixture.summaries, steps, part, inner, DENSE)
        for i in range(n):
            present += load(subjects, PRESENT * n + i)
        for family in range(families):
            # An omitted subject has been counted out by the frequencies, and is taken back.
            alpha = fma(load(sums, family), scale, prior[family]) * (present / (prior_sum + n))
            exceeding = load(sums, families + family) * scale
            store(sums, family, alpha)
            store(sums, families + family, where(exceeding > 1.0, 1.0, exceeding))
        masks = usable, usable, usable
        evidences = evidence, null_evidence, offset
        write_results(sums, rows_from(sums, families), families, masks, evidences, start, stop, out)
        clear(tallies, 0, len(histograms))
        for at in range(1, end if len(histograms) else 1):
            for family in range(families):
                row = family * (n + 1) + mixture.counts[at, family]
                store(tallies, row, load(tallies, row) + load(weights, at))
        for row in range(len(histograms)):
            write_row(histograms, row, start, stop, load(tallies, row) * scale)


@helper
def _sum_out(
    mixture: Mixture, k: int, likelihood: Array, left: int, given: Array, out: Array
) -> None:
    """Sum one subject out of a function of the counts of ``left + 1``, which leaves ``left``."""
    for at in range(1, mixture.ends[left]):
        if mixture.in_logs:
            store(out, at, _mix_logs(given, at, mixture.more, likelihood, k - 1))
        else:
            store(out, at, _mix(given, at, mixture.more, likelihood, k - 1))


@helper
def _attribute(
    mixture: Mixture, family_of: Array, likelihood: Array, odds: Array, sums: Array
) -> Lanes:
    """Add one subject's posterior to ``sums``, up to the factor that is returned."""
    k = len(family_of)
    peak = splat(_LOG_ZERO)
    total = splat(0.0)
    for sweep in range(2):  # the first finds the peak
        for j in range(k):
            rest = load(odds, mixture.more[1, j] if j < k - 1 else 1)
            single = load(likelihood, j)
            peak = larger(rest + single, peak)
            if sweep:
                joint = exp(rest + single - peak) if mixture.in_logs else rest * single
                store(sums, family_of[j], load(sums, family_of[j]) + joint)
                total += joint
    return total


@helper
def _halve(
    mixture: Mixture, k: int, likelihoods: Array, subject: int, ranges: Array, levels: Array
) -> None:
    """From the level ``ranges[0]``, make the next: that of its half which holds ``subject``."""
    low = ranges[_LOW]
    high = ranges[_HIGH]
    place = ranges[_PLACE]
    middle = (low + high) // 2
    left = high - low
    half = items_from(ranges, _RANGE_FIELDS)
    half[_LOW], half[_HIGH] = (low, middle) if subject < middle else (middle, high)
    half[_PLACE] = place + mixture.ends[left]
    for other in range(low, high):
        if not half[_LOW] <= other < half[_HIGH]:
            given = rows_from(levels, place)
            likelihood = rows_from(likelihoods, other * k)
            left = left - 1
            place = half[_PLACE]
            _sum_out(mixture, k, likelihood, left, given, rows_from(levels, place))


@job
def exact_attribution_job(
    queue: Array, source: Array, mixture: Mixture, family_of: Array, omit: bool, out: Array
) -> None:
    """Compute each subject's exact posterior over the families, with all others summed out:

        p(m_i = j | y)  is proportional to  L_ij E[r_j | the other subjects]

    Halving the subjects again and again shares that work: each level of the halving keeps a
    function of the counts in its range, with all subjects outside summed out. Its twin is
    ``reference.group.rfx``.
    """
    if ran_on_threads(queue):
        return
    ends = mixture.ends
    k = len(family_of)
    stop = queue[STOP]
    n = len(ends) - 1
    room = 2 * ends[-1]
    size = len(ends) - 1
    while size > 1:
        size = (size + 1) // 2
        room += ends[size]
    families = len(out) // n
    aim = new_indices(AIM_FIELDS)
    subjects = new_panel(subject_rows(n, k, keep_logs=False))
    levels = new_panel(room)
    sums = new_panel(k)
    ranges = new_indices(_MOST_DEPTH * _RANGE_FIELDS)
    likelihoods = rows_from(subjects, LIKELIHOOD * n)
    ranges[_LOW] = 0
    ranges[_HIGH] = n
    ranges[_PLACE] = 0
    for at in range(ends[n]):
        store(levels, at, mixture.prior[at])
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        clear(sums, 0, k)
        usable = _read(source, aim, k, omit, mixture, sums, subjects)[0]
        top = 0
        for i in range(n):
            while i >= ranges[top + _HIGH]:
                top -= _RANGE_FIELDS
            while ranges[top + _HIGH] - ranges[top + _LOW] > 1:
                _halve(mixture, k, likelihoods, i, items_from(ranges, top), levels)
                top += _RANGE_FIELDS
            clear(sums, 0, families)
            likelihood = rows_from(likelihoods, i * k)
            odds = rows_from(levels, ranges[top + _PLACE])
            total = _attribute(mixture, family_of, likelihood, odds, sums)
            total = where(usable & (load(subjects, PRESENT * n + i) == 1.0), total, math.nan)
            for family in range(families):
                write_row(out, i * families + family, start, stop, load(sums, family) / total)


@helper
def _cdf_and_density(
    x: float, a: float, total: float, top: int, weights: Array, log_scales: Array
) -> tuple[float, float]:
    """Return the mixture's CDF and density at ``x``, for the counts 0 to ``top``.

    One more count lowers a component's CDF by a term that is nearly its density.
    """
    high, low = a + top, total - a - top
    cdf = beta_tails(high, low, x, 1.0 - x, high * (1.0 - x) - low * x, beta_scale(high, low))[0]
    log_x = math.log(x)
    log_rest = math.log1p(-x)
    below = 0.0
    density = 0.0
    for count in range(top + 1):
        term = math.exp(
            log_scales[count] + (a + count) * log_x + (total - a - count - 1.0) * log_rest
        )
        below += weights[count]
        cdf += below * term if count < top else 0.0
        density += weights[count] * term * (a + count) / x
    return cdf, density


@helper
def _quantile(
    p: float, x: float, a: float, total: float, top: int, weights: Array, log_scales: Array
) -> float:
    """Find the mixture's quantile ``p`` by Newton's method from ``x``, within a bracket."""
    low, high = 0.0, 1.0
    for _ in range(_MAX_STEPS):
        cdf, density = _cdf_and_density(x, a, total, top, weights, log_scales)
        low, high = (x, high) if cdf < p else (low, x)
        step = (p - cdf) / density
        if (abs(step) < _TOLERANCE and abs(p - cdf) < 1e-9) or high - low < _TOLERANCE:
            break
        x = x + step if low < x + step < high else 0.5 * (low + high)
    return x


@job
def quantiles_job(
    queue: Array, prior: Array, totals: Array, histograms: Array, levels: Array, out: Array
) -> None:
    """Compute quantiles of each frequency ``f``, whose posterior is a mixture of betas:

        level = sum_c histograms[f, c] betainc(prior[f] + c, total - prior[f] - c, x)

    ``histograms`` is ``(frequencies, counts, voxels)``, and ``out`` is
    ``(levels, frequencies, voxels)``. Its twin, for a single count, is
    ``scipy.special.betaincinv``.
    """
    if ran_on_threads(queue):
        return
    size = histograms.shape[1]
    weights = new_numbers(size)
    log_scales = new_numbers(size)
    for voxel in claimed(queue, 1):
        total = totals[voxel]
        for f in range(len(prior)):
            top = -1
            mean = prior[f]
            for count in range(size):
                weights[count] = histograms[f, count, voxel]
                top = count if weights[count] > 0.0 else top
                mean = mean + count * weights[count]
            for count in range(top + 1):
                shape = prior[f] + count
                log_scales[count] = (
                    math.lgamma(total) - math.lgamma(shape + 1.0) - math.lgamma(total - shape)
                )
            for level in range(len(levels)):
                found = math.nan if top < 0 else 1.0
                if top >= 0 and len(prior) > 1:
                    found = _quantile(
                        levels[level], mean / total, prior[f], total, top, weights, log_scales
                    )
                out[level, f, voxel] = found
