"""Find the clusters of voxels on a lattice or on any graph, and the largest one's mass.

A batch of permutations has one list of hits for each permutation and *side*: a model, or a sign,
whose voxels cluster apart from the others'. The lists' lengths are not known before, so each is a
chain of chunks from one pool. A list is known by its end, the place after its last hit, which is 0
while it is empty.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import allocating, helper, inlined, kernel
from .._runtime.queue import claimed
from .._vector import Array
from .._vector.panels import new_indices, new_numbers

CHUNK = 128  # hits


class Graph(NamedTuple):
    """A node's neighbours are at the node plus each of ``steps[bounds[i]:bounds[i + 1]]``.

    ``i`` is the node times ``pitch``. A lattice has a pitch of 0, so that its nodes share their
    steps, and a margin of nodes without voxels.
    """

    nodes: Array  # each voxel's
    size: int  # the number of nodes
    bounds: Array
    steps: Array
    pitch: int


class HitPool(NamedTuple):
    """Room for the lists of hits, in chunks of ``CHUNK``."""

    nodes: Array  # int32
    heights: Array
    earlier: Array  # for each chunk, where its list ended before it


class Workspace(NamedTuple):
    """A row for each thread. Fresh memory in each call of the job would cost more than the work."""

    turns: Array  # a queue without an end, from which each call takes its row
    nodes: Array  # this and the next two make a pool of hits
    heights: Array
    earlier: Array
    tallest: Array  # this and the next have a zero for each node between calls
    is_waiting: Array


@helper
def _flood_fill(graph: Graph, seed: int, is_waiting: Array, members: Array) -> int:
    """List in ``members`` the waiting nodes that connect to ``seed``, and return their count.

    ``is_waiting`` flags the nodes that are not yet in a cluster, and is cleared for those found.
    ``members`` needs room for one more than there are voxels.
    """
    members[0] = seed
    is_waiting[seed] = 0
    done = np.uint64(0)
    count = np.uint64(1)  # unsigned indices spare a test for negative ones
    while done < count:
        node = members[done]
        done += np.uint64(1)
        first = node * graph.pitch
        for at in range(np.uint64(graph.bounds[first]), np.uint64(graph.bounds[first + 1])):
            # Without a branch, which the processor could not predict.
            neighbour = np.uint64(node + graph.steps[at])
            members[count] = neighbour
            count += np.uint64(is_waiting[neighbour])
            is_waiting[neighbour] = 0
    return int(np.int64(count))


@kernel
def label_nodes(
    graph: Graph, seeds: Array, is_waiting: Array, members: Array, labels: Array
) -> None:
    """Label the connected components of the waiting nodes ``seeds``, from 0.

    Its twin is ``scipy.sparse.csgraph.connected_components``.
    """
    label = 0
    for seed in seeds:
        if is_waiting[seed]:
            for at in range(_flood_fill(graph, seed, is_waiting, members)):
                labels[members[at]] = label
            label += 1


@helper
def thread_row(workspace: Workspace) -> int:
    """Return a row of the workspace that no other thread of this launch has."""
    for turn in claimed(workspace.turns, 1):
        return int(turn % len(workspace.nodes))
    return 0


@allocating
def doubled_pool(pool: HitPool, used: int) -> HitPool:
    """Return a pool of twice the size, with a copy of the first ``used`` chunks."""
    chunks = 2 * len(pool.earlier)
    more = HitPool(
        np.empty(chunks * CHUNK, np.int32), new_numbers(chunks * CHUNK), new_indices(chunks)
    )
    for chunk in range(used):
        more.earlier[chunk] = pool.earlier[chunk]
        for hit in range(chunk * CHUNK, (chunk + 1) * CHUNK):
            more.nodes[hit], more.heights[hit] = pool.nodes[hit], pool.heights[hit]
    return more


@inlined
def append_hit(pool: HitPool, used: int, ends: Array, which: int, node: int, height: float) -> int:
    """Append a hit to the list ``which``, and return how many chunks are used then."""
    end = ends[np.uint64(which)]
    if end & (CHUNK - 1) == 0:
        pool.earlier[used] = end
        end = used * CHUNK
        used = used + 1
    pool.nodes[np.uint64(end)] = node
    pool.heights[np.uint64(end)] = height
    ends[np.uint64(which)] = end + 1
    return used


@helper
def _largest_mass(
    pool: HitPool,
    end: int,
    graph: Graph,
    tallest: Array,
    is_waiting: Array,
    seeds: Array,
    members: Array,
) -> float:
    """Return the largest cluster's mass in one list of hits.

    ``tallest`` gets each node's greatest height. It and ``is_waiting`` are all zero, before and
    after.
    """
    count = 0
    largest = 0.0
    while end:
        chunk = (end - 1) // CHUNK
        for hit in range(np.uint64(chunk * CHUNK), np.uint64(end)):
            node = np.uint64(pool.nodes[hit])
            seeds[np.uint64(count)] = node
            count += is_waiting[node] == 0  # a node has a hit for each rival that passes
            tallest[node] = max(tallest[node], pool.heights[hit])
            is_waiting[node] = 1
        end = pool.earlier[chunk]
    for seed in range(count):
        if is_waiting[np.uint64(seeds[seed])]:
            mass = 0.0
            for at in range(_flood_fill(graph, seeds[seed], is_waiting, members)):
                node = np.uint64(members[at])
                mass += tallest[node]
                tallest[node] = 0.0
            largest = max(largest, mass)
    return largest


@inlined
def largest_masses(
    pool: HitPool,
    ends: Array,
    sides: int,
    graph: Graph,
    tallest: Array,
    is_waiting: Array,
    seeds: Array,
    members: Array,
    out: Array,
) -> None:
    """Fill ``out`` with each permutation's largest mass, over all its sides."""
    for permutation in range(len(out)):
        largest = 0.0
        for which in range(permutation * sides, (permutation + 1) * sides):
            mass = _largest_mass(pool, ends[which], graph, tallest, is_waiting, seeds, members)
            largest = max(largest, mass)
        out[permutation] = largest
