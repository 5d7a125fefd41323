"""List the components of the exact posterior, and say whether it is affordable.

The posterior is a mixture of Dirichlets, with one component for each way to count the ``n``
subjects out among the ``k`` models. All voxels share the components, and differ in their weights.

A component's *tail sums* are the sums of its counts from each model on, without the last model.
They never rise, and the components are numbered from 1 in their lexical order.
"""

import math

from .._runtime.compile import kernel
from .._vector import Array
from .._vector.panels import new_indices, new_numbers

# The exact method's limits: on components times models, and on each voxel's multiplications.
MOST_EXACT_ENTRIES = 5_000_000
MOST_EXACT_WORK = 100_000_000
# Multiplications for each voxel up to which "auto" is exact: some seconds for a brain.
AUTO_WORK = 2_000_000
# Below this prior, expectation propagation often has no fixed point to find.
LEAST_EP_PRIOR = 0.5
# Each voxel's evidence is at least the least prior probability, so above this nothing that
# underflows can matter. Below it the exact method works in logs, which is so much slower.
_LEAST_LOG_PRIOR = -640.0
_COST_OF_LOGS = 30


@kernel
def exact_size(n: int, alpha0: Array) -> tuple[float, float, bool]:
    """Return the number of components, a voxel's cost, and whether weights need logarithms.

    The cost is in the time of multiplications, and is infinite past the method's limits. The number
    is ``(n + k - 1)! / (n! (k - 1)!)``, whose twin is ``scipy.special.comb``.
    """
    k = len(alpha0)
    components = math.exp(min(math.lgamma(n + k) - math.lgamma(n + 1) - math.lgamma(k), 200.0))
    if components > MOST_EXACT_ENTRIES:
        return components, math.inf, True
    components = float(int(components + 0.5))
    work = components * (n + k)
    if components * k > MOST_EXACT_ENTRIES or work > MOST_EXACT_WORK:
        return components, math.inf, True
    # The least likely assignment puts each subject where the fewest are.
    alpha = new_numbers(k)
    total = 0.0
    for model in range(k):
        alpha[model] = alpha0[model]
        total += alpha0[model]
    log_prior = 0.0
    for subject in range(n):
        fewest = 0
        for model in range(k):
            fewest = model if alpha[model] < alpha[fewest] else fewest
        log_prior += math.log(alpha[fewest] / (total + subject))
        alpha[fewest] += 1.0
    in_logs = log_prior < _LEAST_LOG_PRIOR
    return components, work * _COST_OF_LOGS if in_logs else work, in_logs


@kernel
def list_components(n: int, alpha0: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return the ``ends``, ``fewer`` and ``more`` of a ``Mixture``; its log prior; and the counts.

        prior = prod_j rising(alpha0_j, counts_j) / rising(sum(alpha0), n)

    The last result is ``sequences[d, s]``, the number of tail sums of length ``d`` that start at
    ``s`` or less. This is a part of its twin, ``reference.group.rfx``.
    """
    k = len(alpha0)
    length = k - 1
    sequences = new_indices(k * (n + 1)).reshape(k, n + 1)
    log_rising = new_numbers(k * (n + 1)).reshape(k, n + 1)
    total = 0.0
    for j in range(k):
        sequences[j, 0] = 1
        log_rising[j, 0] = 0.0
        total += alpha0[j]
        for count in range(n):
            sequences[j, count + 1] = sequences[j, count] + sequences[j - 1, count + 1] if j else 1
            log_rising[j, count + 1] = log_rising[j, count] + math.log(alpha0[j] + count)
    ends = new_indices(n + 1)
    log_scale = 0.0
    for count in range(n + 1):
        ends[count] = sequences[length, count] + 1
        log_scale -= math.log(total + count) if count < n else 0.0

    size = ends[n]
    fewer = new_indices(size * length).reshape(size, length)
    more = new_indices(size * length).reshape(size, length)
    counts = new_indices(size * k).reshape(size, k)
    log_prior = new_numbers(size)
    sums = new_indices(k)  # the tail sums, and a 0 after them
    log_prior[0] = 0.0
    for j in range(k):
        sums[j] = counts[0, j] = 0
    for at in range(size):
        for j in range(length):
            fewer[at, j] = more[at, j] = 0
    for at in range(1, size):
        log_prior[at] = log_scale
        neighbour = at
        for j in range(k):
            counts[at, j] = sums[j] - sums[j + 1] if j < length else n - sums[0]
            log_prior[at] += log_rising[j, counts[at, j]]
            if j < length and sums[0] < n:
                # One more subject in model j raises the first j + 1 sums, each past all
                # components that have its old value.
                neighbour += sequences[length - 1 - j, sums[j]]
                more[at, j] = neighbour
                fewer[neighbour, j] = at
        # The next component raises the last sum that can rise, and starts the later ones anew.
        last = max(length - 1, 0)
        while last > 0 and sums[last] == sums[last - 1]:
            sums[last] = 0
            last -= 1
        sums[last] += 1
    return ends, fewer, more, log_prior, counts, sequences
