"""The general linear model: Soch's cvLME manual, section 2, and Johnston et al., 3 to 9."""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special, stats

from ._noise import estimate_ar1 as estimate_ar1
from ._noise import estimate_arma11 as estimate_arma11
from ._shared import (
    Array,
    WhitenedData,
    columns,
    each_of,
    floats,
    is_list_of_designs,
    least_squares,
    like_voxels,
    log_det,
    span,
    train_and_test,
    update,
    voxels_by_covariance,
    white_folds,
    whiten_all,
)


def _update(data: WhitenedData, prior: Any) -> SimpleNamespace:
    """The normal-gamma posterior (eqs. 2.15 and 2.16). None is the non-informative prior."""
    p = data.X.shape[1]
    if prior is None:
        prior = SimpleNamespace(mean=np.zeros(p), precision=np.zeros((p, p)), shape=0, rate=0)
    mean, precision, residuals = update(data, columns(prior.mean), floats(prior.precision))
    rate = np.ravel(prior.rate) + np.einsum("ij,ij->j", residuals, residuals) / 2
    return SimpleNamespace(
        mean=mean, precision=precision, shape=prior.shape + len(data.Y) / 2, rate=rate
    )


def _evidence(data: WhitenedData, prior: Any, after: Any) -> Array:
    """The log evidence, from a prior and its posterior (eq. 2.24)."""
    return (
        (data.log_det - len(data.Y) * np.log(2 * np.pi)) / 2
        + (log_det(floats(prior.precision)) - log_det(after.precision)) / 2
        + special.gammaln(after.shape)
        - special.gammaln(prior.shape)
        + prior.shape * np.log(np.ravel(prior.rate))
        - after.shape * np.log(after.rate)
    )


def posterior(Y: Any, X: Any, prior: Any = None, *, cov: Any = None) -> SimpleNamespace:
    """The normal-gamma posterior (eqs. 2.15 and 2.16)."""
    after = _update(whiten_all(Y, X, cov), prior)
    after.mean, after.rate = like_voxels(after.mean, Y), like_voxels(after.rate, Y)
    return after


def lme(Y: Any, X: Any, prior: Any, *, cov: Any = None) -> Array:
    """The log evidence under a proper prior (eq. 2.24)."""
    data = whiten_all(Y, X, cov)
    return like_voxels(_evidence(data, prior, _update(data, prior)), Y)


def in_training_basis(
    train: WhitenedData, test: WhitenedData, unseen: str
) -> tuple[WhitenedData, WhitenedData, Array]:
    """Express both designs in a basis that is orthonormal in training.

    A basis of the columns that only the test fold has comes third.
    """
    absent = np.linalg.norm(train.X, axis=0) <= 1e-13
    novel, seen = span(test.X[:, absent]), np.vstack([train.X, test.X])[:, ~absent]
    _, values, directions = np.linalg.svd(train.X[:, ~absent], full_matrices=False)
    kept = values > 1e-13
    if span(seen).shape[1] > kept.sum() or (novel.shape[1] and unseen == "raise"):
        raise ValueError("a test fold has a direction that its training folds lack")
    before, after = np.split(seen @ (directions[kept].T / values[kept]), [len(train.X)])
    return train._replace(X=before), test._replace(X=after), novel


def _folds(parts: list[WhitenedData], unseen: str) -> Iterator[tuple[WhitenedData, Any, Any]]:
    """Yield each test fold, the posterior of its training folds, and that updated by the fold."""
    for train, test in train_and_test(parts):
        train, test, novel = in_training_basis(train, test, unseen)
        prior, extra = _update(train, None), novel.shape[1]
        prior.mean = np.vstack([prior.mean, np.zeros((extra, prior.mean.shape[1]))])
        prior.precision = linalg.block_diag(prior.precision, novel.T @ novel / len(test.Y))
        test = test._replace(X=np.hstack([test.X, novel]))
        yield test, prior, _update(test, prior)


def _fold_terms(
    term: Callable[..., ArrayLike], Y: Any, X: Any, cov: Any, *, per_fold: bool, **options: Any
) -> Array:
    """Evaluate ``term`` on each test fold, as ``([designs,] [folds,] ..., voxels)``."""
    if np.ndim(getattr(cov, "rho", 0)):  # each voxel under its own covariance
        values = zip(np.ravel(cov.rho), np.ravel(getattr(cov, "phi", cov.rho)), strict=True)
        noises = [SimpleNamespace(rho=rho, phi=phi) for rho, phi in values]
        pairs = zip(columns(Y).T, noises, strict=True)
        each = [_fold_terms(term, y, X, noise, per_fold=per_fold, **options) for y, noise in pairs]
        return np.concatenate(each, axis=-1)
    if is_list_of_designs(X):
        return np.array(
            [_fold_terms(term, Y, one, cov, per_fold=per_fold, **options) for one in each_of(X)]
        )
    parts = white_folds(Y, X, options["folds"], cov, options["nuisance"])
    terms = np.array([term(*fold) for fold in _folds(parts, options["unseen"])])
    return terms if per_fold else terms.sum(axis=0)


def cv_lme_of_folds(parts: list[WhitenedData]) -> Array:
    """The cvLME (section 2.7) of folds that are whitened already."""
    return np.sum([_evidence(*fold) for fold in _folds(parts, "raise")], axis=0)


def cv_lme(
    Y: Any,
    X: Any,
    *,
    folds: Any = 2,
    cov: Any = None,
    nuisance: Any = None,
    unseen: str = "raise",
    per_fold: bool = False,
) -> Array:
    """The sum over folds of the held-out log evidence (Soch, cvLME manual, section 2.7)."""
    options = {"folds": folds, "nuisance": nuisance, "unseen": unseen}
    return like_voxels(_fold_terms(_evidence, Y, X, cov, per_fold=per_fold, **options), Y)


def designs_of(family: Any) -> list[Array]:
    return [np.hstack([family.fixed, member]) for member in family.members]


def _log_weight(data: list[WhitenedData]) -> Array:
    """``log(t**(-p / 2) RSS**(-t / 2))`` of a design of rank p, in the t rows of some folds."""
    Y, basis = np.vstack([part.Y for part in data]), span(np.vstack([part.X for part in data]))
    rss = ((Y - basis @ (basis.T @ Y)) ** 2).sum(axis=0)
    return -basis.shape[1] / 2 * np.log(len(Y)) - len(Y) / 2 * np.log(rss)


def cv_family(
    Y: Any, family: Any, *, folds: Any = 2, cov: Any = None, nuisance: Any = None
) -> SimpleNamespace:
    """Each fold's evidence under a mixture of the members, whose weights the other folds give."""
    data = columns(Y)
    lme = np.full(data.shape[1], np.nan)
    posterior = np.full((len(family.prior), data.shape[1]), np.nan)
    with np.errstate(divide="ignore"):
        log_prior = np.log(family.prior)[:, None]
    for voxels, noise in voxels_by_covariance(cov, data.shape[1]):
        evidences, weights, whole = [], [], []
        for X in designs_of(family):
            parts = white_folds(data[:, voxels], X, folds, noise, nuisance)
            evidences.append([_evidence(*fold) for fold in _folds(parts, "unit-information")])
            weights.append([_log_weight([train]) for train, _ in train_and_test(parts)])
            whole.append(_log_weight(parts))
        mixing = special.log_softmax(log_prior[:, None] + weights, axis=0)
        lme[voxels] = special.logsumexp(mixing + evidences, axis=0).sum(axis=0)
        posterior[:, voxels] = special.softmax(log_prior + whole, axis=0)
    mean = {name: values @ posterior for name, values in family.values.items()}
    variance = {
        name: (posterior * (values[:, None] - mean[name]) ** 2).sum(axis=0)
        for name, values in family.values.items()
    }
    return SimpleNamespace(
        lme=like_voxels(lme, Y),
        best=like_voxels(np.where(np.isnan(lme), -1, posterior.argmax(axis=0)), Y),
        mean={name: like_voxels(mean[name], Y) for name in mean},
        sd={name: like_voxels(np.sqrt(variance[name]), Y) for name in mean},
    )


def _accuracy_complexity(test: WhitenedData, prior: Any, after: Any) -> tuple[Array, Array]:
    n, precision = len(test.Y), after.shape / after.rate
    spread, moved = np.linalg.inv(after.precision), after.mean - prior.mean
    accuracy = (
        test.log_det
        + n * (special.digamma(after.shape) - np.log(2 * np.pi * after.rate))
        - precision * ((test.Y - test.X @ after.mean) ** 2).sum(axis=0)
        - np.trace(test.X.T @ test.X @ spread)
    ) / 2
    normal_divergence = (
        precision * (moved * (prior.precision @ moved)).sum(axis=0)
        + np.trace(prior.precision @ spread)
        + log_det(after.precision)
        - log_det(prior.precision)
        - len(spread)
    ) / 2
    gamma_divergence = (
        prior.shape * np.log(after.rate / prior.rate)
        - special.gammaln(after.shape)
        + special.gammaln(prior.shape)
        + (after.shape - prior.shape) * special.digamma(after.shape)
        - (after.rate - prior.rate) * precision
    )
    return accuracy, normal_divergence + gamma_divergence


def cv_accuracy_complexity(
    Y: Any,
    X: Any,
    *,
    folds: Any = 2,
    cov: Any = None,
    nuisance: Any = None,
    unseen: str = "raise",
    per_fold: bool = False,
) -> SimpleNamespace:
    """Expected log-likelihood and Kullback-Leibler divergence of each test fold."""
    options = {"folds": folds, "nuisance": nuisance, "unseen": unseen}
    terms = _fold_terms(_accuracy_complexity, Y, X, cov, per_fold=per_fold, **options)
    both = like_voxels(np.moveaxis(terms, -2, 0), Y)
    return SimpleNamespace(accuracy=both[0], complexity=both[1])


def mle(Y: Any, X: Any, *, cov: Any = None) -> SimpleNamespace:
    """Eqs. 2.4 to 2.7 for a design of full rank, with the unbiased variance in the tests."""
    data = whiten_all(Y, X, cov)
    (n, p), (beta, residuals) = data.X.shape, least_squares(data.Y, data.X)
    rss = np.einsum("ij,ij->j", residuals, residuals)

    def f_test(C: Any) -> SimpleNamespace:
        C = columns(C)
        effect, rank = C.T @ beta, np.linalg.matrix_rank(C)
        weight = np.linalg.pinv(C.T @ np.linalg.inv(data.X.T @ data.X) @ C)
        f = like_voxels((effect * (weight @ effect)).sum(axis=0) / rank / (rss / (n - p)), Y)
        return SimpleNamespace(f=f, p=stats.f.sf(f, rank, n - p))

    def t_test(c: Any) -> SimpleNamespace:
        square = f_test(c)
        t = np.sign(like_voxels(floats(c) @ beta, Y)) * np.sqrt(square.f)
        return SimpleNamespace(t=t, p=square.p)

    log_likelihood = (data.log_det - n * np.log(2 * np.pi * rss / n) - n) / 2
    return SimpleNamespace(
        beta=like_voxels(beta, Y),
        sigma2=like_voxels(rss / n, Y),
        log_likelihood=like_voxels(log_likelihood, Y),
        t_test=t_test,
        f_test=f_test,
    )


def unit_information_prior(Y: Any, X: Any, *, cov: Any = None) -> SimpleNamespace:
    """Penny (2013), eq. 25, corrected."""
    X_white, sigma2 = whiten_all(Y, X, cov).X, mle(Y, X, cov=cov).sigma2
    n, p = X_white.shape
    return SimpleNamespace(
        mean=np.zeros(p),
        precision=2 * X_white.T @ X_white / n,
        shape=2,
        rate=2 * sigma2 * n / (n - p),
    )


def evidence_from_sums(n: int, p: int, log_det_gram: Any, rss: Any, log_prior: Any) -> Array:
    """Johnston et al., eq. 3."""
    half = (n - p) / 2
    return (
        special.gammaln(half)
        - log_det_gram / 2
        - half * np.log(2 * np.pi)
        + (half - 1) * np.log(2)
        - half * np.log(rss)
        + log_prior
    )


def flat_evidence(Y: Any, X: Any, *, log_prior: Any = 0.0) -> Array:
    """Johnston et al., eq. 3."""
    if is_list_of_designs(X):
        pairs = zip(each_of(X), np.broadcast_to(log_prior, len(X)), strict=True)
        return np.array([flat_evidence(Y, design, log_prior=belief) for design, belief in pairs])
    (n, p), triangle = columns(X).shape, np.linalg.qr(columns(X)).R
    log_det_gram = 2 * np.log(np.abs(triangle.diagonal())).sum()
    return evidence_from_sums(n, p, log_det_gram, n * mle(Y, X).sigma2, log_prior)


def information_criteria(Y: Any, X: Any, *, log_prior: Any = 0.0) -> SimpleNamespace:
    """Johnston et al., eqs. 7 to 9."""
    if is_list_of_designs(X):
        pairs = zip(each_of(X), np.broadcast_to(log_prior, len(X)), strict=True)
        each = [vars(information_criteria(Y, design, log_prior=belief)) for design, belief in pairs]
        return SimpleNamespace(**{name: np.array([e[name] for e in each]) for name in each[0]})
    (n, p), fit = columns(X).shape, mle(Y, X)
    deviance = -2 * fit.log_likelihood
    penalty = (
        -p * np.log(2 * np.pi)
        - 2 * special.gammaln((n - p) / 2)
        + 2 * np.log(np.abs(np.linalg.qr(columns(X)).R.diagonal())).sum()
        - (n - p - 2) * np.log(2)
        + n * (np.log(n) - 1)
        - p * np.log(n * fit.sigma2)
        - 2 * log_prior
    )
    return SimpleNamespace(
        eic=deviance + penalty, aic=deviance + 2 * p, bic=deviance + p * np.log(n)
    )
