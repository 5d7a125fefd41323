"""The benchmarks' versions, and the gate's verdict. Nothing here is timed."""

import json
import re
import shutil
import sys

import pytest

from asv_bench import gate

from .support import ROOT, python

VERSIONS = """
import json
from asv_runner.discovery import disc_benchmarks
print(json.dumps({one.name: one.version for one in disc_benchmarks("benchmarks")}))
"""


@pytest.mark.slow
def test_a_version_changes_with_the_inputs_alone(tmp_path):
    folder = shutil.copytree(ROOT / "asv_bench" / "benchmarks", tmp_path / "benchmarks")
    versions = [json.loads(python("-c", VERSIONS, cwd=tmp_path).stdout)]

    def changed_by(name, old, new):
        text = (folder / name).read_text(encoding="utf-8")
        assert old in text
        (folder / name).write_text(text.replace(old, new), encoding="utf-8")
        versions.append(json.loads(python("-B", "-c", VERSIONS, cwd=tmp_path).stdout))
        before, after = versions[-2:]
        return {key.rpartition(".")[0] for key in before if before[key] != after[key]}

    assert not changed_by("_inputs.py", 'between the models."""', 'between them."""  # a comment')
    assert changed_by("_cases.py", "normal(500, v), 10)", "normal(600, v), 10)") >= {
        "ar.select_order"
    }
    assert versions[0]["glm.cv_lme.time_call"] == versions[-1]["glm.cv_lme.time_call"]
    changed = changed_by("_inputs.py", "spread=3.0", "spread=30.0")
    assert {"group.rfx", "gate.rfx_exact", "sweeps.Models", "targets.rfx_3_models"} <= changed
    assert not {"glm.cv_lme", "gate.cv_lme", "sweeps.Smoothing"} & changed


def test_asv_seeks_no_regressions_in_speedups_or_twins():
    config = json.loads((ROOT / "asv_bench" / "asv.conf.json").read_text(encoding="utf-8"))
    names = "track_speedup", "time_call('twin')", "time_call('fast')", "track_worst_error"
    # asv matches from the start of the name.
    left_out = re.compile("|".join(config["regressions_first_commits"])).match
    assert [name for name in names if not left_out(f"glm.mle.{name}@main")] == list(names[2:])


def verdict(monkeypatch, capsys, ratios, *options):
    """Run the gate on made-up ratios, which each pair of processes takes in turn."""
    ratios = {name: iter(values) for name, values in ratios.items()}

    def made_up(folders, names):
        return {name: (1.0, 1.0, next(ratios[name])) for name in names if name in ratios}

    monkeypatch.setattr(gate, "time_in_turns", made_up)
    monkeypatch.setattr(gate, "unpacked", lambda commit: ROOT)
    monkeypatch.setattr(sys, "argv", ["gate", "old", *options])
    return gate.main(), capsys.readouterr().out


def test_the_gate_looks_again_before_it_fails(monkeypatch, capsys):
    unlucky = {"cv_lme": [1.3, 1.2, 1.0, 1.0, 1.0], "rfx_exact": [0.5] * 3}
    status, table = verdict(monkeypatch, capsys, unlucky)
    assert status == 0 and "slower" not in table and "| compare | | | | not in both" in table
    status, table = verdict(monkeypatch, capsys, {"cv_lme": [1.0] + [1.3] * 6})
    assert status == 1 and "| 1.30 | **slower** |" in table


@pytest.mark.parametrize("options", [["--only", "nothing"], ["--only", "("], ["--factor", "1"], []])
def test_the_gate_never_passes_without_a_measurement(monkeypatch, capsys, options):
    with pytest.raises(SystemExit, match="125"):
        verdict(monkeypatch, capsys, {}, *options)


@pytest.mark.slow
def test_the_gate_s_processes_take_turns(monkeypatch):
    monkeypatch.setenv("FASTBMS_BENCH_QUICK", "1")
    found = gate.time_in_turns([ROOT, ROOT], ["cv_lme", "rfx_exact"])
    assert list(found) == ["cv_lme", "rfx_exact"] and min(found["cv_lme"]) > 0
