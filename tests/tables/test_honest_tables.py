"""Tables that hold nothing but evidence are read whole, whatever their labels. Simulated."""

import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.special import digamma, softmax

import fastbms as fb
from fastbms._tables.grid import FACTORS

from ..support import close
from .simulated_tables import verdicts
from .test_evidence_tables import MODELS, below, fits, is_right, rfx, saved, workbook  # noqa: F401


@pytest.mark.slow
def test_both_errors_on_simulated_tables(tmp_path):
    frames, files = verdicts(range(400), tmp_path / "table")
    assert frames == {"right": 400} and files["right"] + files["refused"] == 400
    assert files["refused"] <= 2
    frames, files = verdicts(range(240), tmp_path / "table", with_flaws=True)
    assert min(frames["right"], files["right"]) > 200 and max(frames["wrong"], files["wrong"]) < 10


def named(*names):
    return lambda frame: frame.set_axis(names, axis=1)


HONEST = {
    "mice": lambda f: f.set_axis([f"M{at:02}" for at in range(len(f))]),
    "a second visit": lambda f: f.set_axis([*(f"S{at}" for at in range(len(f) - 1)), "S3b2"]),
    "a guesser": lambda f: pd.concat([f, f.min().to_frame("pilot").T]),
    "named like evidence": named("evidence_acc", "urgency_acc", "evidence_leak"),
    "named like likelihoods": named("LL", "LL_bias", "bias"),
    "named like summaries": named("mean", "total", "best"),
    "a controller": lambda f: (-f).round().set_axis(["rw", "PID", "wsls"], axis=1),
    "a full model": lambda f: f.assign(full=f.max(axis=1)),
    "a clear winner": lambda f: f.assign(delta=np.linspace(-90, -250, len(f)).round(2) + 0.01),
}


@pytest.mark.parametrize("case", HONEST)
def test_honest_tables_are_read_whole(rfx, case):  # noqa: F811
    frame = HONEST[case](fits(2))
    close(fb.group.ffx(frame).log_evidence, frame.sum().to_numpy())
    is_right(rfx(frame.to_csv()), frame)


@pytest.mark.filterwarnings("error")
def test_resampled_and_joined_frames_need_no_word():
    frame, numbered = fits(0), fits(0).reset_index(drop=True)
    for given in (
        frame.sample(20, replace=True, random_state=0),
        pd.concat([numbered, numbered - 1]),
    ):
        close(fb.group.rfx(given).alpha, fb.group.rfx(given.to_numpy()).alpha, 0)


def test_a_row_labelled_like_the_subjects_is_one(rfx):  # noqa: F811
    frame = below(fits(0), **{"sub-11": fits(0).mean()})
    with pytest.warns(UserWarning, match="'sub-11' equals the mean .*taken as it is"):
        assert len(fb.group.rfx(frame).subjects) == 11
    assert "--all-rows" in rfx(frame.to_csv())


@pytest.mark.parametrize("kind", ["waic", "looic", "dic", "aicc", "bic", "elpd"])
def test_further_criteria(rfx, kind):  # noqa: F811
    lme = fits(0)
    frame = (lme if kind == "elpd" else -2 * lme).add_suffix(f"_{kind}")
    close(fb.group.rfx(frame, values=kind).alpha, fb.group.rfx(lme).alpha)
    for module in fb.group, fb.reference.group:
        close(module.ffx(frame, values=kind).log_evidence, lme.sum().to_numpy())
    is_right(rfx(frame.to_csv()), lme)
    for call in [] if kind == "elpd" else [fb.group.rfx, fb.group.ffx]:
        with pytest.warns(UserWarning, match=f"pass values='{kind}'"):
            call(frame)


def test_a_continuous_score_is_no_group(rng, recwarn):
    lme = rng.normal(size=(40, 2))
    for groups in np.arange(40) % 2, np.arange(40) % 5:
        fb.group.between_groups(lme, groups)
    assert not recwarn.list
    for score in rng.normal(size=40).round(2), np.arange(40) % 10, np.arange(40).astype(str):
        with pytest.warns(UserWarning, match="continuous score"):
            fb.group.between_groups(lme, score)


def struct_array(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), [(name, object) for name in fields])


def struct_array_73(file, columns):
    with h5py.File(file, "w", userblock_size=512) as store:
        parts = [store.create_dataset(f"#refs#/{at}", data=[v]) for at, v in enumerate(columns)]
        store["results/bic"] = np.array([[part.ref] for part in parts], h5py.ref_dtype)
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def test_struct_arrays_and_several_variables(rfx):  # noqa: F811
    frame = fits(0)
    values, rates = frame.to_numpy(), [np.ones((10, count)) for count in (1, 2, 3)]
    by_model = struct_array(bic=values.T, name=MODELS, rates=rates)
    cells, both = np.empty(3, object), np.empty(values.shape, [("bic", object)])
    cells[:], both["bic"] = [{"bic": column} for column in values.T], values
    for results in by_model, struct_array(bic=values), cells, both:
        is_right(report := rfx(saved(savemat, {"results": results})), frame)
        assert "'results.bic' was read" in report["notes"][0]
    assert rfx(saved(savemat, {"results": by_model}))["models"] == MODELS
    is_right(rfx(saved(struct_array_73, values.T)), frame)
    several = saved(savemat, {"results": by_model, "bms": {"g": values / 9}})
    assert "['results.bic', 'bms.g']; keep one, or pick one with --variable" in rfx(several)
    is_right(rfx(several, "--variable", "results.bic"), frame)


@pytest.mark.parametrize("rows", [b'<row r="3000000"/>', b"<row ></row>" * 3_000_000], ids="ab")
def test_a_workbook_past_the_limit(rfx, rows):  # noqa: F811
    source, file = zipfile.ZipFile(io.BytesIO(saved(workbook, fits=fits(0)))), io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as book:
        for name in source.namelist():
            book.writestr(name, source.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    assert "limit for workbooks, 1,048,576" in rfx(file.getvalue())


def test_quotation_marks_in_labels_swallow_no_row(rfx):  # noqa: F811
    text = fits(0).to_csv().replace("sub-02", '"sub-02').replace("sub-05", 'sub-05"')
    is_right(rfx(text), fits(0))


@pytest.mark.parametrize(("spread", "least", "most"), [(3, 0.0005, 0.002), (0.1, 0.02, 0.03)])
def test_how_spms_stopping_rule_moves_alpha(rng, spread, least, most):
    """The figures of docs/migration.md."""
    lme = rng.normal(0, spread, (50, 3, 100))
    stopped, active = np.ones((3, 100)), np.ones(100, bool)
    while active.any():
        step = (1 + softmax(lme + digamma(stopped), axis=1).sum(axis=0) - stopped) * active
        stopped, active = stopped + step, np.linalg.norm(step, axis=0) > 1e-3
    ours = fb.group.rfx(lme)
    assert least < np.abs(ours.alpha - stopped).max() < most
    assert np.abs(ours.exceedance - fb.dirichlet.exceedance(stopped)).max() < 0.003


def test_evidence_that_is_no_whole_matrix_does_not_yield_to_parameters(rfx):  # noqa: F811
    values, rates = fits(0).to_numpy(), {"rates": np.ones((10, 2))}
    failed = {"results": struct_array(bic=[[], *values[1:]])}
    is_right(rfx(saved(savemat, failed), "--nan-policy", "omit"), fits(0)[1:])
    short = saved(savemat, {"results": struct_array(bic=[values[1:, 0], values[:, 1]])} | rates)
    assert "pick one" in rfx(short) and "differ in length" in rfx(
        short, "--variable", "results.bic"
    )
    apart = saved(savemat, {"bic_a": values[:, 0], "bic_b": values[:, 1]} | rates)
    assert "pick one" in rfx(apart) and "one vector of several" in rfx(apart, "--variable", "bic_a")


@pytest.mark.parametrize("kind", FACTORS)
def test_the_command_takes_each_kind_of_value(rfx, kind):  # noqa: F811
    is_right(rfx((fits(0) / FACTORS[kind]).to_csv(), "--values", kind), fits(0))
