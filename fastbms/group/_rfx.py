"""Random-effects selection: subjects may follow different models."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._arrays.checks import NanPolicy, Seed
from .._arrays.labels import FamiliesLike
from .._tables.evidence.choices import Choices, Values
from ._given import TABLE, NamesLike, compared_in, prior_of, read_evidence
from ._problem import Method, Options, Within, evidence_of, pose
from ._result import RandomEffects, select


def rfx(
    lme: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: FamiliesLike | str | None = None,
    method: Method = "vb",
    nan_policy: NanPolicy = "propagate",
    rng: Seed = None,
    samples: int = 50_000,
    within: Within | None = None,
    values: Values = "lme",
    names: NamesLike | None = None,
) -> RandomEffects:
    r"""Random-effects selection: how frequent is each model in the population?

    Each subject follows model :math:`j` with the probability :math:`r_j`, and

    .. math:: p(r \mid y) \propto \mathrm{Dir}(r; \alpha_0) \prod_i \sum_j r_j \, p(y_i \mid m_j)

    (Soch and Allefeld, 2016, eq. 29).

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
        Log evidences, higher for a better model; ``-inf`` rules a model out. A DataFrame
        gives its names to the result, and is checked for summaries and covariates. An xarray
        gives its coordinates, and its dims ``subject`` and ``model`` may be anywhere.
    alpha0 : float or array_like, shape (models,), optional
        The Dirichlet prior, from 1e-10 to 1e9. By default 1 for each family, or model.
    families : array_like, shape (models,), or dict or str, optional
        Each model's label, for results in the order of the sorted labels; or each family's
        name with its models' names or positions, for results in that order; or the name of an
        xarray's coordinate with such labels.
    method : {"vb", "auto", "exact", "ep", "gibbs"}
        ``"auto"`` is the one to use: it is ``"exact"`` where that is quick, and otherwise
        expectation propagation. The default is the variational Bayes of Stephan et al.
        and of SPM, which is overconfident. ``"gibbs"`` samples, slowly.
    nan_policy : {"propagate", "omit", "raise"}
        A subject with NaN makes its voxel NaN, is dropped there, or is an error. One with
        ``+inf``, or ``-inf`` for every model, makes its voxel NaN under any policy.
    rng, samples
        The seed or generator, and the sweeps after burn-in, for ``method="gibbs"``.
    within : {"equal", "dirichlet"}, optional
        Whether a family's models share its frequency equally, so that ``alpha0`` is for the
        families; or each has its own. By default ``"equal"``, except under ``"gibbs"``, and
        under ``"vb"`` with an ``alpha0`` or with families of one size.
    values : {"lme", "elpd", "nll", "bic", "aic", "aicc", "dic", "waic", "looic", "deviance"}
        What ``lme`` holds. The evidence is an LME or ELPD itself, minus an NLL, and minus half
        of any other.
    names : list or dict, optional
        The names of an array's models; the dict of designs will do.

    Returns
    -------
    RandomEffects
        With the frequencies and exceedances; ``.interval()`` gives credible intervals.

    See Also
    --------
    cluster_test, between_groups, ffx, fastbms.plot.frequencies, fastbms.planning.power

    References
    ----------
    Stephan et al. (2009), NeuroImage 46, 1004-1017.

    Rigoux et al. (2014), NeuroImage 84, 971-985.

    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*.

    Minka and Lafferty (2002), Proceedings of UAI 18, 352-359, for ``"ep"``.

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.group.rfx([[0, -20], [0, -20], [0, -20], [-20, 0]], method="auto")
    >>> result.alpha.round(3), result.exceedance.round(4), result.method
    (array([4., 2.]), array([0.8125, 0.1875]), 'exact')
    """
    table, axes = read_evidence(lme, Choices(values=values), names)
    evidence = evidence_of(table.values, TABLE, values, nan_policy)
    models = table.models or range(evidence.rows)
    subjects = table.subjects or range(evidence.lead[0])
    groups, names, axes = compared_in(families, models, axes)
    options = Options(prior_of(alpha0, models, names), method, nan_policy, rng, samples, within)
    return select(pose(evidence, groups, options), names, subjects, axes)
