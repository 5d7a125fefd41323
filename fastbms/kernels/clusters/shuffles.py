"""A regression over the subjects in each voxel, as it is and under its nulls.

The values are the models' posterior probabilities, or any others. Their *terms* are what the
adjustment leaves of them, scaled so that their product with the tested regressor is z. One null
shuffles the regressors, which is the same as shuffling the terms (Freedman and Lane, 1983). Another
flips the sign of each subject's part of z. A third, for the mean, flips the values themselves and
adjusts them anew. For each, a batch of permutations is one matrix product for each panel of voxels.
"""

import math
from typing import NamedTuple

from .._runtime.compile import allocating, compact_job, helper, inlined
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_listed, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanemath import exp
from .._vector.lanes import (
    LANES,
    any_lane,
    fma,
    lane_bits,
    larger,
    lowest_bit,
    magnitude,
    splat,
    sqrt,
    where,
)
from .._vector.panels import load, load_index, load_number, new_indices, new_panel, rows_from, store
from .._vector.products import DENSE, add_product, clear, sum_squares
from .flips import unit_scale
from .masses import Graph, HitPool, Workspace, append_hit, doubled_pool, largest_masses, thread_row

# Centred probabilities, or a regressor of unit length, whose squares sum to less are constant.
_CONSTANT = 1e-12
# So are other values, below this share of the squares that they had.
_CONSTANT_SHARE = 1e-24
_UNDERFLOW = 1e-300


class GroupRegression(NamedTuple):
    """A regression over the subjects, which is the same in every voxel."""

    design: Array  # (regressors, subjects), centred and orthonormal; any covariate is the last
    adjusted: int  # the first regressors. If that is all of them, the values' mean is tested.
    models: int  # the rows of values
    tested: int  # the first rows, which are enough for the null
    is_evidence: bool


@helper
def _read_probabilities(
    source: Array, aim: Array, regression: GroupRegression, panel: Array, present: Array
) -> Lanes:
    """Fill ``panel`` with posterior probabilities, model by model, and flag the subjects present.

    Returns their count, or NaN where a subject's evidence is invalid.
    """
    n = regression.design.shape[1]
    count = splat(0.0)
    for subject in range(n):
        best = splat(-math.inf)
        found = splat(1.0)
        total = splat(0.0)
        for model in range(regression.models):
            value = read_row(source, aim, subject, model)
            store(panel, model * n + subject, value)
            best = larger(value, best)
            found = where(value == value, found, 0.0)
        for at in range(subject, regression.models * n, n):
            store(panel, at, exp(load(panel, at) - best))
            total += load(panel, at)
        scale = 1.0 / total
        for at in range(subject, regression.models * n, n):
            store(panel, at, where(found > 0.0, load(panel, at) * scale, 0.0))
        store(present, subject, found)
        is_invalid = (best == math.inf) | ((best == -math.inf) & (found > 0.0))
        count = where(is_invalid, math.nan, count + found)
    return count


@helper
def _read_values(
    source: Array, aim: Array, regression: GroupRegression, panel: Array, present: Array
) -> Lanes:
    """Read as ``_read_probabilities`` does, either evidence or one row of other values."""
    if regression.is_evidence:
        return _read_probabilities(source, aim, regression, panel, present)
    count = splat(0.0)
    for subject in range(regression.design.shape[1]):
        value = read_row(source, aim, subject, 0)
        store(panel, subject, where(value == value, value, 0.0))
        store(present, subject, where(value == value, splat(1.0), 0.0))
        count = where(magnitude(value) == math.inf, math.nan, count + load(present, subject))
    return count


@inlined
def _factor_rows(regressors: int) -> int:
    return (regressors + 1) * regressors


@helper
def _factorise(design: Array, present: Array, count: Lanes, factor: Array) -> None:
    """Fill ``factor`` with the Cholesky factor of the regressors among the subjects present.

    Its diagonal is inverted, and 0 for a regressor that adds nothing there. The means come last.
    """
    regressors, n = design.shape
    means = rows_from(factor, regressors * regressors)
    for row in range(regressors):
        total = splat(0.0)
        for subject in range(n):
            total = fma(load(present, subject), load_number(design, row * n + subject), total)
        store(means, row, total / count)
        for column in range(row + 1):
            entry = 0.0 - total * load(means, column)
            for subject in range(n):
                first, second = row * n + subject, column * n + subject
                product = load_number(design, first) * load_number(design, second)
                entry = fma(load(present, subject), product, entry)
            for earlier in range(column):
                above = load(factor, column * regressors + earlier)
                entry -= load(factor, row * regressors + earlier) * above
            if column < row:
                entry *= load(factor, column * regressors + column)
            else:
                entry = unit_scale(entry, _CONSTANT)
            store(factor, row * regressors + column, entry)


@helper
def _orthonormalise(factor: Array, regressors: int, values: Array) -> None:
    """Turn a value for each centred regressor into one for each of their orthonormal basis."""
    for row in range(regressors):
        value = load(values, row)
        for earlier in range(row):
            value -= load(factor, row * regressors + earlier) * load(values, earlier)
        store(values, row, value * load(factor, row * regressors + row))


@helper
def _fill_basis(
    regression: GroupRegression, present: Array, count: Lanes, factor: Array, basis: Array
) -> Lanes:
    """Give each subject ``adjusted + 1`` rows, whose last is the tested regressor.

    They are orthonormal among the subjects who are present. Returns the degrees of freedom of z.
    """
    regressors, n = regression.design.shape
    adjusted = regression.adjusted
    _factorise(regression.design, present, count, factor)
    for subject in range(n):
        entries = rows_from(basis, subject * (adjusted + 1))
        store(entries, adjusted, load(present, subject) / sqrt(count))  # for a test of the mean
        for row in range(regressors):
            centred = regression.design[row, subject] - load(factor, regressors * regressors + row)
            store(entries, row, centred * load(present, subject))
        _orthonormalise(factor, regressors, entries)
    if adjusted == regressors:
        return count
    df = count - 1.0
    for row in range(adjusted):
        df = where(load(factor, row * regressors + row) > 0.0, df - 1.0, df)
    return df


@helper
def _coordinate(regression: GroupRegression, basis: Array, row: int, terms: Array) -> Lanes:
    """Return the product of ``terms`` with one regressor of the basis."""
    total = splat(0.0)
    pitch = regression.adjusted + 1
    for subject in range(regression.design.shape[1]):
        total = fma(load(basis, subject * pitch + row), load(terms, subject), total)
    return total


@helper
def _turn_into_terms(
    regression: GroupRegression, basis: Array, present: Array, count: Lanes, df: Lanes, terms: Array
) -> Lanes:
    """Turn values into terms in place; return the standard deviation of the adjusted values."""
    regressors, n = regression.design.shape
    adjusted = regression.adjusted
    least = splat(_CONSTANT)
    if not regression.is_evidence:
        least = fma(sum_squares(terms, 0, n), _CONSTANT_SHARE, _UNDERFLOW)
    if adjusted < regressors:
        total = splat(0.0)
        for subject in range(n):
            total += load(terms, subject)
        mean = total / count
        for subject in range(n):
            store(terms, subject, load(terms, subject) - mean * load(present, subject))
    for row in range(adjusted):
        coordinate = _coordinate(regression, basis, row, terms)
        for subject in range(n):
            fitted = coordinate * load(basis, subject * (adjusted + 1) + row)
            store(terms, subject, load(terms, subject) - fitted)
    squares = sum_squares(terms, 0, n)
    scale = where(squares > least, sqrt(df / squares), 0.0)
    for subject in range(n):
        store(terms, subject, load(terms, subject) * scale)
    return sqrt(squares / df)


@helper
def _turn_into_parts(regression: GroupRegression, basis: Array, count: Lanes, terms: Array) -> None:
    """Turn terms into each subject's part of z, enlarged by the variance that adjusting took."""
    regressors, n = regression.design.shape
    adjusted = regression.adjusted
    after_centring = 1.0 - 1.0 / count if adjusted < regressors else splat(1.0)
    for subject in range(n):
        first = subject * (adjusted + 1)
        kept = after_centring - sum_squares(basis, first, first + adjusted)
        part = load(terms, subject) * load(basis, first + adjusted)
        store(terms, subject, part * unit_scale(kept, _CONSTANT))


@compact_job
def regression_job(
    queue: Array, source: Array, regression: GroupRegression, fewest: int, out: Array
) -> None:
    """Test the regressor ``x`` against the values ``e`` in each voxel, after both are adjusted:

        z = sqrt(df) x'e / sqrt(x'x e'e),  slope = x'e / x'x

    ``x`` is the covariate, or else constant, and then the slope is the mean. ``out`` gets each
    row's z, and then each one's slope; NaN with fewer subjects than ``fewest``. Its twin is
    ``reference._clusters.regression_test``.
    """
    if ran_on_threads(queue):
        return
    regressors, n = regression.design.shape
    models = regression.models
    adjusted = regression.adjusted
    panel = new_panel(models * n)
    present = new_panel(n)
    aim = new_indices(AIM_FIELDS)
    factor = new_panel(_factor_rows(regressors))
    basis = new_panel(n * (adjusted + 1))
    for start in claimed(queue, LANES):
        aim_at(source, start, queue[STOP], aim)
        count = _read_values(source, aim, regression, panel, present)
        df = _fill_basis(regression, present, count, factor, basis)
        # One over the length that the tested regressor has once it is adjusted.
        scale = load(factor, regressors**2 - 1) if adjusted < regressors else 1.0 / sqrt(count)
        for model in range(models):
            terms = rows_from(panel, model * n)
            spread = _turn_into_terms(regression, basis, present, count, df, terms)
            z = where(count >= fewest, _coordinate(regression, basis, adjusted, terms), math.nan)
            write_row(out, model, start, queue[STOP], z)
            write_row(out, models + model, start, queue[STOP], z * spread * scale)


@helper
def _turn_into_z(
    sums: Array, count: int, regressors: int, factors: Array, has_gaps: bool, df: Lanes
) -> None:
    """Turn the terms' products with each permutation's regressors into its z, in one row each."""
    for permutation in range(count):
        products = rows_from(sums, permutation * regressors)
        if has_gaps:
            factor = rows_from(factors, permutation * _factor_rows(regressors))
            _orthonormalise(factor, regressors, products)
        z = load(products, regressors - 1)
        if regressors > 1:  # the shuffled terms are adjusted anew
            z *= unit_scale(1.0 - sum_squares(products, 0, regressors - 1) / df, _CONSTANT)
        store(sums, permutation, z)


@helper
def _adjust_anew(sums: Array, count: int, adjusted: int, factor: Array) -> None:
    """Turn the products of flipped values into the z of their mean, in one row each.

    The values have unit length. Their products are with the regressors, and last with 1.
    """
    means = rows_from(factor, adjusted * adjusted)
    for permutation in range(count):
        products = rows_from(sums, permutation * (adjusted + 1))
        total = load(products, adjusted)
        for row in range(adjusted):
            store(products, row, load(products, row) - total * load(means, row))
        _orthonormalise(factor, adjusted, products)
        left = 1.0 - sum_squares(products, 0, adjusted)
        store(sums, permutation, total * unit_scale(left, _CONSTANT))


@helper
def _passing_rows(sums: Array, count: int, threshold: float, permutations: Array) -> int:
    """List and count the permutations with a lane past the threshold, without a branch."""
    kept = 0
    for permutation in range(count):
        permutations[kept] = permutation
        kept += any_lane(magnitude(load(sums, permutation)) > threshold)
    return kept


@allocating
def _find_hits(
    source: Array,
    regression: GroupRegression,
    voxels: Array,
    nodes: Array,
    shuffled: Array,
    are_signs: bool,
    threshold: float,
    pool: HitPool,
    ends: Array,
) -> HitPool:
    """List the hits of a batch of permutations in this pool or a larger one, which is returned."""
    count, depth, n = shuffled.shape
    flips_values = are_signs and depth > 1
    sides = 2 * regression.tested
    used = 0
    panel = new_panel(regression.models * n)
    present = new_panel(n)
    aim = new_indices(AIM_FIELDS)
    sums = new_panel(count * depth)
    permutations = new_indices(count)
    factor = new_panel(_factor_rows(len(regression.design)))
    basis = new_panel(n * (regression.adjusted + 1))
    factors = new_panel(count * _factor_rows(depth))
    for which in range(count * sides):
        ends[which] = 0
    for start in range(0, len(voxels), LANES):
        aim_at_listed(source, voxels, start, len(voxels), aim)
        subjects = _read_values(source, aim, regression, panel, present)
        df = _fill_basis(regression, present, subjects, factor, basis)
        in_use = (1 << min(LANES, len(voxels) - start)) - 1
        has_gaps = any_lane(subjects < n) and not are_signs
        for row in range(count if has_gaps else 0):
            _factorise(
                shuffled[row], present, subjects, rows_from(factors, row * _factor_rows(depth))
            )
        for model in range(regression.tested):
            terms = rows_from(panel, model * n)
            if flips_values:
                scale = unit_scale(sum_squares(terms, 0, n), _UNDERFLOW)
                for subject in range(n):
                    store(terms, subject, load(terms, subject) * scale)
            else:
                _turn_into_terms(regression, basis, present, subjects, df, terms)
                if are_signs:
                    _turn_into_parts(regression, basis, subjects, terms)
            clear(sums, 0, count * depth)
            add_product(sums, count * depth, shuffled, (0, n, 1), terms, n, DENSE)
            if flips_values:
                _adjust_anew(sums, count, regression.adjusted, factor)
            elif has_gaps or depth > 1:
                _turn_into_z(sums, count, depth, factors, has_gaps, df)
            kept = _passing_rows(sums, count, threshold, permutations)
            while used + 2 * kept > len(pool.earlier):  # each row may start a chunk for both signs
                pool = doubled_pool(pool, used)
            for at in range(kept):
                row = load_index(permutations, at)
                bits = lane_bits(magnitude(load(sums, row)) > threshold) & in_use
                while bits:
                    lane = lowest_bit(bits)
                    bits &= bits - 1
                    value = load_number(sums, row * LANES + lane)
                    which = row * sides + 2 * model + (value < 0.0)
                    node = load_index(nodes, start + lane)
                    used = append_hit(pool, used, ends, which, node, abs(value) - threshold)
    return pool


@compact_job
def shuffled_masses_job(
    queue: Array,
    source: Array,
    regression: GroupRegression,
    voxels: Array,
    graph: Graph,
    shuffled: Array,
    are_signs: bool,
    threshold: float,
    batch: int,
    workspace: Workspace,
    out: Array,
) -> None:
    """Find the largest cluster's mass under each permutation, over all rows and both signs:

        mass = sum over a cluster's voxels of  |z| - threshold

    z is that of ``regression_job``. ``shuffled`` has each permutation's design or, if
    ``are_signs``, a row with its signs. Those flip the parts of z; or the values, if the design
    times the signs stands above that row. Its twin is ``reference._clusters.regression_test``.
    """
    if ran_on_threads(queue):
        return
    row = thread_row(workspace)
    tallest = workspace.tallest[row]
    is_waiting = workspace.is_waiting[row]
    pool = HitPool(workspace.nodes[row], workspace.heights[row], workspace.earlier[row])
    seeds = new_indices(len(voxels) + 1)
    members = new_indices(len(voxels) + 1)
    sides = 2 * regression.tested
    ends = new_indices(2 * batch * regression.tested)
    for start in claimed(queue, batch):
        designs = shuffled[start : min(start + batch, queue[STOP])]
        pool = _find_hits(
            source, regression, voxels, graph.nodes, designs, are_signs, threshold, pool, ends
        )
        largest = out[start : start + len(designs)]
        largest_masses(pool, ends, sides, graph, tallest, is_waiting, seeds, members, largest)
