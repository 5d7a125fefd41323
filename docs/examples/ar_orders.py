"""Johnston et al., figure 2: how often each criterion finds the AR order (simulated)."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import signal

import fastbms as fb

CRITERIA, BURN_IN = ("eic", "bic", "aic"), 1000


def series(rng, order, n):
    """Poles are uniform on the ring from 0.95 to 0.999; an odd order has one real pole."""
    radii = np.sqrt(rng.uniform(0.95**2, 0.999**2, (order + 1) // 2))
    pairs = radii[: order // 2] * np.exp(1j * rng.uniform(0, np.pi, order // 2))
    poles = [*pairs, *pairs.conj(), *radii[order // 2 :] * rng.choice([-1, 1])]
    return signal.lfilter([1], np.poly(poles).real, rng.normal(size=BURN_IN + n))[BURN_IN:]


def shares(n=100, draws=1000, seed=0):
    """For each criterion, the share of each true order (rows) that got each estimate."""
    rng = np.random.default_rng(seed)
    Y = np.array([[series(rng, order, n) for _ in range(draws)] for order in range(1, 9)])
    orders = (
        fb.ar.select_order(np.moveaxis(Y, 2, 0), 10, criterion=c, demean=False).order
        for c in CRITERIA
    )
    return {
        c: (chosen[..., None] == np.arange(1, 11)).mean(axis=1)
        for c, chosen in zip(CRITERIA, orders, strict=True)
    }


def main(folder):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for row, n in zip(figure.subplots(2, 3), (100, 500), strict=True):
        for axes, (criterion, table) in zip(row, shares(n).items(), strict=True):
            image = axes.imshow(
                table, norm=LogNorm(1e-3, 1), origin="lower", extent=(0.5, 10.5, 0.5, 8.5)
            )
            title = f"{criterion.upper()}, n = {n}: {table.diagonal().mean():.1%} right"
            axes.set(title=title, xlabel="estimated order", ylabel="true order")
            print(title)
    figure.colorbar(image, ax=figure.axes, label="relative frequency")
    figure.savefig(folder / "ar_orders.png", dpi=90)


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "figures")
