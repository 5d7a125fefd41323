"""The public function of the group level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from ..._clusters.limits import PERMUTATIONS
from ..._paths import PathLike
from .._outputs.folder import Maps
from .._readers.formats import MapLike
from .._readers.meshes import MeshLike
from .analysis import GroupLevel
from .inputs import GroupInputs
from .settings import GroupSettings


def group_maps(
    models: Mapping[str, Sequence[MapLike] | MapLike],
    out: PathLike,
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    mask: MapLike | None = None,
    alpha0: float | None = None,
    method: Literal["vb", "gibbs", "exact", "ep", "auto"] | None = "vb",
    nan_policy: Literal["propagate", "omit"] = "propagate",
    seed: int = 0,
    within: Literal["dirichlet", "equal"] | None = None,
    groups: Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    covariate: Sequence[float | str | None] | None = None,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    threshold: float = 0.95,
    min_cluster: int = 1,
    baseline: Sequence[MapLike] | MapLike | None = None,
    permutations: int | None = None,
    mesh: Sequence[MeshLike] | MeshLike | None = None,
    ffx: bool = False,
    atlas: MapLike | None = None,
    anatomy: MapLike | None = None,
    report: bool = False,
    ignore_labels: bool = False,
    ignore_records: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Maps:
    """Write the maps of selection across subjects, and on request their corrected clusters.

    Parameters
    ----------
    models : dict
        Each model's name, and its evidence map for each subject, as paths or images.
        All models list the subjects in one order. A 4-D image is a stack of subjects.
    out : path
    families : dict, optional
        Each family's name and models. Maps are then for the families.
    mask : path or image, optional
    alpha0, method, nan_policy, within
        As for `fastbms.group.rfx`. ``method="auto"`` is the one to use, above all with groups or
        conditions; ``None`` means that for them, and else ``"vb"``.
    seed : int
        For ``method="gibbs"``, and for the permutations.
    groups : list of str, optional
        Each subject's group, to add the maps of `fastbms.group.between_groups`. With
        permutations, two groups also get those of a covariate.
    conditions : list of str, optional
        Each map's condition, for the maps of `fastbms.group.between_conditions`. Every
        condition lists the subjects in one order.
    covariate : list, optional
        Each subject's number, or label in two groups, to add the maps of
        `fastbms.group.covariate_test`. A subject with NaN, None or ``"n/a"`` is left out of those.
    threshold : float
        The protected exceedance above which a voxel enters ``thresholded_model``.
    min_cluster : int
        The fewest touching voxels that do.
    baseline : list of paths or images, optional
        Each subject's evidence of the nuisance alone, which a winner must then beat too.
    permutations : int, optional
        Also write ``corrected_model`` and its clusters, by `fastbms.group.cluster_test`, and test
        the weights that `cv_lme_maps` averaged. With a baseline, a mesh or a covariate it is
        5,000 by default.
    mesh : path, GIFTI image or list of them, optional
        The surface of each hemisphere in the maps, which says what vertices touch.
    ffx : bool
        Also write the maps of `fastbms.group.ffx`.
    atlas : path or image, optional
        Also write ``regions.tsv``, with the results by region.
    anatomy : path or image, optional
        What pictures are drawn on. By default the MNI template, if the maps' header claims that
        space, or else the first subject's first scan.
    report : bool
        Also write ``report.html``.
    mask_threshold, resample_mask, ignore_labels
        As for `cv_lme_maps`.
    ignore_records : bool
        Compare a subject's maps although their ``cvlme.json`` show other data or settings.
    overwrite, progress : bool

    Returns
    -------
    Maps

    See Also
    --------
    cv_lme_maps, fastbms.group.rfx, fastbms.group.cluster_test

    Examples
    --------
    >>> import tempfile, nibabel as nib, numpy as np, fastbms as fb
    >>> evidence = np.random.default_rng(0).normal(size=(2, 8, 3, 3, 2))
    >>> a, b = ([nib.Nifti1Image(lme, np.eye(4)) for lme in model] for model in evidence)
    >>> with tempfile.TemporaryDirectory() as out:
    ...     fb.neuro.group_maps({"a": a, "b": b}, out).record["results"]["voxels"]
    18
    """
    method = method or ("vb" if groups is None and conditions is None else "auto")
    if permutations is None and any(given is not None for given in (baseline, mesh, covariate)):
        permutations = PERMUTATIONS
    settings = GroupSettings.of(locals())
    inputs = GroupInputs(
        models, settings, mask=mask, atlas=atlas, anatomy=anatomy, baseline=baseline, mesh=mesh
    )
    if settings.permutations and inputs.too_many:
        raise ValueError(inputs.too_many)
    analysis = GroupLevel(
        inputs, out, settings, ignore_labels=ignore_labels, ignore_records=ignore_records
    )
    return analysis.run(overwrite=overwrite, progress=progress)[0]
