"""The largest cluster's mass where nothing happens: under flipped signs, or shuffled subjects.

The kernels take a batch of permutations through the voxels at once, and list their *hits*: the
voxels that pass the threshold under a permutation. This module draws the permutations, and sizes
the batches so that the hits fit in memory.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import GATE, launch
from .._arrays.voxels import Voxels
from ..kernels.clusters.flips import CODES, GROUP, Contrasts, largest_masses_job
from ..kernels.clusters.masses import CHUNK, Graph, Workspace
from ..kernels.clusters.shuffles import GroupRegression, shuffled_masses_job

# Permutations that are drawn at a time, so that memory does not grow with their number.
_DRAWN = 1280
# A batch shares the cost of its terms, but each thread keeps 12 bytes for each of its hits.
_LARGEST_BATCH = 128
_HITS_PER_THREAD = 1 << 21
# Up to this many subjects, all patterns of signs can be kept.
_FEW_SUBJECTS = 12


def _passing_share(n: int, threshold: float) -> float:
    """Return a little more than the share of flipped sums of n Gaussian terms that are hits."""
    from scipy.special import betainc  # only now, as its import would delay all of fastbms.group

    return 0.62 * float(betainc(max(n - 1, 1) / 2, 0.5, max(0.0, 1 - threshold**2 / n)))


class _PermutationBatches:
    """Runs a kernel over permutations, in batches. How the work is cut changes no result.

    ``hits`` and ``cost``, in seconds, are what one permutation is expected to have.
    """

    def __init__(self, data: Voxels, graph: Graph, sides: int, hits: float, cost: float) -> None:
        threads = GATE.threads()
        room = max(_HITS_PER_THREAD, data.data.size // (3 * threads))  # in all, half the evidence
        self._threads = threads
        self._cost = cost + 2e-8 * hits
        self._largest_batch = max(1, min(_LARGEST_BATCH, int(room / (hits + 1))))
        chunks = self._largest_batch * (math.ceil(hits / CHUNK) + 2 * sides)
        self._workspace = Workspace(
            turns=np.array([0, np.iinfo(np.int64).max, 1], np.int64),
            nodes=np.empty((threads, chunks * CHUNK), np.int32),
            heights=np.empty((threads, chunks * CHUNK)),
            earlier=np.empty((threads, chunks), np.int64),
            tallest=np.zeros((threads, graph.size)),
            is_waiting=np.zeros((threads, graph.size), np.uint8),
        )

    def draw_sizes(self, permutations: int, rows: int = 1) -> list[int]:
        """Split the permutations into the numbers to draw at a time, if each has so many rows."""
        at_once = max(_DRAWN // rows, _LARGEST_BATCH * self._threads)
        return [min(at_once, permutations - start) for start in range(0, permutations, at_once)]

    def run(self, job: Callable[..., None], count: int, *arguments: object) -> Array:
        """Return the largest mass of each of ``count`` permutations, in batches of equal size."""
        rounds = math.ceil(count / (self._threads * self._largest_batch))
        batch = math.ceil(count / (self._threads * rounds))
        out = np.empty(count)
        arguments = *arguments, batch, self._workspace, out
        launch(job, [], *arguments, cost=self._cost, step=batch, count=count)
        return out


class ContrastNull:
    """The null of contrasts, which flips the signs of whole subjects' terms.

    ``data`` and ``baseline`` must be readable in place. ``voxels`` are those that are tested.
    """

    def __init__(
        self,
        data: Voxels,
        baseline: Voxels,
        contrasts: Contrasts,
        voxels: Array,
        graph: Graph,
        threshold: float,
    ) -> None:
        self._sources = [data.source(0, data.count), baseline.source(0, baseline.count)]
        self._contrasts = contrasts
        self._voxels = voxels
        self._graph = graph
        self._threshold = threshold
        tests = len(voxels) * int(np.bitwise_count(contrasts.owners).sum())
        hits = tests * _passing_share(contrasts.subjects, threshold)
        cost = 5e-11 * contrasts.subjects * len(voxels) * len(contrasts.pairs)
        self._batches = _PermutationBatches(data, graph, contrasts.sides, hits, cost)

    def _largest_masses(self, is_flipped: Array) -> Array:
        """Return the largest mass for each row of ``is_flipped``, ``(permutations, subjects)``."""
        count, subjects = is_flipped.shape
        # The kernel tabulates the sums of each GROUP of subjects, for all CODES patterns of signs.
        bits = np.pad(is_flipped, [(0, 0), (0, -subjects % GROUP)]).reshape(count, -1, GROUP)
        picks = bits @ (1 << np.arange(GROUP)) + CODES * np.arange(bits.shape[1])
        sources = [source.fields for source in self._sources]
        arguments = *sources, self._contrasts, self._voxels, self._graph, picks, self._threshold
        return self._batches.run(largest_masses_job, count, *arguments)

    def draws(self, permutations: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield each permutation's largest mass, some at a time."""
        n = self._contrasts.subjects
        by_pattern = None
        if n <= _FEW_SUBJECTS and 2**n <= permutations:  # then each pattern is computed only once
            all_patterns = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
            by_pattern = self._largest_masses(all_patterns)
        for count in self._batches.draw_sizes(permutations):
            is_flipped = rng.random((count, n)) < 0.5
            if by_pattern is None:
                yield self._largest_masses(is_flipped)
            else:
                yield by_pattern[is_flipped @ (1 << np.arange(n))]


class RegressionNull:
    """The null of a regression over subjects, which shuffles the regressors among them.

    With ``flip_sizes``, it flips the sign of each subject's part of z instead, and scales it by
    that subject's size. Subjects then keep their regressors and their spread. With ``of_values``
    too, which is for a mean, it flips their values and adjusts those anew. ``data`` must be
    readable in place.
    """

    def __init__(
        self,
        data: Voxels,
        relation: GroupRegression,
        voxels: Array,
        graph: Graph,
        threshold: float,
        *,
        flip_sizes: Array | None,
        of_values: bool = False,
    ) -> None:
        self._source = data.source(0, data.count)
        self._relation = relation
        self._voxels = voxels
        self._graph = graph
        self._threshold = threshold
        self._flip_sizes = flip_sizes
        regressors, subjects = relation.design.shape
        self._flipped = np.ones((1, subjects))  # the rows that each permutation's signs multiply
        if of_values:
            self._flipped = np.vstack([relation.design, self._flipped])
        self._rows = regressors if flip_sizes is None else len(self._flipped)
        tests = len(voxels) * relation.tested
        hits = 2 * tests * _passing_share(subjects, threshold)
        cost = 1e-10 * subjects * tests * self._rows
        self._batches = _PermutationBatches(data, graph, 2 * relation.tested, hits, cost)

    def draws(self, permutations: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield each permutation's largest mass, some at a time."""
        design = self._relation.design
        inputs = self._source.fields, self._relation, self._voxels, self._graph
        are_flips = self._flip_sizes is not None
        for count in self._batches.draw_sizes(permutations, self._rows):
            uniform = rng.random((count, design.shape[1]))
            if self._flip_sizes is None:
                rows = design[:, uniform.argsort(axis=1)].swapaxes(0, 1)
            else:
                signs = np.where(uniform < 0.5, -self._flip_sizes, self._flip_sizes)
                rows = signs[:, None] * self._flipped
            arguments = *inputs, np.ascontiguousarray(rows), are_flips, self._threshold
            yield self._batches.run(shuffled_masses_job, count, *arguments)
