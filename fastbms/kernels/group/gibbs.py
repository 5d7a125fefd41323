"""Collapsed Gibbs sampling of which model each subject follows (Soch and Allefeld, eq. 29).

The frequencies are integrated out. A chain's state is kept by the caller, so that it
can run in short stretches between which Ctrl-C is seen.
"""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import claimed
from .._runtime.threads import ran_on_threads
from .._vector import Array
from .._vector.panels import new_numbers
from ..dirichlet import largest_of_dirichlet, uniform

# A subject's entry in the state while it has no model yet, and if it has no data.
UNASSIGNED, ABSENT = -1, -2


@helper
def _sweep(
    likelihood: Array, chosen: Array, alpha: Array, stream: Array, odds: Array, shares: Array
) -> None:
    """Redraw each subject's model, and add its conditional probabilities to ``shares``.

    ``alpha`` has two rows: the prior, and the count of subjects in each model.
    """
    n, k = likelihood.shape
    for i in range(n):
        if chosen[i] == ABSENT:
            continue
        if chosen[i] != UNASSIGNED:
            alpha[1, chosen[i]] -= 1.0
        total = 0.0
        for j in range(k):
            odds[j] = likelihood[i, j] * (alpha[0, j] + alpha[1, j])
            total += odds[j]
        target = uniform(stream) * total
        scale = 1.0 / total
        passed = 0.0
        model = 0
        for j in range(k):
            shares[i, j] += odds[j] * scale
            passed += odds[j]
            model += passed < target
        chosen[i] = model
        alpha[1, model] += 1.0


@helper
def _try_swap(centred: Array, chosen: Array, alpha: Array, rising: Array, stream: Array) -> None:
    """Propose that two models swap their subjects, as a small prior makes single moves rare."""
    n, k = centred.shape
    a, b = int(uniform(stream) * k), int(uniform(stream) * k)
    if a == b:
        return
    of_a, of_b = int(alpha[1, a]), int(alpha[1, b])
    gain = rising[a, of_b] + rising[b, of_a] - rising[a, of_a] - rising[b, of_b]
    for i in range(n):
        if chosen[i] == a or chosen[i] == b:
            gain += centred[i, a + b - chosen[i]] - centred[i, chosen[i]]
    if gain > -40.0 and uniform(stream) < math.exp(gain):
        for i in range(n):
            if chosen[i] == a or chosen[i] == b:
                chosen[i] = a + b - chosen[i]
        alpha[1, a] = of_b
        alpha[1, b] = of_a


@job
def run_chains_job(
    queue: Array,
    centred: Array,
    alpha0: Array,
    family_of: Array,
    rising: Array,
    sweeps: int,
    streams: Array,
    states: Array,
    shares: Array,
    wins: Array,
    tallies: Array,
) -> None:
    """Advance each voxel's chain by ``sweeps``, drawing each subject's model in turn:

        p(m_i = j | the others)  is proportional to  L_ij (alpha0_j + the other subjects in j)

    ``centred`` is the evidence, ``(voxels, subjects, models)``. ``rising[j, c]`` is
    ``lgamma(alpha0[j] + c) - lgamma(alpha0[j])``. Unless it is empty, ``tallies`` counts how often
    each family had each number of subjects. Its twin is ``reference.group.rfx``.
    """
    if ran_on_threads(queue):
        return
    _, n, k = centred.shape
    families = wins.shape[1]
    likelihood = new_numbers(n * k).reshape(n, k)
    alpha = new_numbers(2 * k).reshape(2, k)
    odds = new_numbers(k)
    summed = new_numbers(families)
    for voxel in claimed(queue, 1):
        # Private copies keep threads off each other's cache lines.
        stream = streams[voxel : voxel + 1].copy()
        chosen = states[voxel].copy()
        voxel_shares = shares[voxel].copy()
        voxel_wins = wins[voxel].copy()
        for j in range(k):
            alpha[0, j] = alpha0[j]
            alpha[1, j] = 0.0
            for i in range(n):
                likelihood[i, j] = math.exp(centred[voxel, i, j])
                alpha[1, j] += chosen[i] == j
        for _ in range(sweeps):
            _sweep(likelihood, chosen, alpha, stream, odds, voxel_shares)
            _try_swap(centred[voxel], chosen, alpha, rising, stream)
            for family in range(families):
                summed[family] = 0.0
            for j in range(k):
                summed[family_of[j]] += alpha[0, j] + alpha[1, j]
            voxel_wins[largest_of_dirichlet(stream, summed, families)] += 1.0
            for family in range(families if len(tallies) else 0):
                members = 0.0
                for j in range(k):
                    members += alpha[1, j] if family_of[j] == family else 0.0
                tallies[voxel, family, int(members)] += 1.0
        streams[voxel] = stream[0]
        for family in range(families):
            wins[voxel, family] = voxel_wins[family]
        for i in range(n):
            states[voxel, i] = chosen[i]
            for j in range(k):
                shares[voxel, i, j] = voxel_shares[i, j]
