"""What results look like in a terminal, a notebook and a figure."""

from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import fastbms as fb

from ..support import close

NAMES = ["<script>&amp;", "$a_b$"]
LATER, LABELS = xr.DataArray(np.arange(20) >= 10, dims="subject"), np.repeat(NAMES, 10)


def evidence(voxels):
    """Simulated; in a voxel with a result, the first model wins if the score is above 2."""
    values = np.zeros((20, 2, 5, 6))
    values[:, 0, :2] = np.where(np.arange(20) > 2, 9, -9)[:, None, None]
    values[..., 4, 5] = np.nan
    coordinates = {"model": NAMES, "<b>": list("abcde"), "time": np.arange(6) / 10}
    lme = xr.DataArray(values, coordinates, ["subject", "model", "<b>", "time"])
    return lme if voxels else lme[:, :, 0, 0]


def recovery():
    return fb.planning.Recovery.from_fits(5 * np.eye(2)[:, :, None] + np.zeros(50), names=NAMES)


def subjects(lme):
    """Simulated on the voxels of ``lme``. Only the smaller model's column has an effect."""
    rng = np.random.default_rng(0)
    X, voxels = rng.normal(size=(20, 2)), lme[:, 0].drop_vars("model").rename(subject="trial")
    models = {NAMES[0]: {"x": X[:, 0]}, NAMES[1]: dict(zip(["x", "<i>"], X.T, strict=True))}
    signal = 0 * voxels + xr.DataArray(2 * X[:, 0], dims="trial")
    return [
        fb.evidence(signal + rng.normal(size=signal.shape), models, noise=None) for _ in range(9)
    ]


RESULTS = {
    "rfx": fb.group.rfx,
    "ffx": fb.group.ffx,
    "groups": lambda lme: fb.group.between_groups(lme, NAMES * 10),
    "clusters": fb.group.cluster_test,
    "covariate": lambda lme: fb.group.covariate_test(lme, np.arange(20).clip(0, 6)),
    "effect": lambda lme: fb.group.effect_test(lme[:, 0] + 30 * LATER, covariate=LABELS),
    "evidence": lambda lme: subjects(lme)[0],
    "comparison": lambda lme: fb.compare(subjects(lme)),
    "recovery": lambda lme: recovery(),
    "power": lambda lme: fb.planning.power(10, recovery(), simulations=200),
    "size": lambda lme: fb.planning.sample_size(recovery(), frequencies=[0.9, 0.1]),
}


@pytest.mark.parametrize("voxels", [False, True])
@pytest.mark.parametrize("kind", RESULTS)
def test_results_show_as_tables_with_names_as_text(kind, voxels):
    result = RESULTS[kind](evidence(voxels))
    text, page = str(result), ElementTree.fromstring(result._repr_html_())
    assert kind == "effect" or result.names == NAMES
    assert "array" not in text and len(text.splitlines()) < 30
    tags = {element.tag for element in page.iter()}
    assert "table" in tags and tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert "mathjax_ignore" in page.get("class")
    assert " ".join(page.itertext()).split() == text.split()
    assert NAMES[0] in text or kind in ("power", "size")


def test_every_result_is_among_them():
    kinds = {type(make(evidence(voxels=False))).__name__ for make in RESULTS.values()}
    public = {name for name in fb.group.__all__ + fb.planning.__all__ if name[0].isupper()}
    assert public - kinds == {"Cluster", "CovariateCluster", "EffectCluster"}


def test_summaries_count_the_voxels():
    lme = evidence(voxels=True)
    result = fb.group.rfx(lme, method="exact")
    title, _, first, second, missing, _ = str(result).splitlines()
    assert "30 voxels (<b>: 5 x time: 6)" in title and missing.endswith("without a result: 1")
    assert first.split()[1:] == [f"{np.nanmean(result.expected_frequency[0]):.3f}", "12", "12"]
    assert second.split()[2:] == ["0", "0"]
    assert str(fb.group.ffx(lme)).splitlines()[2].split()[1:] == ["12", "12"]
    row = str(fb.group.cluster_test(lme)).splitlines()[2]
    assert row.split()[1] == "12" and row.endswith("<b> a, time 0")
    assert "without a result: 30" in str(fb.group.rfx(lme * np.nan))
    assert "0.05: none" in str(fb.group.cluster_test(lme * 0))


def test_a_notebook_gets_the_start_of_a_long_table():
    result = fb.group.ffx(np.zeros((2, 500)))
    assert result._repr_html_().count("<tr>") == 61 and "of 500" in result._repr_html_()
    assert len(str(result).splitlines()) == 502


def test_groups_are_drawn_side_by_side(rng):
    lme = xr.DataArray(rng.normal(0, 3, (20, 2)), {"model": NAMES}, ["subject", "model"])
    result = fb.group.between_groups(lme, [r"$\bad$"] * 8 + ["_late"] * 12)
    first, second = result.groups.values()
    by_name = {r"$\bad$": first, "_late": fb.group.rfx(lme[8:, ::-1], method="auto")}
    for given in result, by_name:
        ax = fb.plot.frequencies(given, ax=Figure().subplots())
        ax.figure.draw_without_rendering()
        bars = sorted(ax.patches, key=lambda bar: bar.get_y())
        expected = np.column_stack([first.expected_frequency, second.expected_frequency])
        close([bar.get_width() for bar in bars], expected.ravel())
        labels = [text.get_text() for text in ax.get_legend().get_texts()]
        assert labels == [r"$\bad$ (n = 8)", "_late (n = 12)"]
    with pytest.raises(ValueError, match="same models"):
        fb.plot.frequencies({"a": first, "b": fb.group.rfx(lme.values)})
