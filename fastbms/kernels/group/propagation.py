"""Expectation propagation (Minka and Lafferty, 2002), with the lanes across voxels.

Each subject's likelihood is stood in for by a *site*: what it adds to the Dirichlet's
parameters. Without its site, the rest is the subject's *cavity*.
"""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes, Mask
from .._vector.lanemath import log, log_rising
from .._vector.lanes import LANES, any_lane, fma, invert, larger, magnitude, splat, where
from .._vector.panels import load, new_indices, new_panel, rows_from, store
from .._vector.products import clear
from ..dirichlet import exceedance_on_grid, new_grid
from .shared import (
    BLOCKS,
    HEAD,
    LIKELIHOOD,
    PRESENT,
    log_mixture,
    read_evidence,
    subject_rows,
    write_results,
)

_MAX_SWEEPS = 2000
_TOLERANCE = 1e-9


@helper
def _update(k: int, likelihood: Array, site: Array, alpha: Array, active: Mask) -> Lanes:
    """Match one subject's moments. Returns the largest change, or inf without a valid cavity."""
    total = evidence = squares = weighted = weighted_squares = lowest = splat(0.0)
    for j in range(k):
        cavity = load(alpha, j) - load(site, j)
        joint = cavity * load(likelihood, j)
        total = total + cavity
        evidence = evidence + joint
        lowest = larger(0.0 - cavity, lowest)
        squares = fma(cavity, cavity, squares)
        weighted = fma(cavity, joint, weighted)
        weighted_squares = fma(joint, joint, weighted_squares)
    # With the attributions w, the means are a / (total + 1) for a = cavity + w. The doubt in
    # w shrinks a by a factor, which is written here so that it does not cancel.
    scale = 1.0 / evidence
    sure = weighted_squares * scale * scale
    doubt = larger(1.0 - sure, 0.0)
    spread = (total * total - squares) + 2.0 * (total - weighted * scale) + doubt
    shrink = where(doubt > 0.0, (total + 2.0) * doubt / fma(total + 1.0, doubt, spread), 0.0)
    valid = active & (lowest == 0.0) & (evidence > 0.0)
    change = splat(0.0)
    for j in range(k):
        old = load(site, j)
        cavity = load(alpha, j) - old
        share = cavity * load(likelihood, j) * scale
        new = where(valid, share - shrink * (cavity + share), old)
        store(site, j, new)
        store(alpha, j, where(valid, cavity + new, load(alpha, j)))
        change = larger(magnitude(new - old), change)
    return where(active & invert(valid), math.inf, change)


@helper
def _propagate(
    n: int, alpha0: Array, usable: Mask, subjects: Array, sites: Array, alpha: Array
) -> Mask:
    """Update all subjects' sites in turn until they settle; return the lanes that converged."""
    k = len(alpha0)
    active = usable
    clear(sites, 0, n * k)
    for j in range(k):
        store(alpha, j, alpha0[j])
    for _ in range(_MAX_SWEEPS):
        change = splat(0.0)
        for i in range(n):
            subject = rows_from(subjects, LIKELIHOOD * n + i * k)
            present = load(subjects, PRESENT * n + i)
            moved = _update(k, subject, rows_from(sites, i * k), alpha, active & (present == 1.0))
            change = larger(moved, change)
        active &= invert(change <= _TOLERANCE)
        if not any_lane(active):
            break
    return usable & invert(active)


@helper
def _log_evidence(n: int, alpha0: Array, subjects: Array, sites: Array, alpha: Array) -> Lanes:
    """Return the log evidence, with each site scaled to give its cavity its subject's evidence."""
    k = len(alpha0)
    result = prior_sum = added = splat(0.0)
    for j in range(k):
        result += log_rising(splat(alpha0[j]), load(alpha, j) - alpha0[j])
        prior_sum = prior_sum + alpha0[j]
        added = added + (load(alpha, j) - alpha0[j])
    result -= log_rising(prior_sum, added)
    for i in range(n):
        term = total = evidence = added = splat(0.0)
        for j in range(k):
            site = load(sites, i * k + j)
            cavity = load(alpha, j) - site
            term -= log_rising(cavity, site)
            total = total + cavity
            added = added + site
            evidence = fma(cavity, load(subjects, LIKELIHOOD * n + i * k + j), evidence)
        term += log_rising(total, added) + log(evidence / total)
        result = fma(load(subjects, PRESENT * n + i), term, result)
    return result


@job
def propagation_job(
    queue: Array,
    source: Array,
    n: int,
    alpha0: Array,
    family_of: Array,
    shares: Array,
    omit: bool,
    out: Array,
    attribution: Array,
) -> None:
    """Approximate the posterior by ``Dirichlet(alpha0 + sum_i site_i)``, and write its results.

    Each site is set so that the Dirichlet matches the means and the summed second moments of

        Dirichlet(r; alpha - site_i) sum_j L_ij r_j

    ``shares`` are the models' frequencies under the null hypothesis. ``attribution`` has a row for
    each subject and family, or none. Its twin is ``reference.group.rfx``.
    """
    if ran_on_threads(queue):
        return
    k = len(alpha0)
    stop = queue[STOP]
    families = (len(out) - HEAD) // BLOCKS
    aim = new_indices(AIM_FIELDS)
    subjects = new_panel(subject_rows(n, k, keep_logs=False))
    sites = new_panel(n * k)
    alpha = new_panel(k)
    null = new_panel(k)
    summed = new_panel(families)
    work = new_grid(families)
    for j in range(k):
        store(null, j, shares[j])
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        usable, offset = read_evidence(source, aim, n, k, omit, keep_logs=False, subjects=subjects)
        converged = _propagate(n, alpha0, usable, subjects, sites, alpha)
        evidence = _log_evidence(n, alpha0, subjects, sites, alpha)
        clear(summed, 0, families)
        for j in range(k):
            posterior = where(usable, load(alpha, j), math.nan)
            store(summed, family_of[j], load(summed, family_of[j]) + posterior)
        masks = usable, converged, exceedance_on_grid(summed, families, work)
        evidences = evidence, log_mixture(n, k, subjects, null), offset
        write_results(summed, work, families, masks, evidences, start, stop, out)
        for i in range(len(attribution) // families):
            total = where(usable & (load(subjects, PRESENT * n + i) == 1.0), 0.0, math.nan)
            clear(summed, 0, families)
            for j in range(k):
                joint = load(alpha, j) - load(sites, i * k + j)
                joint *= load(subjects, LIKELIHOOD * n + i * k + j)
                store(summed, family_of[j], load(summed, family_of[j]) + joint)
                total += joint
            for family in range(families):
                write_row(
                    attribution, i * families + family, start, stop, load(summed, family) / total
                )
