"""Which of the models wins where, across subjects, if some may be nested in others?"""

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
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction
from .._clusters.limits import LEVEL, too_few_subjects, too_many_models
from ._cluster import cluster_of, warn_if_hopeless, warn_if_untested, winners
from ._pairing import adjacency_for
from ._subjects import by_subject_name, in_one_order
from ._summaries import cluster_blocks, cluster_frame, with_interval, without_result

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# Each subject's models are set against each other, to see which are nested.
_MOST_MEMBERS = 1024
_MOST_LACKING_SHOWN = 6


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
            f"p={self.p:.4g}, peak={self.peak}, lacks={listed(_labelled(self.lacks))})"
        )


def _labelled(lacks: list[AddedWeight]) -> dict[str, AddedWeight]:
    """By the column's name, with its models' where that does not say enough."""
    counts, labelled = Counter(weight.column for weight in lacks), {}
    has_one_winner = len({weight.beside for weight in lacks}) == 1
    for weight in lacks:
        label = str(weight.column)
        if counts[weight.column] > 1 or isinstance(weight.column, int):
            label = f"{weight.model}[{label}]"
        labelled[label if has_one_winner else f"{label} beside {weight.beside}"] = weight
    return labelled


def _lacking_lines(cluster: ComparisonCluster) -> list[str]:
    lines = [
        f"{shortened(label)}: {with_interval(weight.mean, weight.interval)}"
        for label, weight in _labelled(cluster.lacks).items()
    ]
    if len(lines) > _MOST_LACKING_SHOWN:
        lines[_MOST_LACKING_SHOWN - 1 :] = [f"and {len(lines) - _MOST_LACKING_SHOWN + 1} more"]
    return lines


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
            for label, weight in _labelled(cluster.lacks).items():
                values = weight.mean, *weight.interval
                for ending, value in zip(("mean", "low", "high"), values, strict=True):
                    columns.setdefault(f"{label}_{ending}", np.full(len(frame), np.nan))[row] = (
                        value
                    )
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
        has_smaller = any(cluster.lacks and cluster.p <= LEVEL for cluster in self.clusters)
        further = {"lacks: weight (95 % interval)": _lacking_lines} if has_smaller else {}
        blocks: Blocks = [
            f"Comparison of {listed(self.names)} in {len(self.subjects)} subjects and {extent}",
            *cluster_blocks(self.clusters, self._axes, _name_of, further=further),
            *without_result(self.z[0]),
        ]
        nested = [f"{quoted(a)} contains {listed(b)}" for a, b in self.contains.items() if b]
        if len(self.names) > 1:
            blocks += nested or ["none contains another, so they were told apart by scores alone"]
        blocks += [
            f"the column {quoted(column)} is empty or redundant in {count} of the subjects"
            for column, count in self._idle.items()
        ]
        if has_smaller:
            blocks.append(
                "a smaller winner means that no larger one was shown to be needed, not that none is"
            )
        return blocks


def _name_of(cluster: ComparisonCluster) -> str:
    return shortened(cluster.model)


def _chosen(models: Sequence[Hashable] | None, known: Names) -> Names:
    if models is None:
        return known
    if isinstance(models, str) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of names; got {quoted(models)}")
    chosen = list(models)
    if unknown := [name for name in chosen if name not in known]:
        raise ValueError(f"models lists {listed(unknown)}, but the subjects have {listed(known)}")
    if not 0 < len(set(chosen)) == len(chosen):
        raise ValueError(f"models must list at least one name, and each once; got {listed(chosen)}")
    return chosen


def _taking_part(subjects: dict[Hashable, engine.Scored], nan_policy: NanPolicy) -> list[Hashable]:
    """Only a subject with a result somewhere can."""
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    missing = {name: np.isnan(each.scores).any(axis=0) for name, each in subjects.items()}
    if nan_policy == "raise" and (some := [name for name in missing if missing[name].any()]):
        raise ValueError(f"the subjects {listed(some)} have voxels without a result")
    empty = [name for name, flags in missing.items() if flags.size and flags.all()]
    if empty and (nan_policy != "omit" or len(empty) == len(subjects)):
        remedy = "" if nan_policy == "omit" else '; nan_policy="omit" leaves them out'
        raise ValueError(f"the subjects {listed(empty)} have no result in any voxel{remedy}")
    return [name for name in subjects if name not in empty]


def _warn_of_spans(nesting: engine.Nesting, models: Names, sides: Names, subjects: Names) -> None:
    for first, second in np.argwhere(np.triu(nesting.side_spans & nesting.side_spans.T, 1))[:1]:
        warn(
            f"{quoted(sides[first])} and {quoted(sides[second])} span the same once the nuisance "
            "is removed, so neither can win against the other",
            UserWarning,
        )
    is_nearly_nested = (nesting.shares > 0.5) & (nesting.shares < 1) & (nesting.shares.T < 1)
    for larger, smaller in np.argwhere(is_nearly_nested)[:1].tolist():
        exceptions = [subjects[at] for at in nesting.exceptions(larger, smaller)]
        warn(
            f"{quoted(models[larger])} contains {quoted(models[smaller])} in most subjects, but "
            f"not in {listed(exceptions)}; so they count as not nested, and weak effects will be "
            "missed",
            UserWarning,
        )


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
    named = by_subject_name(subjects)
    chosen = _chosen(models, next(iter(named.values())).names)
    groups, sides = named_families(as_series(families), chosen)
    if excess := too_many_models(len(sides), are_families=families is not None):
        raise ValueError(excess)
    if len(chosen) > _MOST_MEMBERS:
        raise ValueError(f"families may hold {_MOST_MEMBERS:,} models in all; got {len(chosen):,}")
    aligned, columns, first = in_one_order(named, chosen)
    by_name = dict(zip(named, aligned, strict=True))
    taking_part = _taking_part(by_name, nan_policy)
    scored = [by_name[name] for name in taking_part]
    shape, axes = first.baseline.shape, first._axes._replace(argument="the subjects' data")
    if mask is None:
        adjacency = adjacency_for(adjacency, shape, axes)
    layout, omit = Layout(shape, adjacency, mask), nan_policy == "omit"
    correction = Correction(
        layout, threshold=threshold, permutations=permutations, rng=rng, omit=omit
    )
    warn_if_hopeless(too_few_subjects(len(scored), correction.threshold), permutations)
    members = [part.tolist() for part in np.split(groups.members, groups.bounds[1:-1])]
    nesting = engine.Nesting([subject.fits for subject in scored], members)
    _warn_of_spans(nesting, chosen, sides, taking_part)
    (z, p, found), withdrawn, lacking, idle = engine.compare(scored, nesting, correction)
    warn_if_untested(z)
    clusters = []
    for cluster, lacks in zip(found, lacking, strict=True):
        weights = [
            AddedWeight(columns[chosen[larger]][position], chosen[larger], chosen[smaller], *weight)
            for larger, smaller, position, weight in lacks
        ]
        clusters.append(ComparisonCluster(*cluster_of(cluster, z, sides, shape), weights))
    return ModelComparison(
        z=z.reshape(len(sides), *shape),
        p=p.reshape(len(sides), *shape),
        withdrawn=withdrawn.reshape(len(sides), *shape),
        clusters=clusters,
        names=list(sides),
        contains={
            side: [sides[at] for at in np.flatnonzero(row).tolist()]
            for side, row in zip(sides, nesting.side_contains, strict=True)
        },
        subjects=taking_part,
        _idle={columns[chosen[model]][at]: count for (model, at), count in idle.items()},
        _axes=axes,
        _mask=None if mask is None else np.asarray(mask, bool),
    )
