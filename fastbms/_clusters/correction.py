"""From subjects' data to a statistic, its clusters, and their corrected p-values."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array, Seed, positive, whole_number
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.clusters.flips import NO_RIVAL, Contrasts, statistic_job
from ..kernels.clusters.masses import Graph, label_nodes
from ..kernels.clusters.shuffles import GroupRegression, regression_job
from .adjacency import Layout
from .limits import THRESHOLD, checked_permutations
from .null import Flips, Shuffles
from .regressors import Regressors, flip_sizes, regressors_of

# A permutation that changes nothing must count as at least as large, however its sum was rounded.
_ROUNDING = 1e-9


class Found(NamedTuple):
    """One cluster. ``voxels`` are flat positions, and ``side`` is a row of the statistic."""

    side: int
    voxels: Array
    mass: float
    p: float


class Corrected(NamedTuple):
    z: Array  # (sides, voxels), and then the baseline's row if there is one
    p: Array  # (sides, voxels)
    clusters: list[Found]  # the heaviest first


def _connected(graph: Graph, passing: Array) -> list[Array]:
    """The sets into which these positions among the graph's voxels fall."""
    seeds = graph.nodes[passing]
    is_waiting, labels = np.zeros(graph.size, np.uint8), np.empty(graph.size, np.int64)
    is_waiting[seeds] = 1
    label_nodes(graph, seeds, is_waiting, np.empty(len(seeds) + 1, np.int64), labels)
    ordered = passing[np.argsort(labels[seeds], kind="stable")]
    bounds = [0, *np.bincount(labels[seeds]).cumsum().tolist()]
    return [ordered[start:stop] for start, stop in itertools.pairwise(bounds)]


def voxels_of(clusters: list[Found]) -> Array:
    """Those of all clusters, end to end."""
    return np.concatenate([np.arange(0), *(cluster.voxels for cluster in clusters)])


def cluster_means(values: Array, clusters: list[Found]) -> Array:
    """Along the last axis, which runs over their `voxels_of`. NaN is left out."""
    sizes = np.array([len(cluster.voxels) for cluster in clusters], np.int64)
    starts, is_known = np.cumsum(sizes) - sizes, ~np.isnan(values)
    counts = np.add.reduceat(is_known, starts, axis=-1, dtype=float)
    sums = np.add.reduceat(np.where(is_known, values, 0.0), starts, axis=-1)
    return sums / np.where(counts > 0, counts, np.nan)


def one_row(values: Array, name: str) -> Voxels:
    """From ``(subjects, ...)``, for `Correction.of_values`."""
    return Voxels(values[:, None], name, ("subjects", "rows"))


def _in_place(data: Voxels) -> Voxels:
    """The permutations read all voxels many times, so any conversion is made once."""
    if data.in_place:
        return data
    values, step = np.empty((*data.lead, data.count)), max(1, data.slab_limit)
    for start in range(0, data.count, step):
        values[..., start : start + step] = data.take(slice(start, start + step))
    return Voxels(values, data.name, ("subjects", "models"))


class Correction:
    """Making it checks the options. With ``omit``, a voxel needs only one subject."""

    def __init__(
        self,
        layout: Layout,
        *,
        threshold: float = THRESHOLD,
        permutations: int,
        rng: Seed,
        omit: bool,
    ) -> None:
        self._layout, self._rng, self._omit = layout, rng, omit
        if isinstance(rng, int):
            whole_number(rng, "rng", 0)
        self.threshold = positive(threshold, "threshold")
        self.permutations = checked_permutations(permutations, "permutations")

    def of_evidence(self, lme: Voxels, baseline: Voxels | None) -> Corrected:
        """Both have the axes of subjects and models. The sides are the models."""
        (n, models), rows = lme.lead, lme.rows + (baseline is not None)
        pairs = np.array(list(itertools.combinations(range(rows), 2)), np.int64)
        owners, ones = np.where(pairs < models, 1 << pairs, 0), np.ones(len(pairs))
        contrasts = Contrasts(n, models, rows, rows, models, pairs, owners, 0 * ones, ones)
        lme = _in_place(lme)
        sources = lme, lme if baseline is None else _in_place(baseline)
        z = self._least_z(*sources, contrasts, pairs)
        return self._corrected(z, models, partial(Flips, *sources, contrasts))

    def z_of_contrasts(self, data: Voxels, contrasts: Contrasts) -> Array:
        """A row for each. ``data`` must be in place, with the axes of subjects and rows."""
        return self._least_z(data, data, contrasts, np.arange(len(contrasts.pairs))[:, None])

    def of_contrasts(self, z: Array, data: Voxels, contrasts: Contrasts) -> Corrected:
        """``z`` has a row for each side, which is nowhere above the greatest of its contrasts'."""
        # Centred terms can all fall short of z, but so few subjects agree by chance this often.
        least_p = 2.0 ** (1 - contrasts.subjects)
        return self._corrected(z, len(z), partial(Flips, data, data, contrasts), least_p=least_p)

    def of_values(
        self, values: Voxels, covariate: Array | None = None, adjust: Array | None = None
    ) -> tuple[Corrected, Array]:
        """Is the mean, or the slope on the covariate, above 0 or below? Those are the two sides.

        ``values`` has the axis of subjects and one of length 1. The means or slopes come second.
        """
        data = _in_place(values)
        regressors = regressors_of(data.lead[0], covariate, adjust)
        if len(regressors.design):
            corrected, estimates = self._regression(data, regressors, is_evidence=False)
            return corrected, estimates[0]
        pair, signs = np.array([[0, NO_RIVAL]]), np.array([[0, 1]])
        contrasts = Contrasts(data.lead[0], 1, 1, 0, 2, pair, 1 << signs, np.zeros(1), np.ones(1))
        z = self._least_z(data, data, contrasts, signs)
        corrected = self._corrected(z, 2, partial(Flips, data, data, contrasts))
        return corrected, self._related(data, regressors, is_evidence=False)[2][0]

    def of_covariate(
        self, lme: Voxels, covariate: Array | None, adjust: Array | None
    ) -> tuple[Corrected, Array]:
        """The sides are the models rising with it, and then falling. The slopes come second."""
        regressors = regressors_of(lme.lead[0], covariate, adjust)
        return self._regression(_in_place(lme), regressors, is_evidence=True)

    def _related(
        self, data: Voxels, regressors: Regressors, *, is_evidence: bool
    ) -> tuple[GroupRegression, Array, Array]:
        """Also each row's z, and its slope or mean."""
        (n, rows), (design, adjusted, unit) = data.lead, regressors
        # Of two models, one rises just as the other falls.
        relation = GroupRegression(design, adjusted, rows, 1 if rows == 2 else rows, is_evidence)
        out, fewest = data.empty(2 * rows), regressors.fewest_subjects if self._omit else n
        cost = 4e-9 * n * (rows + len(design)) * (1 + adjusted)
        launch(regression_job, [data], relation, fewest, out, cost=cost)
        return relation, out[:rows], out[rows:] / unit

    def _regression(
        self, data: Voxels, regressors: Regressors, *, is_evidence: bool
    ) -> tuple[Corrected, Array]:
        relation, z, estimates = self._related(data, regressors, is_evidence=is_evidence)
        sizes = np.ones(data.lead[0])
        if regressors.has_covariate and not is_evidence:  # probabilities differ less in spread
            sizes = flip_sizes(data.take(np.flatnonzero(np.abs(z[0]) > 0))[:, 0], regressors)
        # Shuffles alone take a spread that goes with the covariate for a relation.
        kinds = (None, sizes) if regressors.has_covariate else (sizes,)
        nulls = [partial(Shuffles, data, relation, flips=flips) for flips in kinds]
        return self._corrected(np.vstack([z, -z]), 2 * len(z), *nulls), estimates

    def _least_z(
        self, data: Voxels, baseline: Voxels, contrasts: Contrasts, targets: Array
    ) -> Array:
        n, z = contrasts.subjects, data.empty(targets.max() + 1)
        arguments = contrasts, np.ascontiguousarray(targets), 1 if self._omit else n, z
        launch(statistic_job, [data, baseline], *arguments, cost=2e-9 * n * len(targets))
        return z

    def _corrected(
        self,
        z: Array,
        sides: int,
        *nulls: Callable[[Array, Graph, float], Flips | Shuffles],
        least_p: float = 0.0,
    ) -> Corrected:
        """A cluster gets the greatest p-value of any null."""
        rng, heights = np.random.default_rng(self._rng), z[:sides] - self.threshold
        p = np.where(np.isnan(heights), np.nan, 1.0)
        if not (heights > 0).any():
            return Corrected(z, p, [])
        inside = np.flatnonzero(~np.isnan(z[0]))
        graph = self._layout.graph(inside)
        clusters = [
            (side, inside[members])
            for side, row in enumerate(heights)
            for members in _connected(graph, np.flatnonzero(row[inside] > 0))
        ]
        masses = np.array([heights[side, voxels].sum() for side, voxels in clusters])
        as_large = np.zeros((len(nulls), len(masses)), np.int64)
        for counts, null_of in zip(as_large, nulls, strict=True):
            for largest in null_of(inside, graph, self.threshold).draws(self.permutations, rng):
                counts[:] += len(largest) - np.sort(largest).searchsorted(masses * (1 - _ROUNDING))
        chances = np.maximum((1 + as_large.max(axis=0)) / (1 + self.permutations), least_p)
        found = []
        for at in np.argsort(-masses, kind="stable"):
            side, voxels = clusters[at]
            p[side, voxels] = chances[at]
            found.append(Found(side, voxels, float(masses[at]), float(chances[at])))
        return Corrected(z, p, found)
