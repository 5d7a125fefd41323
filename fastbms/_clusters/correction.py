"""From subjects' data to a statistic, its clusters, and their corrected p-values.

A cluster is a set of touching voxels with ``z`` above a threshold, and its mass is the sum of
``z - threshold``. Its p-value is the share of permutations whose largest mass, on any side, is at
least as large (Maris and Oostenveld, 2007).
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays.checks import Array, Seed, positive, whole_number
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from .._limits import THRESHOLD, checked_permutations
from ..kernels.clusters.flips import NO_RIVAL, Contrasts, statistic_job
from ..kernels.clusters.masses import Graph, label_nodes
from ..kernels.clusters.shuffles import GroupRegression, regression_job
from .adjacency import Layout
from .null import ContrastNull, RegressionNull
from .regressors import GroupDesign, flip_sizes, group_design

# Makes a null distribution, from the voxels that are tested, their graph and the threshold.
_MakeNull: TypeAlias = Callable[[Array, Graph, float], ContrastNull | RegressionNull]
# A permutation's mass that equals the observed one counts as at least as large, however rounded.
_ROUNDING = 1e-9


class FlatCluster(NamedTuple):
    """A cluster, by positions alone."""

    side: int  # its row of the statistic
    voxels: Array  # flat positions
    mass: float
    p: float


class CorrectedMaps(NamedTuple):
    """A statistic with its corrected p-values, over the flattened voxels."""

    z: Array  # (sides, voxels), and then the baseline's row if there is one
    p: Array  # (sides, voxels)
    clusters: list[FlatCluster]  # the heaviest first


def voxels_of(clusters: list[FlatCluster]) -> Array:
    """Return the voxels of all clusters, end to end."""
    return np.concatenate([np.arange(0), *(cluster.voxels for cluster in clusters)])


def cluster_means(values: Array, clusters: list[FlatCluster]) -> Array:
    """Average within each cluster, leaving out NaN. The last axis runs over their `voxels_of`."""
    sizes = np.array([len(cluster.voxels) for cluster in clusters], np.int64)
    starts = np.cumsum(sizes) - sizes
    is_known = ~np.isnan(values)
    counts = np.add.reduceat(is_known, starts, axis=-1, dtype=float)
    sums = np.add.reduceat(np.where(is_known, values, 0.0), starts, axis=-1)
    return sums / np.where(counts > 0, counts, np.nan)


def one_row(values: Array, name: str) -> Voxels:
    """View ``(subjects, ...)`` as ``(subjects, 1, ...)``, which `Correction.of_values` takes."""
    return Voxels(values[:, None], name, ("subjects", "rows"))


def _converted_once(data: Voxels) -> Voxels:
    """Return the data in a form that kernels read in place, as permutations read them often."""
    if data.in_place:
        return data
    values = np.empty((*data.lead, data.count))
    step = max(1, data.slab_limit)
    for start in range(0, data.count, step):
        values[..., start : start + step] = data.take(slice(start, start + step))
    return Voxels(values, data.name, ("subjects", "models"))


def _connected_components(graph: Graph, passing: Array) -> list[Array]:
    """Split these positions among the graph's voxels into the sets that touch."""
    seeds = graph.nodes[passing]
    is_waiting = np.zeros(graph.size, np.uint8)
    is_waiting[seeds] = 1
    labels = np.empty(graph.size, np.int64)
    label_nodes(graph, seeds, is_waiting, np.empty(len(seeds) + 1, np.int64), labels)
    ordered = passing[np.argsort(labels[seeds], kind="stable")]
    bounds = [0, *np.bincount(labels[seeds]).cumsum().tolist()]
    return [ordered[start:stop] for start, stop in itertools.pairwise(bounds)]


class Correction:
    """The checked options of a cluster test, with a method for each kind of data to test.

    With ``omit``, a subject with NaN is dropped in that voxel; otherwise the voxel is not tested.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        threshold: float = THRESHOLD,
        permutations: int,
        rng: Seed,
        omit: bool,
    ) -> None:
        if isinstance(rng, int):
            whole_number(rng, "rng", 0)
        self.threshold = positive(threshold, "threshold")
        self.permutations = checked_permutations(permutations, "permutations")
        self._layout = layout
        self._rng = rng
        self._omit = omit

    def of_evidence(self, lme: Voxels, baseline: Voxels | None) -> CorrectedMaps:
        """Test whether each model leads all others, and any baseline. The sides are the models.

        Both arguments are ``(subjects, models, ...)``, and the baseline is one model.
        """
        subjects, models = lme.lead
        rows = models if baseline is None else models + 1
        pairs = np.array(list(itertools.combinations(range(rows), 2)), np.int64)
        contrasts = Contrasts(
            subjects=subjects,
            models=models,
            rows=rows,
            evidences=rows,
            sides=models,
            pairs=pairs,
            owners=np.where(pairs < models, 1 << pairs, 0),  # the baseline cannot win
            handicaps=np.zeros(len(pairs)),
            scales=np.ones(len(pairs)),
        )
        lme = _converted_once(lme)
        baseline = lme if baseline is None else _converted_once(baseline)  # a stand-in, never read
        z = self._least_z(lme, baseline, contrasts, targets=pairs)
        # The null centres its terms, so p is approximate. Unlike in `of_contrasts` it has no floor,
        # and with few subjects it can be less than the chance that they all agree.
        return self._correct(z, models, [partial(ContrastNull, lme, baseline, contrasts)])

    def z_of_contrasts(self, data: Voxels, contrasts: Contrasts) -> Array:
        """Return each contrast's z. ``data`` is ``(subjects, rows, ...)``, and is read in place."""
        targets = np.arange(len(contrasts.pairs))[:, None]
        return self._least_z(data, data, contrasts, targets)

    def of_contrasts(self, z: Array, data: Voxels, contrasts: Contrasts) -> CorrectedMaps:
        """Correct a statistic that the caller has made from `z_of_contrasts`.

        ``z`` has a row for each side, which is nowhere above the greatest of that side's contrasts.
        """
        # Centred terms can all fall short of z, but so few subjects agree by chance this often.
        least_p = 2.0 ** (1 - contrasts.subjects)
        return self._correct(z, len(z), [partial(ContrastNull, data, data, contrasts)], least_p)

    def of_values(
        self, values: Voxels, covariate: Array | None = None, adjust: Array | None = None
    ) -> tuple[CorrectedMaps, Array]:
        """Test the subjects' mean, or their slope on the covariate, and return that second.

        ``values`` comes from `one_row`. The two sides are above 0 and below 0.
        """
        data = _converted_once(values)
        design = group_design(data.lead[0], covariate, adjust)
        if len(design.regressors):
            corrected, estimates = self._test_regression(data, design, is_evidence=False)
            return corrected, estimates[0]
        _, _, means = self._regress(data, design, is_evidence=False)
        return self.of_signs(data), means[0]

    def of_signs(self, values: Voxels) -> CorrectedMaps:
        """Test whether the subjects' values are above 0 or below, by flipping their signs."""
        data = _converted_once(values)
        sides = np.array([[0, 1]])
        contrasts = Contrasts(
            subjects=data.lead[0],
            models=1,
            rows=1,
            evidences=0,
            sides=2,
            pairs=np.array([[0, NO_RIVAL]]),
            owners=1 << sides,
            handicaps=np.zeros(1),
            scales=np.ones(1),
        )
        z = self._least_z(data, data, contrasts, targets=sides)
        return self._correct(z, 2, [partial(ContrastNull, data, data, contrasts)])

    def of_covariate(self, lme: Voxels, design: GroupDesign) -> tuple[CorrectedMaps, Array]:
        """Test the slope of each model's probability on the covariate, and return that second.

        The sides are all models where they rise, and then all where they fall.
        """
        return self._test_regression(_converted_once(lme), design, is_evidence=True)

    def _least_z(
        self, data: Voxels, baseline: Voxels, contrasts: Contrasts, targets: Array
    ) -> Array:
        """Return rows that each hold the least z of the contrasts that count for them.

        For each contrast, ``targets`` has the row that gets its z, and then any that gets ``-z``.
        """
        fewest_subjects = 1 if self._omit else contrasts.subjects
        z = data.empty(targets.max() + 1)
        arguments = contrasts, np.ascontiguousarray(targets), fewest_subjects, z
        cost = 2e-9 * contrasts.subjects * len(targets)
        launch(statistic_job, [data, baseline], *arguments, cost=cost)
        return z

    def _regress(
        self, data: Voxels, design: GroupDesign, *, is_evidence: bool
    ) -> tuple[GroupRegression, Array, Array]:
        """Return the regression as kernels take it, each row's z, and each row's slope or mean."""
        subjects, rows = data.lead
        tested = 1 if rows == 2 else rows  # of two models, one rises just as the other falls
        relation = GroupRegression(design.regressors, design.adjusted, rows, tested, is_evidence)
        fewest_subjects = design.fewest_subjects if self._omit else subjects
        out = data.empty(2 * rows)
        cost = 4e-9 * subjects * (rows + len(design.regressors)) * (1 + design.adjusted)
        launch(regression_job, [data], relation, fewest_subjects, out, cost=cost)
        return relation, out[:rows], out[rows:] / design.covariate_norm

    def _test_regression(
        self, data: Voxels, design: GroupDesign, *, is_evidence: bool
    ) -> tuple[CorrectedMaps, Array]:
        """Test both signs of each row's slope or mean, and return those second."""
        relation, z, estimates = self._regress(data, design, is_evidence=is_evidence)
        sizes = np.ones(data.lead[0])
        if design.has_covariate and not is_evidence:  # probabilities differ less in spread
            varying = np.flatnonzero(np.abs(z[0]) > 0)
            sizes = flip_sizes(data.take(varying)[:, 0], design)
        shuffles = partial(RegressionNull, data, relation, flip_sizes=None)
        flips = partial(RegressionNull, data, relation, flip_sizes=sizes)
        # Alone, shuffles take a spread that goes with the covariate for a relation. For a mean,
        # flips of the parts alone fail likewise, if the spread goes with what is adjusted for.
        nulls = [shuffles if design.has_covariate else partial(flips, of_values=True), flips]
        return self._correct(np.vstack([z, -z]), 2 * len(z), nulls), estimates

    def _correct(
        self, z: Array, sides: int, nulls: Sequence[_MakeNull], least_p: float = 0.0
    ) -> CorrectedMaps:
        """Find the clusters in the first ``sides`` rows. Each gets its greatest p of any null."""
        rng = np.random.default_rng(self._rng)
        heights = z[:sides] - self.threshold
        p = np.where(np.isnan(heights), np.nan, 1.0)
        if not (heights > 0).any():
            return CorrectedMaps(z, p, [])
        tested = np.flatnonzero(~np.isnan(z[0]))
        graph = self._layout.graph(tested)
        components = []
        for side, row in enumerate(heights):
            for members in _connected_components(graph, np.flatnonzero(row[tested] > 0)):
                components.append((side, tested[members]))
        masses = np.array([heights[side, voxels].sum() for side, voxels in components])

        as_large = np.zeros((len(nulls), len(masses)), np.int64)
        for index, make_null in enumerate(nulls):
            for largest in make_null(tested, graph, self.threshold).draws(self.permutations, rng):
                smaller = np.sort(largest).searchsorted(masses * (1 - _ROUNDING))
                as_large[index] += len(largest) - smaller
        p_values = np.maximum((1 + as_large.max(axis=0)) / (1 + self.permutations), least_p)

        clusters = []
        for index in np.argsort(-masses, kind="stable"):
            side, voxels = components[index]
            p[side, voxels] = p_values[index]
            clusters.append(FlatCluster(side, voxels, float(masses[index]), float(p_values[index])))
        return CorrectedMaps(z, p, clusters)
