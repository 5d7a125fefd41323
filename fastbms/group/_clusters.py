"""Where does a model win, allowing for the number of voxels?

This is `cluster_test`, with the pieces that the other corrected tests take from it. The statistic
and its permutations are in `fastbms._clusters`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, Variable
from .._arrays.checks import Array, NanPolicy, Seed, number, real_array
from .._arrays.display import Blocks, Shown
from .._arrays.labels import (
    FamiliesLike,
    Names,
    is_list_of_xarrays,
    is_xarray,
    warn_of_other_orders,
)
from .._arrays.messages import listed, quoted, shortened, warn
from .._arrays.process import isolated
from .._arrays.voxels import Voxels
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction, FlatCluster
from .._limits import FEWEST_PERMUTATIONS, LEVEL, too_few_subjects, too_many_models
from .._tables.grid import Choices, Values
from ._inputs import (
    LME_AXES,
    NamesLike,
    checked_evidence,
    family_evidence,
    read_evidence,
    read_families,
)
from ._labels import align_adjacency, align_along, align_xarray, stack_xarrays, unpack_xarray
from ._results import cluster_blocks, cluster_frame, missing_voxels_line

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray, Dataset


class Cluster(NamedTuple):
    """Touching voxels in which one model's ``z`` is above the threshold.

    Attributes
    ----------
    model : hashable
        Its name, as in `ClusterTest.names`.
    size : int
    mass : float
        The sum of ``z - threshold``.
    p : float
        Corrected for all voxels and models. It is the cluster's, not any single voxel's.
    peak : tuple of int
        The place of the greatest ``z``, on the voxel axes.
    voxels : tuple of ndarray
        An index of the voxel axes, as `numpy.nonzero` gives.
    """

    model: Hashable
    size: int
    mass: float
    p: float
    peak: tuple[int, ...]
    voxels: tuple[Array, ...]

    def __repr__(self) -> str:
        return (
            f"Cluster(model={self.model!r}, size={self.size}, mass={self.mass:.4g}, "
            f"p={self.p:.4g}, peak={self.peak})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class ClusterTest(Shown):
    """Each model's lead and its clusters, with corrected p-values, from `cluster_test`.

    ``k`` counts models, or families if there are any.

    Attributes
    ----------
    z : ndarray, shape (k, ...)
        Each model's lead over its closest rival; NaN outside.
    p : ndarray, shape (k, ...)
        Each cluster's corrected p-value in its voxels, 1 in all others, and NaN outside.
    clusters : list of Cluster
        All of them, whatever their ``p``; the heaviest first.
    names : list
    beats_baseline : ndarray of bool, shape (...), or None
        Whether any model is more probable than the baseline, on average over the subjects.
        This is no test.
    """

    z: Array
    p: Array
    clusters: list[Cluster]
    names: list[Hashable]
    beats_baseline: Array | None
    _axes: Axes = PLAIN

    def winner(self, level: float = 0.05) -> Array:
        """Each voxel's model, from 0, where its cluster's ``p`` is at most ``level``; else -1."""
        return winners(self.z, self.p, level)

    def to_frame(self) -> DataFrame:
        """A row for each of the `clusters`, with its peak's label or index on each voxel axis."""
        fields = "model", "size", "mass", "p"
        return cluster_frame(self.clusters, fields, self._axes, self.z.ndim - 1)

    def to_xarray(self, level: float = 0.05) -> Dataset:
        """``z``, ``p``, `winner` and any ``beats_baseline``, with the evidence's coordinates.

        Beside a dim named ``z``, the statistic is ``z_value``.
        """
        model = self._axes.model
        variables = {
            "z": Variable(self.z, (model,)),
            "p": Variable(self.p, (model,)),
            "winner": Variable(self.winner(level)),
        }
        if self.beats_baseline is not None:
            variables["beats_baseline"] = Variable(self.beats_baseline)
        return self._axes.dataset(variables, {model: self.names}, {"level": level})

    def _blocks(self) -> Blocks:
        has_baseline = self.beats_baseline is not None
        compared = listed(self.names) + (" and a baseline" if has_baseline else "")
        blocks: Blocks = [
            f"Cluster test of {compared}, in {self._axes.extent(self.z.shape[1:])}",
            *cluster_blocks(self.clusters, self._axes, lambda cluster: shortened(cluster.model)),
            *missing_voxels_line(self.z[0]),
        ]
        if not has_baseline:
            blocks.append("without a baseline, the smallest model can win where nothing happens")
        return blocks


def winners(z: Array, p: Array, level: float) -> Array:
    """Return each voxel's model of the greatest z among those with ``p <= level``, or else -1."""
    if not 0 < number(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1; got {level}")
    passes = p <= level
    best = np.where(passes, z, -np.inf).argmax(axis=0)
    return np.where(passes.any(axis=0), best, -1)[()]


def locate_cluster(cluster: FlatCluster, z: Array, names: Names, shape: tuple[int, ...]) -> Cluster:
    """Name a cluster, and find its voxels and its peak on voxel axes of this shape.

    ``z`` is ``(sides, voxels)``, and ``names`` has a name for each side.
    """
    voxels = np.unravel_index(cluster.voxels, shape) if shape else ()
    highest = z[cluster.side, cluster.voxels].argmax()
    peak = tuple(int(axis[highest]) for axis in voxels)
    return Cluster(names[cluster.side], len(cluster.voxels), cluster.mass, cluster.p, peak, voxels)


def warn_if_powerless(too_few: str | None, permutations: int) -> None:
    """Warn if the subjects or the permutations are too few for any finding.

    ``too_few`` is the message for the subjects, or None if they are enough.
    """
    if too_few:
        warn(too_few, UserWarning)
    if permutations < FEWEST_PERMUTATIONS:
        warn(f"{permutations} permutations are too few for a p of {LEVEL}", UserWarning)


def warn_if_untested(z: Array) -> None:
    if z.size and np.isnan(z).all():
        warn(
            "nothing was tested, as no voxel has valid values from every subject; "
            'nan_policy="omit" leaves a subject out where it has NaN',
            UserWarning,
        )


def _checked_baseline(
    baseline: ArrayLike, lme: Voxels, axes: Axes, values: Values, nan_policy: NanPolicy
) -> Voxels:
    """Return the baseline as the evidence of one model, with subjects and voxels as in ``lme``."""
    if isinstance(baseline, str):
        raise TypeError(
            f"baseline must be evidence, not a name; pass lme.sel(model={quoted(baseline)}), and "
            "leave that model out of lme"
        )
    if is_list_of_xarrays(baseline):
        baseline = stack_xarrays(cast("Sequence[DataArray]", baseline), axes.subject)
    if is_xarray(baseline) and axes.coordinates is not None:
        dims = (axes.subject, *axes.voxels)
        baseline = align_xarray(cast("DataArray", baseline), "baseline", dims, axes)
    else:
        baseline, _ = unpack_xarray(baseline, ["subjects"])
        baseline = align_along(baseline, "baseline", axes.subject, axes)
    array = real_array(baseline, "baseline")
    expected = (lme.lead[0], *lme.shape)
    if array.shape != expected:
        raise ValueError(
            f"baseline must have the shape of one model's lme, {expected}; got {array.shape}"
        )
    return checked_evidence(array[:, None], LME_AXES, values, nan_policy, name="baseline")


@isolated
def cluster_test(
    lme: ArrayLike,
    *,
    baseline: ArrayLike | None = None,
    families: FamiliesLike | str | None = None,
    adjacency: Adjacency = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: Seed = 0,
    mask: ArrayLike | None = None,
    nan_policy: NanPolicy = "propagate",
    values: Values = "lme",
    names: NamesLike | None = None,
) -> ClusterTest:
    r"""Find the clusters in which one model beats all others, corrected for the number of voxels.

    In a subject, model :math:`a` leads :math:`b` by the difference of their posterior
    probabilities, :math:`T = \tanh((\mathrm{lme}_a - \mathrm{lme}_b) / 2)`. A model's statistic is

    .. math:: z_a = \min_b \frac{\sum T}{\sqrt{\sum T^2 + 1}}

    over its rivals. A cluster's mass is set against the largest that any model has, when each
    pair's :math:`T` is centred and the signs of whole subjects are flipped.

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
        Log evidences of independent subjects, for up to 12 models or families. An xarray goes by
        its dims' names as in `rfx`, and a labelled baseline or adjacency then by their labels.
    baseline : array_like, shape (subjects, ...), optional
        The evidence of the model with nuisance alone, as a rival that cannot win. Without it,
        the smallest model wins wherever nothing happens.
    families : array_like, shape (models,), or dict, optional
        As for `rfx`. A family's evidence is the mean of its models'.
    adjacency : sparse matrix or False, optional
        By default the voxel axes are a lattice, whose voxels touch by a face or an edge. A matrix
        is positive where two of the flattened voxels touch. It may also be for one axis, such as
        sensors; along each other axis, a voxel then touches the next. ``False`` makes each voxel
        or region its own cluster.
    threshold : float
        Clusters form where ``z`` is above it.
    permutations : int
        Up to a million. The least ``p`` is ``1 / (1 + permutations)``.
    rng : int or Generator
        Results depend on this seed, and not on the threads.
    mask : array_like of bool, optional
        The lattice, if ``lme`` has one voxel axis in the order of ``volume[mask]``.
    nan_policy : {"propagate", "omit", "raise"}
        A subject with NaN puts its voxel outside, is dropped there, or is an error.
    values, names
        What ``lme`` and ``baseline`` hold, and the models' names, as for `rfx`.

    Returns
    -------
    ClusterTest

    See Also
    --------
    fastbms.compare, rfx, covariate_test, fastbms.neuro.group_maps

    References
    ----------
    Maris and Oostenveld (2007), Journal of Neuroscience Methods 164, 177-190.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> lme = np.random.default_rng(0).normal(size=(20, 2, 30, 30))
    >>> lme[:, 1, 10:15, 10:15] += 6
    >>> result = fb.group.cluster_test(lme)
    >>> [(cluster.model, cluster.size) for cluster in result.clusters if cluster.p <= 0.05]
    [(1, 25)]
    """
    table, axes = read_evidence(lme, Choices(values=values), names)
    if axes.coordinates is None:
        warn_of_other_orders("cluster_test", lme, baseline, families, adjacency, mask)
    evidence = checked_evidence(table.values, LME_AXES, values, nan_policy)
    baseline_lme = None
    if baseline is not None:
        baseline_lme = _checked_baseline(baseline, evidence, axes, values, nan_policy)
    partition, names, axes = read_families(families, table.models or range(evidence.rows), axes)
    k = len(names)
    if k < 2 and baseline is None:
        raise ValueError("the test needs at least 2 models or families, or one and a baseline")
    if message := too_many_models(k, are_families=families is not None):
        raise ValueError(message)

    if mask is None:
        adjacency = align_adjacency(adjacency, evidence.shape, axes)
    correction = Correction(
        Layout(evidence.shape, adjacency, mask),
        threshold=threshold,
        permutations=permutations,
        rng=rng,
        omit=nan_policy == "omit",
    )
    warn_if_powerless(too_few_subjects(evidence.lead[0], correction.threshold), permutations)
    z, p, clusters = correction.of_evidence(family_evidence(evidence, partition), baseline_lme)
    warn_if_untested(z)
    return ClusterTest(
        z=evidence.shaped(z[:k], k),
        p=evidence.shaped(p, k),
        clusters=[locate_cluster(cluster, z, names, evidence.shape) for cluster in clusters],
        names=list(names),
        beats_baseline=None if baseline is None else evidence.shaped(z[-1] < 0),
        _axes=axes,
    )
