"""The cluster test on smooth evidence of 22 subjects, in a ball of voxels."""

import warnings
from functools import partial

import numpy as np
from scipy import ndimage, stats

import fastbms as fb

from ._inputs import QUICK, normal
from ._inputs import VOXELS as COMPARED_VOXELS
from ._timing import best_times

PERMUTATIONS, _NILEARN_PERMUTATIONS = (20, 2) if QUICK else (5000, 100)
VOXELS = 64 if QUICK else 53_500


def ball(voxels):
    side = int(1.25 * voxels ** (1 / 3)) + 2
    distances = ((np.indices([side] * 3) - side / 2) ** 2).sum(axis=0)
    return distances.argsort(axis=None, kind="stable").argsort().reshape(distances.shape) < voxels


def smooth_evidence(mask, models):
    """With a FWHM of 3 voxels. The first model leads in a few, so that there is a cluster."""
    lme = ndimage.gaussian_filter(normal(22, models, *mask.shape), 1.27, axes=(2, 3, 4))[..., mask]
    lme = np.ascontiguousarray(2 * lme / lme.std() - 2000)
    lme[:, 0, : 1 + mask.sum() // 100] += 6
    return lme


def arguments(voxels, models=2, *, baseline=False, permutations=PERMUTATIONS):
    mask = ball(voxels)
    lme, options = smooth_evidence(mask, models + baseline), {"permutations": permutations}
    if baseline:
        options["baseline"] = lme[:, -1]
    return (lme[:, :models],), options | {"mask": mask}


def with_covariate(voxels, models=2, *, permutations=PERMUTATIONS):
    """The first model's probability follows it in a few voxels."""
    (lme,), options = arguments(voxels, models, permutations=permutations)
    covariate, related = normal(len(lme), seed=1), lme[:, 0, -1 - voxels // 100 :]
    related += 4 * covariate[:, None]
    return (lme, covariate), options


def adjusted(arguments, options):
    return arguments, options | {"adjust": normal(22, 2, seed=2)}


def for_effect_test(voxels, **options):
    (lme,), usual = arguments(voxels, 1, permutations=200)
    return (lme[:, 0] + 2000,), usual | options


def for_compare(voxels):
    mask = ball(voxels)
    return (mask,), {"mask": mask, "permutations": 200}


def subjects(library, mask, added=1, noise=None):
    """Their evidence for a chain of four models, each with ``added`` more columns than the last.

    In a few voxels the first column has a strong effect, and the second model's a weak one.
    """
    X, found = normal(100, 4 * added), []
    for seed in range(7 if QUICK else 22):
        Y = ndimage.gaussian_filter(normal(100, *mask.shape, seed=1 + seed), 1.27, axes=(1, 2, 3))
        Y = Y[:, mask] / Y.std()
        Y[:, : 1 + mask.sum() // 30] += 0.5 * X[:, [0]] + 0.15 * X[:, [added]]
        models = [X[:, : added * count] for count in range(1, 5)]
        found.append(library.evidence(Y, models, noise=noise))
    return found


def compare_calls(added=1):
    """`compare`, and `cluster_test` of the same evidences with their baseline."""
    options = {"mask": ball(COMPARED_VOXELS), "permutations": PERMUTATIONS}
    scored = subjects(fb, options["mask"], added, "arma")
    lme, baseline = (np.array([getattr(s, name) for s in scored]) for name in ("lme", "baseline"))
    plain = partial(fb.group.cluster_test, lme, baseline=baseline, **options)
    return partial(fb.compare, scored, **options), plain


def call(*positional, **keywords):
    given, options = arguments(VOXELS, *positional, **keywords)
    return partial(fb.group.cluster_test, *given, **options)


def permutation_times(on_one_thread):
    """Ours and nilearn's seconds for each permutation, with clusters above the same tail."""
    import nibabel as nib
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols
    from threadpoolctl import threadpool_limits

    ours = call()
    mask = nib.Nifti1Image(ours.keywords["mask"].astype(np.uint8), np.eye(4))
    theirs = partial(
        permuted_ols,
        np.ones((22, 1)),
        np.tanh(np.diff(ours.args[0], axis=1)[:, 0] / 2),
        model_intercept=False,
        n_perm=_NILEARN_PERMUTATIONS,
        random_state=0,
        masker=NiftiMasker(mask).fit(),
        threshold=2 * stats.norm.sf(2.3),
        output_type="dict",
    )
    with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
        fast, slow = best_times(partial(on_one_thread, ours), theirs)
    return fast / PERMUTATIONS, slow / _NILEARN_PERMUTATIONS


def weights_call():
    given, options = for_effect_test(VOXELS, permutations=PERMUTATIONS)
    return partial(fb.group.effect_test, *given, **options)
