"""Which of the models wins where, across subjects, if some may be nested in others?

This is `fastbms.compare`, which checks its arguments and names the results. The statistics are in
`fastbms._analysis.compare`. A *side* is what is compared: a model, or a family if there are any.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import Evidence
from .._analysis import compare as engine
from .._arrays.axes import Axes, Variable
from .._arrays.checks import Array, NanPolicy, Seed, choice
from .._arrays.display import Blocks, Shown
from .._arrays.labels import FamiliesLike, Names, as_series, named_families
from .._arrays.messages import listed, quoted, shortened, warn
from .._arrays.process import isolated
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction
from .._limits import LEVEL, too_few_subjects, too_many_models
from ._clusters import locate_cluster, warn_if_powerless, warn_if_untested, winners
from ._labels import align_adjacency
from ._results import cluster_blocks, cluster_frame, format_estimate, missing_voxels_line
from ._subjects import align_subjects, named_subjects

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# Each subject's models are set against each other, to see which are nested.
_MOST_MEMBERS = 1024
_MOST_WEIGHTS_SHOWN = 6


class AddedWeight(NamedTuple):
    """The weight of a column that a winner lacks, fitted alone beside the winner's own columns.

    Attributes
    ----------
    column : hashable
        Its name, or its position in a design without names.
    model : hashable
        A larger model that has it.
    beside : hashable
        The winner; of a family, the member that stands for it.
    mean : float
        Over the cluster's voxels and the subjects.
    interval : tuple of float
        Its 95 % confidence interval. Both are too near 0 on average, since the winner was
        withdrawn wherever the column stood out.
    """

    column: Hashable
    model: Hashable
    beside: Hashable
    mean: float
    interval: tuple[float, float]


class ComparisonCluster(NamedTuple):
    """Touching voxels in which one model's ``z`` is above the threshold, and is not withdrawn.

    Attributes
    ----------
    model, size, mass, p, peak, voxels
        As in `fastbms.group.Cluster`.
    lacks : list of AddedWeight
        What larger models add to this one; empty if none contains it.
    """

    model: Hashable
    size: int
    mass: float
    p: float
    peak: tuple[int, ...]
    voxels: tuple[Array, ...]
    lacks: list[AddedWeight]

    def __repr__(self) -> str:
        return (
            f"ComparisonCluster(model={self.model!r}, size={self.size}, mass={self.mass:.4g}, "
            f"p={self.p:.4g}, peak={self.peak}, lacks={listed(_weights_by_label(self.lacks))})"
        )


def _weights_by_label(weights: list[AddedWeight]) -> dict[str, AddedWeight]:
    """Label each weight by its column, and by its models where that alone would be ambiguous."""
    counts = Counter(weight.column for weight in weights)
    has_one_winner = len({weight.beside for weight in weights}) == 1
    by_label = {}
    for weight in weights:
        label = str(weight.column)
        if counts[weight.column] > 1 or isinstance(weight.column, int):
            label = f"{weight.model}[{label}]"
        if not has_one_winner:
            label = f"{label} beside {weight.beside}"
        by_label[label] = weight
    return by_label


def _weight_lines(cluster: ComparisonCluster) -> list[str]:
    """Return a printed line for each of the first few weights that the cluster's winner lacks."""
    lines = [
        f"{shortened(label)}: {format_estimate(weight.mean, weight.interval)}"
        for label, weight in _weights_by_label(cluster.lacks).items()
    ]
    if len(lines) <= _MOST_WEIGHTS_SHOWN:
        return lines
    shown = lines[: _MOST_WEIGHTS_SHOWN - 1]
    return [*shown, f"and {len(lines) - len(shown)} more"]


@dataclass(frozen=True, repr=False, eq=False)
class ModelComparison(Shown):
    """Where each model wins, with corrected p-values, from `fastbms.compare`.

    ``k`` counts models, or families if there are any.

    Attributes
    ----------
    z : ndarray, shape (k, ...)
        Each model's lead over its closest rival that does not contain it; NaN outside.
    p : ndarray, shape (k, ...)
        Each cluster's corrected p-value in its voxels, 1 in all others, and NaN outside.
    withdrawn : ndarray of bool, shape (k, ...)
        Where a model that contains this one leads it, so that it cannot win whatever its ``z``.
    clusters : list of ComparisonCluster
        All of them, whatever their ``p``; the heaviest first.
    names : list
    contains : dict
        For each name, the list of those that were found to be nested in it.
    subjects : list
        Those that took part.
    """

    z: Array
    p: Array
    withdrawn: Array
    clusters: list[ComparisonCluster]
    names: list[Hashable]
    contains: dict[Hashable, list[Hashable]]
    subjects: list[Hashable]
    _idle: dict[Hashable, int]  # added columns, and the subjects in whom they add nothing
    _axes: Axes
    _mask: Array | None

    def winner(self, level: float = 0.05) -> Array:
        """Each voxel's model, from 0, where its cluster's ``p`` is at most ``level``; else -1."""
        return winners(self.z, self.p, level)

    def to_frame(self) -> DataFrame:
        """A row for each of the `clusters`, with its peak's label or index on each voxel axis.

        A weight that a winner lacks has ``<column>_mean``, ``<column>_low`` and ``<column>_high``.
        """
        fields = "model", "size", "mass", "p"
        frame = cluster_frame(self.clusters, fields, self._axes, self.z.ndim - 1)
        columns: dict[str, Array] = {}
        for row, cluster in enumerate(self.clusters):
            for label, weight in _weights_by_label(cluster.lacks).items():
                low, high = weight.interval
                for ending, value in ("mean", weight.mean), ("low", low), ("high", high):
                    column = columns.setdefault(f"{label}_{ending}", np.full(len(frame), np.nan))
                    column[row] = value
        return frame.join(type(frame)(columns, frame.index))

    def to_xarray(self, level: float = 0.05) -> Dataset:
        """``z``, ``p``, ``withdrawn`` and `winner`, with the data's coordinates.

        Beside a dim named ``z``, the statistic is ``z_value``.
        """
        model = self._axes.model
        variables = {
            name: Variable(getattr(self, name), (model,)) for name in ("z", "p", "withdrawn")
        }
        variables["winner"] = Variable(self.winner(level))
        return self._axes.dataset(variables, {model: self.names}, {"level": level})

    def _blocks(self) -> Blocks:
        extent = self._axes.extent(self.z.shape[1:])
        has_smaller_winner = any(cluster.lacks and cluster.p <= LEVEL for cluster in self.clusters)
        weights = {"lacks: weight (95 % interval)": _weight_lines} if has_smaller_winner else {}
        clusters = cluster_blocks(
            self.clusters,
            self._axes,
            label=lambda cluster: shortened(cluster.model),
            extra_columns=weights,
        )
        blocks: Blocks = [
            f"Comparison of {listed(self.names)} in {len(self.subjects)} subjects and {extent}",
            *clusters,
            *missing_voxels_line(self.z[0]),
        ]
        nested = [
            f"{quoted(larger)} contains {listed(smaller)}"
            for larger, smaller in self.contains.items()
            if smaller
        ]
        if len(self.names) > 1:
            blocks += nested or ["none contains another, so they were told apart by scores alone"]
        blocks += [
            f"the column {quoted(column)} is empty or redundant in {count} of the subjects"
            for column, count in self._idle.items()
        ]
        if has_smaller_winner:
            blocks.append(
                "a smaller winner means that no larger one was shown to be needed, not that none is"
            )
        return blocks


def _checked_models(models: Sequence[Hashable] | None, known: Names) -> Names:
    """Return the names of the models to compare, which by default are all that are ``known``."""
    if models is None:
        return known
    if isinstance(models, str) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of names; got {quoted(models)}")
    chosen = list(models)
    unknown = [name for name in chosen if name not in known]
    if unknown:
        raise ValueError(f"models lists {listed(unknown)}, but the subjects have {listed(known)}")
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"models must list at least one name, and each once; got {listed(chosen)}")
    return chosen


def _usable_subjects(
    subjects: dict[Hashable, engine.SubjectScores], nan_policy: NanPolicy
) -> dict[Hashable, engine.SubjectScores]:
    """Leave out the subjects without a result in any voxel, if ``nan_policy`` allows that."""
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    missing = {name: np.isnan(subject.scores).any(axis=0) for name, subject in subjects.items()}
    if nan_policy == "raise":
        incomplete = [name for name, voxels in missing.items() if voxels.any()]
        if incomplete:
            raise ValueError(f"the subjects {listed(incomplete)} have voxels without a result")
    empty = [name for name, voxels in missing.items() if voxels.size and voxels.all()]
    if empty and (nan_policy != "omit" or len(empty) == len(subjects)):
        remedy = "" if nan_policy == "omit" else '; nan_policy="omit" leaves them out'
        raise ValueError(f"the subjects {listed(empty)} have no result in any voxel{remedy}")
    return {name: subject for name, subject in subjects.items() if name not in empty}


def _warn_of_nesting(nesting: engine.Nesting, models: Names, sides: Names, subjects: Names) -> None:
    """Warn of the first two sides that span the same, and of the first that are nearly nested."""
    equivalent = np.argwhere(np.triu(nesting.side_spans & nesting.side_spans.T, 1))
    if len(equivalent):
        first, second = equivalent[0]
        warn(
            f"{quoted(sides[first])} and {quoted(sides[second])} span the same once the nuisance "
            "is removed, so neither can win against the other",
            UserWarning,
        )
    shares = nesting.shares  # of the subjects in whom one model spans another
    nearly_nested = np.argwhere((shares > 0.5) & (shares < 1) & (shares.T < 1))
    if len(nearly_nested):
        larger, smaller = nearly_nested[0].tolist()
        exceptions = [subjects[position] for position in nesting.exceptions(larger, smaller)]
        warn(
            f"{quoted(models[larger])} contains {quoted(models[smaller])} in most subjects, but "
            f"not in {listed(exceptions)}; so they count as not nested, and weak effects will be "
            "missed",
            UserWarning,
        )


@isolated
def compare(
    subjects: Iterable[Evidence] | Mapping[Hashable, Evidence],
    *,
    families: FamiliesLike | None = None,
    adjacency: Adjacency = None,
    mask: ArrayLike | None = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: Seed = 0,
    models: Sequence[Hashable] | None = None,
    nan_policy: NanPolicy = "propagate",
) -> ModelComparison:
    """Find where each model wins across the subjects, corrected for the number of voxels.

    A model must lead each rival that does not contain it, by the scores of `fastbms.evidence`. Over
    one that it contains, it also leads if a column that it adds has one sign across the subjects.
    A model that contains no other must beat the baseline, and a model is withdrawn wherever a
    larger one leads it. So a larger model wins by being needed, while a smaller one's win says only
    that no larger one was shown to be needed.

    This is a permutation test that is built on evidences. It gives no posterior probability.

    Parameters
    ----------
    subjects : list or dict of Evidence
        One result of `fastbms.evidence` for each independent subject. Their models and columns are
        matched by name, or else by position; so are their voxels.
    families : dict, or array_like of shape (models,), optional
        Each family's name with its models, or each model's label. For a factor, label the models by
        its levels. A family stands by those of its members that no other member contains.
    adjacency, mask, threshold, permutations, rng
        As for `fastbms.group.cluster_test`. A DataFrame's named regions do not touch, unless you
        say so.
    models : list, optional
        The names of the models to compare; by default all. There may be 12, or 12 families.
    nan_policy : {"propagate", "omit", "raise"}
        A subject without a result in a voxel puts it outside, is dropped there, or is an error.

    Returns
    -------
    ModelComparison

    See Also
    --------
    fastbms.evidence, fastbms.group.effect_test, fastbms.group.rfx, fastbms.plot.findings

    References
    ----------
    Maris and Oostenveld (2007), Journal of Neuroscience Methods 164, 177-190.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> rng = np.random.default_rng(0)
    >>> cue, gain = rng.normal(size=(2, 100))
    >>> models = {"cue": {"cue": cue}, "gain": {"cue": cue, "gain": gain}}
    >>> signal = np.column_stack([0 * cue, cue, cue + 0.15 * gain])
    >>> subjects = [fb.evidence(signal + rng.normal(size=(100, 3)), models) for _ in range(24)]
    >>> fb.compare(subjects, adjacency=False).winner()
    array([-1,  0,  1])
    """
    named = named_subjects(subjects)
    models = _checked_models(models, next(iter(named.values())).names)
    partition, sides = named_families(as_series(families), models)
    if message := too_many_models(len(sides), are_families=families is not None):
        raise ValueError(message)
    if len(models) > _MOST_MEMBERS:
        raise ValueError(f"families may hold {_MOST_MEMBERS:,} models in all; got {len(models):,}")
    aligned, columns, template = align_subjects(named, models)
    usable = _usable_subjects(dict(zip(named, aligned, strict=True)), nan_policy)
    scored = list(usable.values())

    shape = template.baseline.shape
    axes = template._axes._replace(argument="the subjects' data")
    if mask is None:
        adjacency = align_adjacency(adjacency, shape, axes)
    correction = Correction(
        Layout(shape, adjacency, mask),
        threshold=threshold,
        permutations=permutations,
        rng=rng,
        omit=nan_policy == "omit",
    )
    too_few = too_few_subjects(len(scored), correction.threshold, by_scores=True)
    warn_if_powerless(too_few, permutations)
    members = [part.tolist() for part in np.split(partition.members, partition.bounds[1:-1])]
    nesting = engine.Nesting([subject.fits for subject in scored], members)
    _warn_of_nesting(nesting, models, sides, list(usable))
    corrected, withdrawn, lacking, idle = engine.compare(scored, nesting, correction)
    warn_if_untested(corrected.z)

    clusters = []
    for cluster, lacks in zip(corrected.clusters, lacking, strict=True):
        weights = []
        for larger, smaller, position, estimate in lacks:
            column = columns[models[larger]][position]
            weights.append(AddedWeight(column, models[larger], models[smaller], *estimate))
        located = locate_cluster(cluster, corrected.z, sides, shape)
        clusters.append(ComparisonCluster(*located, lacks=weights))
    contains = {}
    for side, row in zip(sides, nesting.side_contains, strict=True):
        contains[side] = [sides[smaller] for smaller in np.flatnonzero(row).tolist()]
    return ModelComparison(
        z=corrected.z.reshape(len(sides), *shape),
        p=corrected.p.reshape(len(sides), *shape),
        withdrawn=withdrawn.reshape(len(sides), *shape),
        clusters=clusters,
        names=list(sides),
        contains=contains,
        subjects=list(usable),
        _idle={columns[models[model]][column]: count for (model, column), count in idle.items()},
        _axes=axes,
        _mask=None if mask is None else np.asarray(mask, bool),
    )
