"""A subject's noise model: its estimate, its record, and whether it is enough."""

from typing import NamedTuple

import numpy as np

from ..._analysis.noise import NoiseEstimator, NoiseKind
from ..._arrays.checks import Array
from ..._linear.covariance import ARMA11
from ..._linear.noise import NOTHING_VARIES, Whiteness
from ..._options import advice
from .._outputs.records import Record, describe_input
from .._readers.runs import Loaded
from .evidence import Models, ScaledVoxels
from .settings import RecordedNoise

# Voxels enough to give the AR(1) coefficient to about 0.001.
_POOLED_SAMPLE = 8192
# In simulations, twice this much let four times as many false effects pass.
_NOTABLE = 0.05
# ARMA(1,1) has no better model to offer, so it gets a note only for this much.
_NOTABLE_UNDER_ARMA = 0.1
_REMEDY = advice("give one with {noise}, or use {noise=iid}")


class FittedNoise(NamedTuple):
    covariance: ARMA11  # for all columns, or for each
    results: Record


def _quartiles(values: Array) -> list[float]:
    quartiles: list[float] = np.nanquantile(values, [0.25, 0.5, 0.75]).tolist()
    return quartiles


def _described(noise: ARMA11, head: Array, *, is_arma: bool) -> Record:
    if isinstance(noise.rho, float):
        if is_arma:
            return {"ar1": None, "arma": {"rho": noise.rho, "phi": noise.phi}}
        return {"ar1": noise.rho}
    both = np.array([noise.rho, noise.phi])
    if is_arma:
        quartiles = {"rho": _quartiles(both[0, head]), "phi": _quartiles(both[1, head])}
        digest = describe_input(both)["sha256"]
        return {"ar1": None, "arma_quartiles": quartiles, "arma_sha256": digest}
    digest = describe_input(noise.rho)["sha256"]
    return {"ar1": None, "ar1_quartiles": _quartiles(both[0, head]), "ar1_sha256": digest}


def _note(found: Whiteness, *, is_estimated_arma: bool) -> str | None:
    lags = ", ".join(f"{value:z.2f}" for value in found.autocorrelations)
    left = f"the whitened residuals have excess autocorrelations of {lags} at lags 1 to 4"
    risk = ", so the evidence can mislead"
    if is_estimated_arma:
        if found.common_size > _NOTABLE_UNDER_ARMA:
            return f"even under ARMA(1,1), {left}{risk}; were the runs filtered in time?"
        return None
    if found.common_size > _NOTABLE:
        cause = left
    elif found.varying_size > 2 * _NOTABLE:
        spread = f"(SD {found.varying_size:.2f})"
        cause = f"the whitened residuals' autocorrelations vary between voxels {spread}"
    else:
        return None
    return f"the noise model is not enough: {cause}{risk}" + advice("; pass {noise=arma}")


class NoiseFitter:
    """``head`` lists the runs' columns that are not air."""

    def __init__(self, models: Models, runs: Loaded, head: Array, notes: list[str]) -> None:
        designs = models.designs
        self._estimator = NoiseEstimator(
            designs.models, designs.joint, models.folds, designs.nuisance, _REMEDY
        )
        self._runs, self._head, self._notes = runs, head, notes
        self._data = ScaledVoxels(runs.stored, runs.scaling)

    def _pooled_sample(self, name: str) -> ScaledVoxels:
        runs, head = self._runs, self._head
        if air := np.count_nonzero(runs.usable) - len(head):
            self._notes.append(
                f"{air} dark voxels were taken for air, and left out of the {name} estimate"
                + advice("; {mask} sets its voxels outright")
            )
        count = len(head) if air else np.count_nonzero(runs.inside)
        thinned = slice(None, None, max(1, int(count) // _POOLED_SAMPLE))
        sample = runs.stored.take(head[thinned], axis=1) if air else runs.stored[:, thinned]
        return ScaledVoxels(sample, runs.scaling)

    def _each_voxel(self, kind: NoiseKind) -> ARMA11:
        estimates, usable = self._estimator.each_voxel(kind, self._data), self._runs.usable
        if np.isnan(estimates[:, usable]).all():
            raise ValueError(NOTHING_VARIES)
        return ARMA11(*np.where(usable, estimates, np.nan))

    def _covariance(self, kind: RecordedNoise, *, pooled: bool) -> ARMA11:
        if isinstance(kind, dict):
            return ARMA11(kind["rho"], kind["phi"])
        if kind == "arma" and pooled:
            return self._estimator.pooled("arma", self._pooled_sample("ARMA(1,1)"))
        if kind == "ar1":
            return self._estimator.pooled("ar1", self._pooled_sample("AR(1)"))
        if kind in ("arma", "voxel"):
            return self._each_voxel("arma" if kind == "arma" else "ar1")
        rho = 0.0 if isinstance(kind, str) else kind
        return ARMA11(rho, rho)

    def fit(self, kind: RecordedNoise, *, pooled: bool) -> FittedNoise:
        """``pooled`` gives all columns one ARMA(1,1) estimate."""
        noise = self._covariance(kind, pooled=pooled)
        results = _described(noise, self._head, is_arma=kind == "arma" or isinstance(kind, dict))
        results["residual_autocorrelations"] = None
        if found := self._estimator.whiteness(self._data, self._head, noise):
            rounded = [round(value, 3) + 0.0 for value in found.autocorrelations]
            results["residual_autocorrelations"] = rounded
            if note := _note(found, is_estimated_arma=kind == "arma"):
                self._notes.append(note)
        return FittedNoise(noise, results)
