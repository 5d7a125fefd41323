"""A Dirichlet's mean, mode and exceedance probabilities (Soch and Allefeld, 2016).

Exceedance is the integral in eq. 27, and there are three ways to it:

1. On a grid, with the lanes across voxels. Over ``t = sqrt(x)``, gamma densities of all shapes are
   about equally wide, so one grid serves all lanes. On it the trapezoid rule converges
   exponentially, and each CDF is a power series in ``x``.
2. Adaptively, for a voxel that fails the grid's checks, with the lanes across Gauss-Kronrod nodes.
3. By sampling, as in eq. 17.
"""

from __future__ import annotations

import math

import numpy as np

from ._runtime.arguments import Numbers, results
from ._runtime.compile import allocating, helper, inlined, job
from ._runtime.public import public
from ._runtime.queue import STOP, claimed
from ._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes, Mask
from ._vector.lanemath import exp, exp_remainder, log_rising
from ._vector.lanes import (
    LANES,
    any_lane,
    fma,
    lane,
    lane_sum,
    larger,
    magnitude,
    splat,
    sqrt,
    where,
)
from ._vector.panels import (
    flat_copy,
    items_from,
    load,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from ._vector.products import clear
from .quadrature import EXCESS, KRONROD, NODES, SLOTS, TO_RIGHT_END, VECTORS
from .special import LARGEST_SHAPE, beta_scale, beta_tails, log_gamma_weight

# The grid's error is below 1e-11, so a caller that wants less must integrate adaptively.
GRID_TOLERANCE = 1e-11
_MOST_MODELS = 128
# With a smaller sum of shapes, the integrand does not vanish smoothly at 0. With a larger
# one, the product of the CDFs' factors ``x**shape`` would overflow.
_LEAST_TOTAL, _MOST_TOTAL = 9.0, 120.0
# The grid ends where the variates' tails sum to about exp(-_DEPTH).
_DEPTH = 26.5
# Enough for the largest shape, with the finest and the coarsest step.
_MOST_NODES, _MOST_TERMS = 224, 416
# For each node: t, x over _SCALE, log x and exp(-x).
_T, _X, _LOG_X, _DECAY, _NODE_FIELDS = range(5)
_TABLE_ROWS = _NODE_FIELDS * _MOST_NODES // LANES
_SCALE = 64.0  # of x in the series, whose coefficients would underflow otherwise
_GROUP = 4  # nodes that share a pass over the coefficients

# Adaptive integration.
DEFAULT_TOLERANCE = 1e-10
_MAX_INTERVALS = 400
# Numbers kept for each model: where its tail begins, its density's constant, its CDF
# at the interval's right and left ends, and the interval's share of its integral.
_REACH, _CONSTANT, _CDF, _NEXT_CDF, _PIECE = range(5)
_FIELDS = 5
# Rows kept for each model at the nodes.
_DENSITY, _CDFS, _OTHERS = 0, VECTORS, 2 * VECTORS
_ROWS = 3 * VECTORS

# The constants of SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

# No probability has this value, so it marks those that are still to be computed.
PENDING = math.inf


@inlined
def _terms(t: float) -> int:
    """Return how many terms the CDF's power series needs at the node ``t``."""
    return int(t * (t + 7.2)) + 9


@allocating
def new_grid(k: int) -> Array:
    """Allocate the ``work`` panel of ``exceedance_on_grid``, which fills in nodes as needed."""
    work = new_panel(
        k + _MOST_TERMS + _TABLE_ROWS + _MOST_NODES * (1 + (k if k <= _MOST_MODELS else 0))
    )
    clear(work, k + _MOST_TERMS, k + _MOST_TERMS + _TABLE_ROWS)
    return work


@helper
def _multiply_by_cdf(
    shape: Lanes, nodes: int, table: Array, series: Array, product: Array, ratios: Array
) -> None:
    """Multiply ``product`` at each node by the gamma CDF over ``x**shape / gamma(shape + 1)``.

    ``ratios`` gets the density over the CDF, but for a factor ``2 / t``.
    """
    coefficient = splat(1.0)
    # Two terms share a division.
    for term in range(0, _terms(load_number(table, _NODE_FIELDS * (nodes - 1) + _T)), 2):
        second = shape + (term + 2)
        store(series, term, coefficient)
        coefficient *= _SCALE**2 / ((shape + (term + 1)) * second)
        store(series, term + 1, coefficient * second * (1 / _SCALE))
    for first in range(0, nodes, _GROUP):
        fields = items_from(table, _NODE_FIELDS * first + _X)
        x0, x1 = load_number(fields, 0), load_number(fields, _NODE_FIELDS)
        x2, x3 = load_number(fields, 2 * _NODE_FIELDS), load_number(fields, 3 * _NODE_FIELDS)
        s0 = s1 = s2 = s3 = splat(0.0)
        for term in range(_terms(load_number(fields, 3 * _NODE_FIELDS + _T - _X)) - 1, -1, -1):
            value = load(series, term)
            s0 = fma(s0, x0, value)
            s1 = fma(s1, x1, value)
            s2 = fma(s2, x2, value)
            s3 = fma(s3, x3, value)
        store(ratios, first, s0)
        store(ratios, first + 1, s1)
        store(ratios, first + 2, s2)
        store(ratios, first + 3, s3)
    for node in range(nodes):
        total = load(ratios, node)
        cdf = total * load_number(table, _NODE_FIELDS * node + _DECAY)
        store(product, node, load(product, node) * cdf)
        store(ratios, node, shape / total)


@helper
def exceedance_on_grid(alpha: Array, k: int, work: Array) -> Mask:
    """Fill ``work[:k]`` with a panel's exceedance probabilities; return the valid lanes."""
    top = splat(0.0)
    total = splat(0.0)
    valid = splat(k) <= _MOST_MODELS
    for j in range(k):
        shape = load(alpha, j)
        top = larger(shape, top)
        total = total + shape
        valid = valid & (shape > 0.0)
    valid &= (total >= _LEAST_TOTAL) & (total <= _MOST_TOTAL)
    if not any_lane(valid):
        return valid
    log_gammas = splat(0.0)
    for j in range(k):
        log_gammas += log_rising(splat(1.0), load(alpha, j))
    series = rows_from(work, k)
    table = rows_from(work, k + _MOST_TERMS)
    product = rows_from(table, _TABLE_ROWS)
    ratios = rows_from(table, _TABLE_ROWS + _MOST_NODES)
    # The largest of many variates is more sharply defined than any one of them.
    step = 0.33 / (0.55 + 0.72 * math.log(k + 1.0)) if k > 1 else 0.2
    nodes = 0
    depth = _DEPTH + math.log(k)
    reach = where(valid, top + sqrt(2.0 * depth * top) + 0.75 * depth, 0.0)
    while nodes % _GROUP or any_lane((nodes * step) * (nodes * step) < reach):
        t = (nodes + 1) * step
        node = items_from(table, _NODE_FIELDS * nodes)
        if node[_T] == 0.0:
            node[_T], node[_X] = t, t * t / _SCALE
            node[_LOG_X], node[_DECAY] = 2.0 * math.log(t), math.exp(-t * t)
        powers = exp(total * node[_LOG_X] - log_gammas)
        store(product, nodes, where(t * t < reach, powers * (2.0 * step / t), 0.0))
        nodes += 1
    for j in range(k):
        shape = where(valid, load(alpha, j), 1.0)
        _multiply_by_cdf(shape, nodes, table, series, product, rows_from(ratios, j * nodes))
    total = splat(0.0)
    for j in range(k):
        even = odd = splat(0.0)
        for node in range(0, nodes, 2):
            even = fma(load(product, node), load(ratios, j * nodes + node), even)
            odd = fma(load(product, node + 1), load(ratios, j * nodes + node + 1), odd)
        # The halves show the error at twice the step, whose cube or less is ours.
        valid &= magnitude(even - odd) < 3e-5
        store(work, j, even + odd)
        total += even + odd
    for j in range(k):
        store(work, j, load(work, j) / total)
    return valid & (magnitude(total - 1.0) < 0.3 * GRID_TOLERANCE)


@inlined
def adaptive_rows(k: int) -> int:
    """Count the rows that ``adaptive_exceedance`` needs in its ``work`` panel."""
    return (k + 1) * _ROWS + (k * _FIELDS + LANES - 1) // LANES


@helper
def _cdf_at_nodes(densities: Array, right_cdf: float, half: float) -> None:
    """Integrate a density from each node to the interval's right end, to get its CDF there."""
    for vector in range(VECTORS):
        even = odd = splat(0.0)
        for node in range(0, SLOTS, 2):
            weights = node * VECTORS + vector
            even = fma(load_number(densities, node), load(TO_RIGHT_END, weights), even)
            odd = fma(load_number(densities, node + 1), load(TO_RIGHT_END, weights + VECTORS), odd)
        store(densities, _CDFS + vector, fma(even + odd, -half, right_cdf))


@helper
def _integrate_interval(
    alpha: Array, k: int, centre: float, left: float, half: float, table: Array, work: Array
) -> float:
    """Integrate one interval into each model's ``_PIECE`` and ``_NEXT_CDF``; return the error."""
    shared = rows_from(work, k * _ROWS)
    lowest = centre * math.exp(left)
    for vector in range(VECTORS):
        u = fma(load(NODES, vector), half, left + half)
        store(shared, _DENSITY + vector, exp_remainder(u) * -centre)
        store(shared, _CDFS + vector, u)
        store(shared, _OTHERS + vector, 1.0)
    for j in range(k):
        model_rows = rows_from(work, j * _ROWS)
        model = items_from(table, j * _FIELDS)
        model[_PIECE], model[_NEXT_CDF] = 0.0, model[_CDF]
        if model[_REACH] < lowest:
            continue
        for vector in range(VECTORS):
            power = fma(load(shared, _CDFS + vector), alpha[j] - centre, model[_CONSTANT])
            store(model_rows, _DENSITY + vector, exp(power + load(shared, _DENSITY + vector)))
        _cdf_at_nodes(model_rows, model[_CDF], half)
        model[_NEXT_CDF] = load_number(model_rows, _CDFS * LANES + SLOTS - 1)
        for vector in range(VECTORS):
            earlier = load(shared, _OTHERS + vector)
            store(model_rows, _OTHERS + vector, earlier)
            store(shared, _OTHERS + vector, earlier * load(model_rows, _CDFS + vector))
    for vector in range(VECTORS):
        store(shared, _OTHERS + vector, 1.0)
    error = 0.0
    for j in range(k - 1, -1, -1):
        model_rows = rows_from(work, j * _ROWS)
        model = items_from(table, j * _FIELDS)
        if model[_REACH] < lowest:
            continue
        piece = excess = density_excess = splat(0.0)
        for vector in range(VECTORS):
            density = load(model_rows, _DENSITY + vector)
            later = load(shared, _OTHERS + vector)
            integrand = density * load(model_rows, _OTHERS + vector) * later
            store(shared, _OTHERS + vector, later * load(model_rows, _CDFS + vector))
            piece = fma(integrand, load(KRONROD, vector), piece)
            excess = fma(integrand, load(EXCESS, vector), excess)
            density_excess = fma(density, load(EXCESS, vector), density_excess)
        model[_PIECE] = half * lane_sum(piece)
        error += abs(lane_sum(excess)) + abs(lane_sum(density_excess))
    return half * error


@helper
def _add_origin(alpha: Array, k: int, x: float, out: Array) -> None:
    """Add the integral below a tiny ``x``, where each CDF is a power of ``x``."""
    total = log_product = 0.0
    for j in range(k):
        total += alpha[j]
        log_product += alpha[j] * math.log(x) - math.lgamma(alpha[j] + 1.0)
    for j in range(k):
        out[j] += alpha[j] / total * math.exp(log_product)


@helper
def _integrate_leftwards(
    alpha: Array, k: int, centre: float, tol: float, work: Array, out: Array
) -> bool:
    """Integrate eq. 27 into ``out``, interval by interval; return whether it converged.

    The variable is ``u = log(x / centre)``, in which tiny and huge shapes are both smooth. It
    starts where every CDF is 1, so each CDF comes from integrating its own density, and it ends
    where the largest variate can no longer lie.
    """
    table = rows_from(work, (k + 1) * _ROWS)
    # A gamma variate exceeds a + sqrt(2 a depth) + depth less often than exp(-depth).
    depth = math.log(k / tol) + 1.0
    for j in range(k):
        model = items_from(table, j * _FIELDS)
        model[_REACH] = alpha[j] + math.sqrt(2.0 * alpha[j] * depth) + depth
        model[_CONSTANT] = log_gamma_weight(alpha[j], centre)
        model[_CDF] = 1.0
        out[j] = 0.0
    right = math.log1p((math.sqrt(2.0 * centre * depth) + depth) / centre)
    origin = math.log(0.01 * tol / centre)
    width = 0.8 * right
    for _ in range(_MAX_INTERVALS):
        left = right - width if right - width > origin else origin
        error = _integrate_interval(alpha, k, centre, left, 0.5 * (right - left), table, work)
        change = 0.9 * (tol / (error + 1e-6 * tol)) ** 0.04
        if not error <= tol:
            width = (right - left) * change
            continue
        below = 1.0  # the probability that all variates lie further left
        for j in range(k):
            model = items_from(table, j * _FIELDS)
            out[j] += model[_PIECE]
            model[_CDF] = model[_NEXT_CDF]
            below *= model[_CDF]
            if model[_CDF] < -tol:
                return False
        if below < 0.05 * tol:
            return True
        if left == origin:
            _add_origin(alpha, k, 0.01 * tol, out)
            return True
        # A density peaks over 1 / sqrt(x) of u; no interval may step over such a peak.
        widest = 12.0 / math.sqrt(centre * math.exp(left))
        right = left
        width = width * change if width * change < widest else widest
    return False


@helper
def adaptive_exceedance(alpha: Array, k: int, tol: float, work: Array, out: Array) -> bool:
    """Fill ``out[:k]`` with one Dirichlet's exceedance probabilities; return whether all went well.

    If not, they are NaN. Two models need only the beta distribution (eq. 12).
    """
    centre = 1.0
    valid = True
    for j in range(k):
        valid &= 0.0 < alpha[j] <= LARGEST_SHAPE
        centre = alpha[j] if alpha[j] > centre else centre
    if valid and k == 1:
        out[0] = 1.0
    elif valid and k == 2:
        a, b = alpha[1], alpha[0]
        out[0], out[1] = beta_tails(a, b, 0.5, 0.5, 0.5 * (a - b), beta_scale(a, b))
    elif valid:
        valid = _integrate_leftwards(alpha, k, centre, tol, work, out)
    total = 0.0
    for j in range(k):
        total += out[j]
    valid &= abs(total - 1.0) <= tol
    for j in range(k):
        clipped = 0.0 if out[j] < 0.0 else 1.0 if out[j] > 1.0 else out[j]
        out[j] = clipped if valid else math.nan
    return valid


@helper
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MULTIPLIER
    return bits ^ (bits >> np.uint64(31))


@helper
def _open_stream(stream: Array, seed: int, voxel: int) -> None:
    """Start a voxel's own random stream, so that threads cannot affect its numbers.

    A stream is the first element of a uint64 array, advanced as SplitMix64 (Steele, Lea and Flood,
    2014).
    """
    stream[0] = _scramble(np.uint64(seed) + _INCREMENT * np.uint64(voxel))


@helper
def uniform(stream: Array) -> float:
    """Draw a number strictly between 0 and 1."""
    stream[0] += _INCREMENT
    return float((np.int64(_scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52)


@helper
def _normal(stream: Array) -> float:
    """Draw a standard normal by the ratio of uniforms, with the quadratic bounds of Leva (1992)."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        distance = x * x + y * (0.196 * y - 0.25472 * x)
        if distance < 0.27597 or (distance < 0.27846 and v * v < -4.0 * u * u * math.log(u)):
            return v / u


@helper
def _gamma(stream: Array, shape: float) -> float:
    """Draw a gamma variate with ``shape >= 1``, as Marsaglia and Tsang (2000) do."""
    mode = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * mode)
    while True:
        x = _normal(stream)
        root = 1.0 + spread * x
        if root > 0.0:
            cube = root * root * root
            u = uniform(stream)
            if u < 1.0 - 0.0331 * (x * x) * (x * x):
                return mode * cube
            if math.log(u) < 0.5 * x * x + mode * (1.0 - cube + math.log(cube)):
                return mode * cube


@helper
def largest_of_dirichlet(stream: Array, alpha: Array, k: int) -> int:
    """Draw from the Dirichlet (eq. 15), and return the position of the largest element."""
    small = False
    for j in range(k):
        small |= alpha[j] < 1.0
    winner = 0
    best = -math.inf
    for j in range(k):
        draw = _gamma(stream, alpha[j] + (alpha[j] < 1.0))
        if small:  # such variates underflow, so compare their logarithms
            boost = math.log(uniform(stream)) / alpha[j] if alpha[j] < 1.0 else 0.0
            draw = math.log(draw) + boost
        if draw > best:
            winner = j
            best = draw
    return winner


@helper
def write_frequencies(
    alpha: Array, k: int, subtracted: float, out: Array, row: int, start: int, stop: int
) -> None:
    """Write ``max(alpha - subtracted, 0)``, normalised: the mean for 0, and the mode for 1."""
    total = splat(0.0)
    for j in range(k):
        total += larger(0.0, load(alpha, j) - subtracted)
    for j in range(k):
        share = larger(0.0, load(alpha, j) - subtracted) / total
        write_row(out, row + j, start, stop, share if k > 1 else total * 0.0 + 1.0)


@helper
def _read_alpha(source: Array, start: int, stop: int, aim: Array, k: int, alpha: Array) -> None:
    aim_at(source, start, stop, aim)
    for j in range(k):
        store(alpha, j, read_row(source, aim, 0, j))


@job
def frequencies_job(queue: Array, source: Array, subtracted: float, out: Array) -> None:
    """Compute the mean ``alpha / sum(alpha)``, or the mode (eq. 3) if ``subtracted`` is 1.

    Its twins are ``reference.dirichlet.mean`` and ``reference.dirichlet.mode``.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    alpha = new_panel(len(out))
    for start in claimed(queue, LANES):
        _read_alpha(source, start, queue[STOP], aim, len(out), alpha)
        write_frequencies(alpha, len(out), subtracted, out, 0, start, queue[STOP])


@job
def exceedance_job(queue: Array, source: Array, out: Array) -> None:
    """Integrate eq. 27 on the grid:

        out[j] = integral of  gamma_pdf(x; alpha_j) prod_{i != j} gamma_cdf(x; alpha_i) dx

    Voxels that need ``adaptive_job`` get ``PENDING``. Its twin is
    ``reference.dirichlet.exceedance``.
    """
    if ran_on_threads(queue):
        return
    k = len(out)
    stop = queue[STOP]
    aim = new_indices(AIM_FIELDS)
    alpha = new_panel(k)
    work = new_grid(k)
    for start in claimed(queue, LANES):
        _read_alpha(source, start, stop, aim, k, alpha)
        valid = exceedance_on_grid(alpha, k, work)
        for j in range(k):
            write_row(out, j, start, stop, where(valid, load(work, j), PENDING))


@job
def adaptive_job(queue: Array, source: Array, tol: float, out: Array) -> None:
    """Integrate eq. 27 adaptively to ``tol``, in the voxels whose first row is ``PENDING``:

        out[j] = integral of  gamma_pdf(x; alpha_j) prod_{i != j} gamma_cdf(x; alpha_i) dx

    Its twin is ``reference.dirichlet.exceedance``.
    """
    if ran_on_threads(queue):
        return
    k = len(out)
    stop = queue[STOP]
    aim = new_indices(AIM_FIELDS)
    alpha = new_panel(k)
    work = new_panel(adaptive_rows(k))
    shapes = new_numbers(k)
    result = new_numbers(k)
    for start in claimed(queue, LANES):
        _read_alpha(source, start, stop, aim, k, alpha)
        for voxel in range(start, start + LANES if start + LANES < stop else stop):
            if out[0, voxel] == PENDING:
                for j in range(k):
                    shapes[j] = load_number(alpha, j * LANES + voxel - start)
                adaptive_exceedance(shapes, k, tol, work, result)
                for j in range(k):
                    out[j, voxel] = result[j]


@job
def count_wins_job(queue: Array, source: Array, seed: int, samples: int, wins: Array) -> None:
    """Add to ``wins[j]`` how often ``r_j = max(r)`` in ``samples`` draws of the Dirichlet (eq. 17).

    Its twin is ``reference.dirichlet.exceedance_by_sampling``.
    """
    if ran_on_threads(queue):
        return
    k = len(wins)
    aim = new_indices(AIM_FIELDS)
    alpha = new_numbers(k)
    tally = new_numbers(k)
    stream = np.empty(1, np.uint64)
    for voxel in claimed(queue, 1):
        aim_at(source, voxel, voxel + 1, aim)
        zero_or_nan = 0.0
        for j in range(k):
            alpha[j] = lane(read_row(source, aim, 0, j), 0)
            tally[j] = 0.0
            zero_or_nan += 0.0 * alpha[j]
        _open_stream(stream, seed, voxel)
        for _ in range(samples if zero_or_nan == 0.0 else 0):
            tally[largest_of_dirichlet(stream, alpha, k)] += 1.0
        for j in range(k):
            wins[j, voxel] += tally[j] + zero_or_nan


@public(alpha=Numbers("models"), out=results("models"))
def dirichlet_exceedance(alpha: Array, out: Array) -> bool:
    """Fill ``out`` with the exceedance probabilities of one ``alpha``, to 1e-10.

    Returns False, with NaN in ``out``, for unequal lengths, for ``alpha`` outside
    ``(0, 1e12]``, or if the integration did not converge.

    See Also
    --------
    fastbms.dirichlet.exceedance, rfx_alpha

    Notes
    -----
    It integrates ``gamma_pdf(x; alpha_j) prod_{i != j} gamma_cdf(x; alpha_i)`` over ``x``, eq. 27
    of Soch and Allefeld (2016). Its twin is ``reference.dirichlet.exceedance``.
    """
    k = len(out)
    result = new_numbers(k)
    converged = alpha.size == k and k > 0
    if converged:
        work = new_panel(adaptive_rows(k))
        converged = adaptive_exceedance(flat_copy(alpha), k, DEFAULT_TOLERANCE, work, result)
    for j in range(k):
        out[j] = result[j] if converged else math.nan
    return converged
