"""A study's key ``over``: its families are those of the functions for arrays."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor

import fastbms as fb
from fastbms.neuro._studyfile.grids import grid_of

from ..support import Page, close
from .region_study import REGIONS, SCANS, table, write_regions
from .small_study import response

PLAIN = "scale_runs = false\nhigh_pass = false\n"
MIXES = [0, 0.5, 1, 2, 10]
MODELS = """
[regressors]
cue = { delay = { over = [-2, 2, -1, 0, 1] } }
value = { modulator = { over = "value_mix-*" } }
[models]
cue = { regressors = ["cue"] }
value = { regressors = ["cue", "value"] }
"""


def with_values(run):
    """The striatum follows the mix 1, and the insula responds 3 s late."""
    events, times = run.events, 2.0 * np.arange(SCANS)
    for mix in MIXES[::-1]:
        events[f"value_mix-{mix}"] = events.gain + mix * events.loss
    run.series["striatum"] += 3 * response(events, times, events["value_mix-1"]) - run.gain
    run.series["insula"] += 4 * (response(events, times - 3) - response(events, times))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = write_regions(tmp_path_factory.mktemp("grids"), with_values, PLAIN, MODELS, 10)
    assert not fb.neuro.run_study(path).failed
    return path


def test_a_subject_s_maps_are_those_of_cv_family(study):
    def runs(folder, ending):
        paths = sorted(study.parent.glob(f"{folder}/sub-1/func/*{ending}.tsv"))
        return [pd.read_csv(path, sep="\t") for path in paths]

    def convolved(run, delay, sizes):
        events = np.array(np.broadcast_arrays(run.onset + delay, run.duration, sizes))
        return compute_regressor(events, "spm", 2.0 * np.arange(SCANS))[0][:, 0]

    events = runs("raw", "events")
    grid = pd.DataFrame([(d, m) for d in range(-2, 3) for m in MIXES], columns=["cue_delay", "mix"])
    members = []
    for delay, mix in grid.to_numpy():
        values = [run[f"value_mix-{mix:g}"] for run in events]
        cue = [convolved(run, delay, 1) for run in events]
        pairs = zip(events, values, strict=True)
        value = [convolved(run, 0, sizes - np.mean(values)) for run, sizes in pairs]
        members.append(np.column_stack([np.concatenate(cue), np.concatenate(value)]))
    found = table(study, "sub-1/by_region.tsv")
    expected = fb.glm.cv_family(
        pd.concat(runs("xcp", "timeseries")),
        fb.Family(members, values=grid),
        nuisance=np.ones(2 * SCANS),
        cov=fb.ARMA11(found.arma_rho, found.arma_phi),
    )
    for name, values in expected.to_frame().items():
        close(found["value_" + name.replace("lme", "cvlme")], values + (name == "best"), 1e-5)
    record = json.loads((study.parent / "out/sub-1/cvlme.json").read_text())
    assert record["results"]["grids"]["value"]["values"] == grid.to_dict("list")


def test_the_group_finds_the_parameters_where_they_are_told(study):
    found = table(study, "group/findings.tsv").set_index("peak_region").model
    assert found["striatum"] == "value" and found["V1"] == "cue"  # which is nested in it
    rows = table(study, "group/parameters.tsv").set_index(["parameter", "peak_region"])
    assert {*rows.index} == {("mix", "striatum"), *(("cue_delay", name) for name in REGIONS[:3])}
    close(rows.estimate[[("mix", "striatum"), ("cue_delay", "V1")]], [1, 0], 0.1)
    assert rows.edge.dropna().to_dict() == {("cue_delay", "insula"): "highest"}
    means = [table(study, f"sub-{at}/by_region.tsv").value_mix_mean for at in range(1, 11)]
    close(table(study, "group/by_region.tsv").value_mix_mean, np.mean(means, axis=0))
    text = Page(study.parent / "out/report.html").text
    assert (
        "at its highest value 2, in 1 of 3 regions" in text and "The mean “mix” of “value”" in text
    )
    assert (study.parent / "out/group/value_mix.png").exists()


def test_a_changed_grid_is_an_edit_and_an_unchanged_one_is_not(study):
    assert len(fb.neuro.run_study(study, participants=["1"]).skipped) == 1
    edited = study.with_name("edited.toml")
    edited.write_text(study.read_text().replace("1] }", '1], name = "lag" }'))
    failed = fb.neuro.run_study(edited, participants=["1"]).failed
    assert "other grids" in failed["sub-1"]
    with pytest.raises(ValueError, match="leaves out each comparison that has a model with over"):
        fb.neuro.recover_study(study)


@pytest.mark.slow
def test_conditions_and_columns_without_values(tmp_path):
    models = MODELS.replace('{ over = "value_mix-*" }', '{ over = ["gain", "loss"] }')
    path = write_regions(tmp_path, None, 'conditions = ["a", "b"]', models, 8, ("a", "b"))
    assert not fb.neuro.run_study(path).failed
    rows = table(path, "group/parameters.tsv")
    assert {*rows.condition} == {"a", "b"} and {*rows.parameter} == {"cue_delay"}
    best = table(path, "sub-1_ses-a/by_region.tsv").value_best[1]
    assert best % 2 == 1  # the first of the two columns, which have no values


@pytest.mark.parametrize(
    ("names", "values"),
    [
        (["pe_alpha-0.1", "pe_alpha-0.05"], {"alpha": (0.05, 0.1)}),
        (["pe2_a0p5", "pe2_a1"], {"a": (0.5, 1)}),
        (["lag_1", "lag_-1", "lag_0"], {"lag": (-1, 0, 1)}),
        (["lag-1", "lag--1"], {"lag": (-1, 1)}),
        (["k4", "k-4", "k0"], {"k": (-4, 0, 4)}),
        (["a-0,5", "a-1"], {"a": (0.5, 1)}),
        (["k-1e-3", "k-10"], {"k": (0.001, 10)}),
        (["q_a-1_b-2", "q_a-2_b-1"], {"a": (1, 2), "b": (2, 1)}),
        (["0.1", "0.2"], {"x_modulator": (0.1, 0.2)}),
        (["pe_rw", "pe_ph2"], {}),
    ],
)
def test_values_are_read_from_the_columns_names(names, values):
    assert grid_of({"over": "*"}, "modulator", "x").resolved(names).values == values


def described(folder, regressors, change=with_values, keys=""):
    models = '[models]\na = { regressors = ["a"] }\nb = { regressors = ["a", "b"] }'
    path = write_regions(folder, change, keys, f"[regressors]\n{regressors}\n{models}")
    return fb.neuro.describe_study(path)


@pytest.mark.parametrize(
    ("b", "words"),
    [
        ('like = "a", modulator = "gain"', "3 members, over a_delay"),
        ("delay = { over = [0, 1, 2] }, modulator = 'gain'", "9 members, over a_delay and b_delay"),
        (
            "duration = { over = [0, 1, 2], name = 'a_delay' }, modulator = 'gain'",
            "3 members, over a_delay",
        ),
        ("modulator = { over = 'value_*' }", "15 members, over a_delay and mix"),
        ("modulator = { over = ['gain', 'loss'] }", "6 members, over a_delay"),
    ],
)
def test_grids_of_one_parameter_move_together(tmp_path, b, words):
    text = described(tmp_path, f"a = {{ delay = {{ over = [0, 1, 2] }} }}\nb = {{ {b} }}")
    (line,) = (line for line in text.splitlines() if line.startswith("model b:"))
    assert (
        re.sub(r" \(\S+ to \S+\)", "", line).endswith(words)
        and "0 of 1 subjects have problems" in text
    )


@pytest.mark.parametrize(
    ("b", "message"),
    [
        ("delay = { over = [1] }", "from 2 to 1,024 values; got 1"),
        (f"delay = {{ over = {list(range(1025))} }}", "got 1,025"),
        (f"delay = {{ over = {list(range(400))} }}", "cross into 1,200 members"),
        ("delay = { over = [1, 1.0] }", "repeats a value"),
        ("delay = { over = [1, nan] }", "finite number"),
        ("delay = { over = [1, 'gain'] }", "either seconds or columns"),
        ("delay = { ovr = [1, 2] }", "the nearest is 'over'"),
        ("delay = [0, 1]", "write as in delay = { over"),
        ("modulator = 'value_*'", "for a grid of columns, write { over"),
        ("modulator = { over = 'value_mox-*' }", "the nearest is 'value_mix-0'"),
        ("delay = { over = '0:2' }", "list seconds as numbers"),
        ("delay = {}", "needs over"),
        ("duration = { over = [1, -1] }", "is negative"),
        ("modulator = { over = [1, 2] }", "must list columns"),
        ("modulator = { over = 'value_max-*' }", "no events have a column 'value_max-"),
        ("delay = { over = [0, 1], name = 'a_delay' }", "share the parameter 'a_delay'"),
    ],
)
def test_bad_grids_are_refused(tmp_path, b, message):
    with pytest.raises(ValueError, match=message):
        described(tmp_path, f"a = {{ delay = {{ over = [0, 1, 2] }} }}\nb = {{ {b} }}")


def test_odd_columns_of_a_grid_are_noted(tmp_path):
    def odd(run):
        with_values(run)
        run.events["value_mix-2"], run.events["value_mix-fit"] = np.nan, run.events.gain

    text = described(tmp_path, "a = {}\nb = { modulator = { over = 'value_*' } }", odd)
    assert "the members ['value_mix-2'] of model 'b' lack a regressor" in text
    assert "the columns ['value_mix-fit', " in text and "no parameter to estimate" in text


def test_what_a_grid_does_not_go_with(tmp_path):
    def lacking(run):
        with_values(run)
        if run.number == 2:
            del run.events["value_mix-2"]

    text = described(tmp_path, "a = {}\nb = { modulator = { over = 'value_*' } }", lacking)
    assert "run-2 lack the columns ['value_mix-2']" in text
    path = tmp_path / "study.toml"
    original = path.read_text()
    for keys, message in (
        ("", "new in edition 2"),
        ("edition = 2\nsearchlight = 4", "not for patterns"),
    ):
        path.write_text(original.replace("edition = 2", keys))
        with pytest.raises(ValueError, match=message):
            fb.neuro.describe_study(path)
