"""The test of subjects' weights or other values, and adjusting for further variables."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import ndimage, special, stats

import fastbms as fb
from docs.examples import effect_errors
from fastbms.group import covariate_test, effect_test

from ..support import close, same_fields

N, FEW = 16, {"permutations": 60, "threshold": 1.5}


def people(rng):
    age = rng.normal(40, 10, N)
    table = {"age": age, "score": age + rng.normal(0, 10, N), "site": np.resize([*"abc"], N)}
    return pd.DataFrame(table, [f"sub-{at}" for at in range(N)])


def dummies(table):
    return pd.get_dummies(table[["age", "site"]], drop_first=True).to_numpy(float)


def effects(rng, table, shape=(40,)):
    values = rng.normal(size=(N, int(np.prod(shape)))) + 0.03 * (table[["age"]].to_numpy() - 40)
    values[:, :8] += 1
    values[:, 20:26] -= 0.1 * (table[["score"]].to_numpy() - 40)
    return values.reshape(N, *shape)


@pytest.mark.parametrize("shape", [(), (5, 8)])
@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
@pytest.mark.parametrize("is_adjusted", [False, True])
@pytest.mark.parametrize("has_covariate", [False, True])
def test_matches_twin(rng, shape, nan_policy, is_adjusted, has_covariate):
    table = people(rng)
    values, options = effects(rng, table, shape), FEW | {"nan_policy": nan_policy}
    if shape:  # a voxel without one site, one with too few subjects, and one with one value
        values[::3, 0, 1], values[2:, 4, 7], values[:, 4, 0], values[5, 2] = (
            np.nan,
            np.nan,
            3,
            np.nan,
        )
    values = (values.T * (1 + np.abs(stats.zscore(table.score.to_numpy())))).T  # unequal spreads
    options["covariate"] = table.score.to_numpy() if has_covariate else None
    options["adjust"] = dummies(table) if is_adjusted else None
    result = effect_test(values, **options)
    same_fields(result, fb.reference.group.effect_test(values, **options))
    assert np.nanmin(result.p) < 1


@pytest.mark.parametrize("models", [2, 3])
def test_an_adjusted_covariate_test_matches_its_twin(rng, models):
    table = people(rng)
    lme = 2 * np.stack(
        [effects(rng, table) * (1 - at) + rng.normal(size=(N, 40)) for at in range(models)], 1
    )
    lme[3, 0, :9] = np.nan
    options = FEW | {"adjust": dummies(table), "nan_policy": "omit"}
    result = covariate_test(lme, table.score.to_numpy(), **options)
    same_fields(result, fb.reference.group.covariate_test(lme, table.score, **options))
    probability = special.softmax(lme[:, :, 22], axis=1)[:, 0]
    known = sm.add_constant(np.column_stack([dummies(table), table.score]))
    close(result.slope[0, 22], sm.OLS(probability, known).fit().params[-1])


def test_estimates_intervals_and_z_match_statsmodels(rng):
    table = people(rng)
    values, adjust = effects(rng, table), dummies(table)
    known = sm.add_constant(adjust - adjust.mean(axis=0))
    for covariate in None, table.score.to_numpy():
        design, at = (known, 0) if covariate is None else (np.column_stack([known, covariate]), -1)
        result = effect_test(values, covariate=covariate, adjust=table[["age", "site"]])
        cluster = result.clusters[0]
        fit = sm.OLS(values[:, *cluster.voxels].mean(axis=1), design).fit()
        close([cluster.mean, *cluster.interval], [fit.params[at], *fit.conf_int()[at]])
        assert cluster.size > 1 and cluster.sign == np.sign(cluster.mean)
        fit = sm.OLS(values[:, 3], design).fit()
        r, df = fit.tvalues[at] / np.hypot(fit.tvalues[at], np.sqrt(fit.df_resid)), N - 4
        twin = fb.reference.group.effect_test(values, covariate=covariate, adjust=adjust, **FEW)
        for found in result, twin:
            close(found.z[3], r * np.sqrt(N if covariate is None else df))
            close(found.estimate[3], fit.params[at])


def test_the_twin_shuffles_as_freedman_and_lane(rng):
    table = people(rng)
    y, known = rng.normal(size=N), sm.add_constant(dummies(table))
    reduced, full = sm.OLS(y, known).fit(), np.column_stack([known, table.score])
    regression = fb.reference._clusters._Regression(
        y[:, None], np.ones(N, bool), table.score.to_numpy(), dummies(table)
    )
    order = rng.permutation(N)
    t = sm.OLS(reduced.fittedvalues + reduced.resid[np.argsort(order)], full).fit().tvalues[-1]
    close(regression.shuffled(order)[0], t / np.hypot(t, np.sqrt(N - 5)) * np.sqrt(N - 4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*64-bit ints")
def test_the_twin_matches_nilearn(rng):
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    weights = ndimage.gaussian_filter1d(rng.normal(size=(9, 80, 1, 1)), 2, axis=1)
    weights[:, 10:16] += 0.7
    weights[:, 50:53] -= 0.55
    expected = fb.reference.group.effect_test(weights[..., 0, 0], permutations=600)
    masker = NiftiMasker(nib.Nifti1Image(np.ones((80, 1, 1), np.uint8), np.eye(4))).fit()
    t = 2.3 * np.sqrt(8 / (9 - 2.3**2))  # at the threshold
    found = permuted_ols(
        np.ones((9, 1)),
        weights[..., 0, 0],
        model_intercept=False,
        n_perm=600,
        random_state=0,
        masker=masker,
        threshold=2 * stats.t.sf(t, 8),
        output_type="dict",
    )
    close(expected.z * np.sqrt(8 / (9 - expected.z**2)), found["t"][0], 1e-6)
    assert ((expected.p < 1) == (found["size"][0] > 0)).all()
    # Its mass is that of t, not of z, so only clear findings must agree.
    assert ((expected.p < 0.02) == (found["logp_max_mass"][0] > 1.7))[:30].all()
    assert expected.p[:30].min() < 0.02 and expected.p[expected.z < 0].min() < 1
    close(effect_test(1e-30 * weights[..., 0, 0], permutations=600).p, expected.p)


def test_every_form_of_the_variables_gives_one_result(rng):
    table = people(rng)
    values = effects(rng, table)
    expected = effect_test(values, covariate=table.score.to_numpy(), adjust=dummies(table), **FEW)
    frame, other_order = pd.DataFrame(values, table.index), table[::-1]
    coordinates = {"subject": table.index} | {name: ("subject", table[name]) for name in table}
    array = xr.DataArray(values.T, coordinates, ["time", "subject"])
    numbered = table.assign(site=pd.Categorical(np.resize([7, 2, 5], N)))[["age", "site"]]
    for given, covariate, adjust in [
        (
            1e90 * values,
            1e-90 * table.score.to_numpy(),
            np.column_stack([dummies(table), table.age]),
        ),
        (list(values), list(table.score), {"age": table.age.to_numpy(), "site": list(table.site)}),
        (values, table.score.to_numpy(), [table.age.to_numpy(), table.site.to_numpy()]),
        (values, table.score.to_numpy(), dummies(table).tolist()),
        (values, table.score.to_numpy(), numbered),
        (frame, other_order.score, other_order[["age", "site"]]),
        (frame.join(table), "score", ["age", "site"]),
        (
            dict(zip(table.index, values, strict=True)),
            other_order.score,
            other_order[["site", "age"]],
        ),
        (array, "score", ["age", "site"]),
        (array, other_order.score, other_order[["age", "site"]]),
    ]:
        result = effect_test(given, covariate=covariate, adjust=adjust, **FEW)
        close(result.z, expected.z)
        close(result.p, expected.p)


@pytest.mark.filterwarnings("ignore:.*read as a long table")
@pytest.mark.parametrize("is_long", [False, True])
def test_a_table_of_fits_may_hold_what_is_adjusted_for(rng, is_long):
    table, lme = people(rng), rng.normal(-300, 2, (N, 2))
    expected = covariate_test(lme, table.score.to_numpy(), adjust=dummies(table))
    frame = table.assign(rw=lme[:, 0], kalman=lme[:, 1]).rename_axis("subject")
    if is_long:
        frame = frame.reset_index().melt(["subject", *table], var_name="model", value_name="lme")
    for adjust in ["age", "site"], frame[["age", "site"]]:
        result = covariate_test(frame, "score", adjust=adjust)
        close(result.z, expected.z)
        assert result.names == ["rw", "kalman"]


def test_names_tables_and_missing_subjects(rng):
    table = people(rng)
    frame = pd.DataFrame(effects(rng, table)[:, 6:10], table.index, ["V1", "V5", "IPS", "FEF"])
    result = effect_test(
        [row[::sign] for (_, row), sign in zip(frame.iterrows(), [1, -1] * 8, strict=True)]
    )
    close(result.z, effect_test(frame.to_numpy()).z)
    found = result.to_frame().set_index("peak_region")
    assert set(found.query("p <= 0.05").index) == {"V1", "V5"} and "4 regions" in str(result)
    close(found.loc["V5", ["low", "high"]], stats.ttest_1samp(frame.V5, 0).confidence_interval())
    close(result.to_xarray().estimate.sel(region="IPS"), frame.IPS.mean())
    groups = effect_test(frame.V1, covariate=pd.Series(["old", "young"] * 8, table.index))
    close(groups.estimate, frame.V1[1::2].mean() - frame.V1[::2].mean())
    assert "'young' less 'old'" in str(groups)
    with pytest.raises(ValueError, match=r"\['sub-0'\] have no value of adjust"):
        effect_test(frame, adjust=table.age[1:])
    omitted = effect_test(frame, adjust=table.age[1:], nan_policy="omit")
    close(omitted.z, effect_test(frame[1:], adjust=table.age).z)
    assert omitted.subjects == list(table.index[1:])
    for test, values in (effect_test, frame.V1), (covariate_test, frame[["V1", "IPS"]]):
        with pytest.warns(UserWarning, match="same labels in different orders"):
            test(values.to_numpy(), covariate=table.score, adjust=table.age[::-1])
    with pytest.warns(UserWarning, match="'subject' of values was tested as a region"):
        effect_test(frame.assign(subject=range(N)))
    with pytest.warns(UserWarning, match="adjust has the value -999"):
        effect_test(frame, adjust=table.age.mask(table.index == "sub-2", -999))


AGE = np.arange(N) ** 1.5


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((1, 5)), {}, "with at least 2"),
        ([np.ones(3), np.ones(4)], {}, r"subject 1 have shape \(4,\)"),
        (np.full((N, 2), np.inf), {}, "values must be finite"),
        (np.full((N, 2), np.nan), {"nan_policy": "raise"}, "free of NaN"),
        (pd.DataFrame({"id": ["a", "b"], "V1": [1, 2]}), {}, r"\['id'\] of values hold text"),
        (pd.DataFrame({"V1": AGE}), {"covariate": "age"}, r"no column \['age'\]"),
        (AGE, {"adjust": AGE[1:]}, "adjust needs one value for each of the 16"),
        (AGE, {"adjust": {"sex": ["F", "f", "m", "m"] * 4}}, r"adjust\['sex'\] spells"),
        (AGE, {"adjust": list("abcdefghijklmnop")}, "too few to adjust"),
        (AGE, {"covariate": AGE, "adjust": 2 * AGE + 1}, "a mix of what is adjusted for"),
    ],
)
def test_errors_name_their_cause(values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        effect_test(values, **options)


def test_a_small_and_noisy_group_is_no_finding(rng):
    """Without larger flips, over a fifth of these studies have a cluster."""
    is_patient, found = np.arange(12) % 4 == 0, []
    for _ in range(80):
        values = effect_errors.smooth(rng, 12, (10, 10, 12)).T * (1 + 3 * is_patient)
        with pytest.warns(UserWarning, match="only 3 of the subjects"):
            found.append(effect_test(values.T, covariate=is_patient, permutations=99).p.min())
    assert np.mean(np.array(found) <= 0.05) < 0.07


@pytest.mark.parametrize("every", [2, 4])
def test_adjusting_for_a_noisy_group_is_no_finding(rng, every):
    """If only the residuals are flipped, about half of these studies have a finding."""
    is_patient, found = np.arange(16) % every == 0, []
    for _ in range(200):
        values = rng.normal(size=(300, 16)) * (1 + 3 * is_patient)
        test = effect_test(values.T, adjust=is_patient, adjacency=False, permutations=99)
        found.append(test.p.min())
    assert 0.01 < np.mean(np.array(found) <= 0.05) < 0.09


def test_adjusting_a_mean_finds_what_a_variable_hides(rng):
    age = np.linspace(-3, 3, 24)[:, None]
    values = rng.normal(size=(24, 50)) + 2 * age + 1.5 * (np.arange(50) == 7)
    assert effect_test(values, adjacency=False).p.min() > 0.05
    assert np.flatnonzero(effect_test(values, adjust=age, adjacency=False).p <= 0.05) == [7]


@pytest.mark.slow
def test_false_effects_are_rare():
    *valid, unadjusted, _ = effect_errors.false_shares(30, sizes=[16]).values()
    assert np.mean(valid) < 0.08 and unadjusted[0] > 0.3
