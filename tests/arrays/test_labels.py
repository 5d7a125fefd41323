"""Names and coordinates: from dicts and xarrays, to frames and Datasets."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fastbms as fb

from ..support import close, python

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODELS, CHANNELS = ["wsls", "delta", "kalman"], ["Pz", "Cz", "Fz", "Oz"]
SUBJECTS = [f"s{number}" for number in range(12)]
CHAIN = np.eye(4, k=1)


@pytest.fixture
def lme(rng):
    """Simulated; the second model wins in two channels."""
    values = rng.normal(size=(12, 3, 4, 5))
    values[:, 1, :2, 1:4] += 9
    coordinates = {
        "subject": SUBJECTS,
        "model": MODELS,
        "channel": CHANNELS,
        "time": np.linspace(0, 0.4, 5),
        "group": ("subject", ["patient", "control"] * 6),
        "age": ("subject", rng.uniform(20, 60, 12)),
        "kind": ("model", ["rule", "learner", "learner"]),
        "lobe": ("channel", list("PCFO")),
    }
    return xr.DataArray(values, coordinates, ["subject", "model", "channel", "time"])


def shuffled(labelled, dim):
    return labelled.isel({dim: np.roll(np.arange(labelled.sizes[dim]), 1)})


GLM = {
    "cv_lme": fb.glm.cv_lme,
    "accuracy": lambda Y, X: fb.glm.cv_accuracy_complexity(Y, X).accuracy,
    "ar1": lambda Y, X: fb.glm.estimate_ar1(Y, X).rho,
    "arma": lambda Y, X: fb.glm.estimate_arma11(Y, X).phi,
    "flat": fb.glm.flat_evidence,
    "lme": lambda Y, X: fb.glm.lme(Y, X, fb.NormalGamma(0, 1, 1, 1)),
    "mglm": lambda Y, X: fb.mglm.cv_lme(Y, X, regions=[[0, 1], [2, 5]]),
}


@pytest.mark.parametrize("function", GLM.values(), ids=GLM)
def test_designs_by_name_and_observations_by_dim(rng, function):
    Y, (a, b) = rng.normal(size=(60, 60)), rng.normal(size=(2, 60, 1))
    expected = function(Y, [b, a])
    close(function(Y, {"z": pd.DataFrame(b), "a": a[:, 0]}), expected, 0)
    for dims in ("voxel", "time"), ("time", "trial"), ("other", "n_scans"), ("region", "subject"):
        close(function(xr.DataArray(Y.T, dims=dims), [b, a]), expected, 0)
    stacked = xr.DataArray([b.T, a.T], dims=["model", "regressor", "stimulus"])
    close(function(xr.DataArray(Y.T, dims=["other", "stimulus"]), stacked), expected, 0)


def test_twins_and_priors_take_names(rng):
    Y, designs = rng.normal(size=(40, 3)), {"b": rng.normal(size=(40, 2)), "a": np.ones(40)}
    for topic, name in ("glm", "cv_lme"), ("glm", "flat_evidence"), ("mglm", "cv_lme"):
        ours, twin = (getattr(getattr(home, topic), name) for home in (fb, fb.reference))
        close(ours(Y, designs), twin(Y, designs), 1e-9)
    priors = {"a": fb.NormalGamma(0, 1, 1, 1), "b": fb.NormalGamma([1, 0], 2, 3, 4)}
    close(fb.glm.lme(Y, designs, priors)[0], fb.glm.lme(Y, designs["b"], priors["b"]), 0)
    with pytest.raises(ValueError, match="model 'short' has 39 rows"):
        fb.glm.cv_lme(Y, designs | {"short": np.ones(39)})
    with pytest.raises(ValueError, match="empty dict"):
        fb.glm.cv_lme(Y, {})


def test_counts_go_by_names(rng):
    counts, seconds = rng.poisson(5, (20, 20)), rng.uniform(1, 2, 20)
    by_name, turned = (
        {"flat": None, "time": seconds},
        xr.DataArray(counts.T, dims=["unit", "trial"]),
    )
    expected = fb.reference.poisson.cv_lme(counts, exposure=by_name)
    close(fb.poisson.cv_lme(turned, exposure=by_name), expected, 1e-9)
    close(fb.poisson.cv_lme(turned), expected[0], 1e-9)
    exposures = xr.DataArray([np.ones(20), seconds], dims=["model", "trial"])
    close(fb.poisson.cv_lme(turned, exposure=exposures.T), expected, 1e-9)


@pytest.mark.parametrize(
    "dims",
    [("epoch", "channel", "time"), ("time", "x", "y"), ("subject", "voxel", "time"), None],
)
def test_observations_that_were_first_stay_there(rng, dims):
    Y, X = rng.normal(size=(20, 20, 20)), rng.normal(size=(20, 2))
    found = fb.glm.cv_lme(xr.DataArray(Y, dims=dims), xr.DataArray(X))
    assert type(found) is np.ndarray
    close(found, fb.glm.cv_lme(Y, X), 0)


def test_the_design_s_length_settles_a_doubt(rng):
    Y, X = rng.normal(size=(20, 30)), rng.normal(size=20)
    for dims in ("stimulus", "time"), ("channel", "trial"):
        close(fb.glm.cv_lme(xr.DataArray(Y, dims=dims), X.tolist()), fb.glm.cv_lme(Y, X), 0)
    with pytest.warns(UserWarning, match="'stimulus', and not 'time'"):
        fb.glm.cv_lme(xr.DataArray(Y[:, :20], dims=["stimulus", "time"]), X)
    labelled = xr.DataArray(Y, {"trial": range(20)}, ["trial", "channel"])
    with pytest.warns(UserWarning, match="different orders"):
        fb.glm.cv_lme(labelled, {"a": pd.DataFrame(X).iloc[::-1]})


def test_times_are_not_taken_for_epochs_without_a_word(rng):
    Y, X = rng.normal(size=(20, 3, 30)), rng.normal(size=30)
    with pytest.raises(ValueError, match=r"30 rows.* 20 observations"):
        fb.glm.cv_lme(xr.DataArray(Y, dims=["epoch", "channel", "time"]), X)
    for values, dims in [
        (Y, ["item", "channel", "time"]),
        (Y.T, ["time", "channel", "epoch"]),
        (rng.normal(size=(3, 30, 30)), ["channel", "time", "item"]),
    ]:
        with pytest.warns(UserWarning, match="its dim 'time', and not"):
            fb.glm.cv_lme(xr.DataArray(values, dims=dims), X)
    found = fb.glm.cv_lme(xr.DataArray(Y, dims=["time", "channel", "item"]), X)
    close(found, fb.glm.cv_lme(Y.transpose(2, 0, 1), X), 0)


def test_functions_that_go_by_position_warn(lme):
    table = lme[:, :, 0, 0]
    for call in (
        lambda: fb.models.posterior_probabilities(table),
        lambda: fb.dirichlet.mean(abs(table)),
        lambda: fb.ttest.one_sample(lme[:, 0, 0].T),
        lambda: fb.ar.select_order(lme[0, 0], max_order=1),
        lambda: fb.correlation.change_matrix(lme[0, 0], lme[1, 0]),
    ):
        with pytest.warns(UserWarning, match="works along the first dim"):
            call()
    fb.models.posterior_probabilities(table.T), fb.ttest.one_sample(lme[:, 0])


GROUP = {
    "rfx": (fb.group.rfx, "exceedance"),
    "ffx": (fb.group.ffx, "probability"),
    "groups": (lambda lme: fb.group.between_groups(lme, [0, 1] * 6), "log_bf"),
    "clusters": (lambda lme: fb.group.cluster_test(lme, adjacency=CHAIN, permutations=99), "p"),
    "covariate": (lambda lme: fb.group.covariate_test(lme, range(12), adjacency=CHAIN), "z"),
}


@pytest.mark.parametrize(("function", "field"), GROUP.values(), ids=GROUP)
def test_any_order_of_dims_gives_one_labelled_result(lme, function, field):
    plain = function(lme.values)
    assert plain.names == [0, 1, 2] and plain.to_xarray()[field].dims[-2:] == ("voxel_0", "voxel_1")
    for dims in itertools.permutations(lme.dims):
        if dims.index("channel") < dims.index("time"):
            result = function(lme.transpose(*dims))
            assert type(getattr(result, field)) is np.ndarray and result.names == MODELS
            close(getattr(result, field), getattr(plain, field), 0)
    found = pickle.loads(pickle.dumps(result)).to_xarray()
    close(found[field], getattr(plain, field), 0)
    assert found[field].dims[-2:] == ("channel", "time") and "subject" not in found.dims
    for name in "model", "kind", "channel", "lobe", "time":
        xr.testing.assert_identical(found[name], lme[name])
    assert len(result.to_frame()) > 0 or field == "z"


def test_a_plain_array_takes_names(lme):
    table, designs = lme[:, :, 0, 0], dict.fromkeys(MODELS)
    families = {"one": ["kalman"], "two": ["wsls", "delta"]}
    for evidence in table.values, pd.DataFrame(table.values), table.drop_vars("model"):
        for function in fb.group.rfx, fb.group.ffx, fb.group.cluster_test:
            assert list(function(evidence, names=designs).to_xarray().model) == MODELS
        assert fb.group.between_groups(evidence, [0, 1] * 6, names=designs.keys()).names == MODELS
        assert fb.group.covariate_test(evidence, range(12), names=np.array(MODELS)).names == MODELS
        found = fb.group.rfx(evidence, names=MODELS, families=families)
        close(found.alpha, fb.group.rfx(table.values, families=[1, 1, 0]).alpha, 0)
    sessions = lme.values[..., 0].swapaxes(1, 2)
    found = fb.group.between_conditions(sessions, names=MODELS, families=families)
    close(found.alpha, fb.group.between_conditions(sessions, families=[1, 1, 0]).alpha, 0)
    for wrong in MODELS[:2], dict(enumerate(MODELS)), ["a", "a", "b"], "abc", set(MODELS):
        with pytest.raises((TypeError, ValueError), match=r"names must be|its keys"):
            fb.group.rfx(table.values, names=wrong)
    with pytest.raises(ValueError, match="names its models"):
        fb.group.rfx(table, names=MODELS[::-1])


@pytest.mark.parametrize(
    "dims", [("model", "subject"), ("Models", "participant_id"), ("model", "rat"), ("rule", "sub")]
)
def test_a_square_table_goes_by_its_names(rng, dims):
    table = rng.normal(size=(4, 4))
    close(fb.group.rfx(xr.DataArray(table.T, dims=dims)).alpha, fb.group.rfx(table).alpha, 0)


@pytest.mark.parametrize("dims", [None, ("x", "y"), ("channel", "model"), ("subject", "y")])
def test_positions_hold_unless_a_name_contradicts_them(rng, dims):
    table = rng.normal(size=(4, 4))
    close(fb.group.rfx(xr.DataArray(table, dims=dims)).alpha, fb.group.rfx(table).alpha, 0)


def test_doubtful_dims_are_told(lme):
    with pytest.raises(ValueError, match="do not show its subjects"):
        fb.group.rfx(lme.isel(subject=0, time=0))
    with pytest.raises(ValueError, match="do not show its subjects"):
        fb.group.rfx(lme.isel(subject=0))
    with pytest.warns(UserWarning, match="'channel' was taken"):
        fb.group.rfx(lme.isel(model=0))
    with pytest.warns(UserWarning, match="'variable', was taken for the subjects"):
        fb.group.rfx(xr.DataArray(np.zeros((2, 9)), dims=["variable", "rat"]))
    with pytest.warns(UserWarning, match="'voxel', was taken for the subjects"):
        fb.group.rfx(xr.DataArray(np.zeros((5, 2, 9)), dims=["voxel", "model", "rat"]))
    with pytest.raises(ValueError, match=r"xarray\.concat"):
        fb.group.rfx([lme, lme])
    with pytest.raises(TypeError, match="to_dataarray"):
        fb.group.rfx(lme.to_dataset("model"))
    with pytest.raises(ValueError, match=r"no coordinate.*'group', 'age'"):
        fb.group.between_groups(lme, "diagnosis")
    with pytest.warns(UserWarning, match="each 'channel' touches the next"):
        fb.group.cluster_test(lme, permutations=19)


def test_a_list_of_xarrays_runs_over_what_they_lack(lme):
    expected = fb.group.rfx(lme).alpha
    people = [shuffled(one, "model").T if at else one for at, one in enumerate(lme)]
    for items in people, list(lme.transpose("model", ...)):
        result = fb.group.rfx(items)
        close(result.alpha, expected, 0)
        assert (result.names, result.subjects) == (MODELS, SUBJECTS)
        assert fb.group.ffx(items).names == MODELS
    with pytest.warns(UserWarning, match="paired by position"):
        fb.group.rfx([lme[0], lme[1].assign_coords(channel=list("abcd"))])


def test_a_list_loses_nothing_that_its_first_item_lacks(lme):
    with pytest.raises(ValueError, match="labels that its first lacks"):
        fb.group.rfx([lme[0, :2], lme[1]])


def test_conditions_go_by_their_dim(lme):
    sessions = lme.rename(time="session")
    expected = fb.group.between_conditions(lme.values.transpose(0, 3, 1, 2))
    found = fb.group.between_conditions(sessions).to_xarray()
    close(found.exceedance.sel(model="same", channel="Cz"), expected.exceedance[0, 1], 0)
    assert set(found.coords) == {"model", "channel", "lobe"}


def test_what_comes_with_an_xarray_goes_by_its_labels(lme):
    table, others = lme[:, :, 0, 0], shuffled(lme, "subject")
    expected = fb.group.between_groups(table.values, lme.group.values).log_bf
    for groups in "group", others.group, others.group.to_series():
        close(fb.group.between_groups(table, groups).log_bf, expected, 0)
    expected = fb.group.covariate_test(table.values, lme.age.values).z
    for scores in "age", others.age, others.age.to_series():
        close(fb.group.covariate_test(table, scores).z, expected, 0)
    assert fb.group.covariate_test(table, lme.age[1:], nan_policy="omit").subjects == SUBJECTS[1:]
    expected = fb.group.rfx(table.values, families=[1, 0, 0]).alpha
    by_position = {"learner": [1, 2], "rule": [0]}
    for families in "kind", shuffled(lme, "model").kind, by_position:
        result = fb.group.rfx(table, families=families)
        close(result.alpha, expected, 0)
        assert list(result.to_xarray().model) == ["learner", "rule"]
    prior = shuffled(xr.DataArray([1, 2, 3], {"model": MODELS}), "model")
    close(fb.group.rfx(table, alpha0=prior).alpha, fb.group.rfx(table, alpha0=[1, 2, 3]).alpha, 0)
    expected = fb.group.ffx(table, prior=[1, 2, 3]).probability
    close(fb.group.ffx(table, prior=prior).probability, expected, 0)


def test_an_unlabelled_series_is_paired_with_a_warning(lme):
    table, groups = lme[:, :, 0, 0], pd.Series(lme.group.values)
    expected = fb.group.between_groups(table, "group").log_bf
    for evidence in table, table.to_pandas():
        with pytest.warns(UserWarning, match="by position"):
            close(fb.group.between_groups(evidence, groups).log_bf, expected, 0)
    close(fb.group.between_groups(pd.DataFrame(table.values), groups).log_bf, expected, 0)


def test_baseline_and_adjacency_go_by_their_labels(lme):
    models, baseline = lme[:, :2], lme[:, 2]
    expected = fb.group.cluster_test(models.values, baseline=baseline.values, adjacency=CHAIN)
    mixed = shuffled(shuffled(baseline, "subject"), "channel").T
    mixed["time"] = mixed.time.astype("f4")
    touching = pd.DataFrame(CHAIN, CHANNELS, CHANNELS).iloc[[0, 2, 1, 3], ::-1]
    result = fb.group.cluster_test(models, baseline=mixed, adjacency=touching)
    close(result.z, expected.z, 0), close(result.p, expected.p, 0)
    first = result.to_frame().iloc[0]
    assert (first.model, first["size"]) == ("delta", 6) and first.peak_channel in CHANNELS[:2]
    with pytest.raises(ValueError, match="along 'subject', baseline has the labels"):
        fb.group.cluster_test(models, baseline=baseline[1:], adjacency=CHAIN)


def test_a_baseline_goes_by_any_labels_of_its_subjects(lme):
    def z(evidence, baseline):
        return fb.group.cluster_test(evidence[:, :2], baseline=baseline, adjacency=CHAIN).z

    expected, unindexed = z(lme, lme[:, 2]), lme.drop_vars("subject")
    close(z(lme, [one.T for one in lme[::-1, 2]]), expected, 0)
    close(z(unindexed, unindexed[::-1, 2]), expected, 0)


def test_an_adjacency_is_for_the_channels_or_refused(lme):
    square, touching = lme[..., :4].transpose(..., "channel"), pd.DataFrame(np.eye(4, k=2))
    whole = np.kron(np.eye(4), touching) + np.kron(CHAIN, np.eye(4))
    expected = fb.group.cluster_test(square, adjacency=whole).p
    touching.columns = CHANNELS
    for matrix in touching.values, touching, touching.set_axis(CHANNELS).iloc[::-1]:
        close(fb.group.cluster_test(square, adjacency=matrix).p, expected, 0)
    for labels in ["PZ", "Cz", "Fz", "Oz"], list("abcd"):
        with pytest.raises(ValueError, match=r"it lacks \['Pz'"):
            fb.group.cluster_test(square, adjacency=pd.DataFrame(CHAIN, labels, labels))


def test_datasets_keep_every_coordinate_and_can_be_saved(lme, tmp_path):
    volume = lme.rename(channel="z", age="alpha")
    found = fb.group.cluster_test(volume, permutations=19).to_xarray()
    assert list(found.z) == CHANNELS and found.z_value.dims == ("model", "z", "time")
    result = fb.group.rfx(volume)
    found = result.to_xarray(interval=0.9, attribution=True)
    close(found.alpha, lme.age, 0), close(found.alpha_value, result.alpha, 0)
    close([found.low, found.high], result.interval(0.9), 0)
    close(found.attribution.sel(subject="s3"), result.attribution[3], 0)
    labelled = result.to_xarray().to_dataframe(["model", "z", "time"])
    close(labelled.alpha["delta", "Fz", 0.1], result.alpha[1, 2, 1], 0)
    # Programs for 0.2.0 pick voxels by this level.
    close(result.to_frame().xs(11, level="voxel").alpha, result.alpha[:, 2, 1], 0)
    found.to_netcdf(tmp_path / "result.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc", engine="scipy"), found)
    stacked = lme.stack(point=["channel", "time"])
    xr.testing.assert_equal(
        fb.group.rfx(stacked).to_xarray().alpha.unstack().sel(channel=CHANNELS, drop=True).variable,
        fb.group.rfx(lme).to_xarray().alpha.variable,
    )


def test_groups_in_frames_and_datasets(lme):
    result = fb.group.between_groups(lme[:, :, 0, 0], "group")
    patients = result.groups["patient"]
    assert patients.subjects == SUBJECTS[::2]
    assert set(patients.to_xarray(attribution=True).group.values) == {"patient"}
    frame = result.to_frame(interval=0.8)
    assert frame.index.names == ["group", "model"] and "low" not in patients.to_frame()
    close(frame.loc["patient", ["low", "high"]].T, patients.interval(0.8), 0)
    close(result.to_xarray(interval=0.8).high.sel(group="patient"), patients.interval(0.8)[1], 0)
    with pytest.raises(ValueError, match="attribution has none"):
        patients.to_frame("attribution", interval=0.8)


def test_pandas_and_xarray_are_optional():
    script = """
import sys
sys.modules["pandas"] = sys.modules["xarray"] = None
import fastbms as fb
result = fb.group.rfx([[0, -3], [0, -2]])
assert "exceedance" in str(result) and "<table>" in result._repr_html_()
for method in result.to_frame, result.to_xarray:
    try:
        method()
    except ModuleNotFoundError as error:
        print(error)
"""
    said = python("-c", script).stdout
    assert "pip install pandas" in said and "pip install xarray" in said
