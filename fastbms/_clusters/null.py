"""The largest cluster's mass where nothing happens: under flipped signs, or shuffled subjects."""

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
_LARGEST_BATCH, _HITS = 128, 1 << 21
# Up to this many subjects, all patterns of signs can be kept.
_FEW_SUBJECTS = 12


def _passing_share(n: int, threshold: float) -> float:
    """A little more than the share of flipped sums above the threshold, for Gaussian terms."""
    from scipy.special import betainc  # only now, as its import would delay all of fastbms.group

    return 0.62 * float(betainc(max(n - 1, 1) / 2, 0.5, max(0.0, 1 - threshold**2 / n)))


class _Batches:
    """Runs a job over permutations. How the work is cut changes no result.

    ``hits`` and ``cost`` are those that one permutation is expected to have.
    """

    def __init__(self, data: Voxels, graph: Graph, sides: int, hits: float, cost: float) -> None:
        self._threads = threads = GATE.threads()
        self._cost = cost + 2e-8 * hits
        room = max(_HITS, data.data.size // (3 * threads))  # in all, half the evidence
        self._batch = max(1, min(_LARGEST_BATCH, int(room / (hits + 1))))
        chunks = self._batch * (math.ceil(hits / CHUNK) + 2 * sides)
        self._workspace = Workspace(
            turns=np.array([0, np.iinfo(np.int64).max, 1], np.int64),
            nodes=np.empty((threads, chunks * CHUNK), np.int32),
            heights=np.empty((threads, chunks * CHUNK)),
            earlier=np.empty((threads, chunks), np.int64),
            tallest=np.zeros((threads, graph.size)),
            is_waiting=np.zeros((threads, graph.size), np.uint8),
        )

    def counts(self, permutations: int, rows: int = 1) -> list[int]:
        """How many to draw at a time, if each takes so many rows of subjects."""
        at_once = max(_DRAWN // rows, _LARGEST_BATCH * self._threads)
        return [min(at_once, permutations - start) for start in range(0, permutations, at_once)]

    def run(self, job: Callable[..., None], count: int, *problem: object) -> Array:
        rounds = math.ceil(count / (self._threads * self._batch))
        batch, out = math.ceil(count / (self._threads * rounds)), np.empty(count)
        arguments = *problem, batch, self._workspace, out
        launch(job, [], *arguments, cost=self._cost, step=batch, count=count)
        return out


class Flips:
    """``data`` and ``baseline`` are read in place."""

    def __init__(
        self,
        data: Voxels,
        baseline: Voxels,
        contrasts: Contrasts,
        voxels: Array,
        graph: Graph,
        threshold: float,
    ) -> None:
        self._sources = [given.source(0, given.count) for given in (data, baseline)]
        self._problem, self._threshold = (contrasts, voxels, graph), threshold
        self._subjects = contrasts.subjects
        tests = len(voxels) * int(np.bitwise_count(contrasts.owners).sum())
        hits = tests * _passing_share(contrasts.subjects, threshold)
        cost = 5e-11 * contrasts.subjects * len(voxels) * len(contrasts.pairs)
        self._batches = _Batches(data, graph, contrasts.sides, hits, cost)

    def largest_masses(self, flipped: Array) -> Array:
        """``flipped`` is ``(permutations, subjects)``."""
        count = len(flipped)
        bits = np.pad(flipped, [(0, 0), (0, -self._subjects % GROUP)]).reshape(count, -1, GROUP)
        picks = bits @ (1 << np.arange(GROUP)) + CODES * np.arange(bits.shape[1])
        sources = [source.fields for source in self._sources]
        problem = *sources, *self._problem, picks, self._threshold
        return self._batches.run(largest_masses_job, count, *problem)

    def draws(self, permutations: int, rng: np.random.Generator) -> Iterator[Array]:
        """Each permutation's largest mass, some at a time."""
        n, known = self._subjects, None
        if n <= _FEW_SUBJECTS and 1 << n <= permutations:
            known = self.largest_masses(np.arange(1 << n)[:, None] >> np.arange(n) & 1)
        for count in self._batches.counts(permutations):
            flipped = rng.random((count, n)) < 0.5
            if known is None:
                yield self.largest_masses(flipped)
            else:
                yield known[flipped @ (1 << np.arange(n))]


class Shuffles:
    """``data`` are read in place.

    With ``flips``, which are each subject's size, they keep their regressors and their spread.
    """

    def __init__(
        self,
        data: Voxels,
        relation: GroupRegression,
        voxels: Array,
        graph: Graph,
        threshold: float,
        *,
        flips: Array | None,
    ) -> None:
        self._flips = flips
        self._source, self._design = data.source(0, data.count), relation.design
        self._problem, self._threshold = (relation, voxels, graph), threshold
        self._rows = len(relation.design) if flips is None else 1
        n, tests = relation.design.shape[1], len(voxels) * relation.tested
        hits = 2 * tests * _passing_share(n, threshold)
        cost = 1e-10 * n * tests * self._rows
        self._batches = _Batches(data, graph, 2 * relation.tested, hits, cost)

    def draws(self, permutations: int, rng: np.random.Generator) -> Iterator[Array]:
        """Each permutation's largest mass, some at a time."""
        for count in self._batches.counts(permutations, self._rows):
            uniform = rng.random((count, self._design.shape[1]))
            are_signs = self._flips is not None
            if self._flips is not None:
                rows = np.where(uniform < 0.5, -self._flips, self._flips)[:, None]
            else:
                rows = self._design[:, uniform.argsort(axis=1)].swapaxes(0, 1)
            rows = np.ascontiguousarray(rows)
            problem = self._source.fields, *self._problem, rows, are_signs, self._threshold
            yield self._batches.run(shuffled_masses_job, count, *problem)
