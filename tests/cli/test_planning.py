"""``fastbms power``, and a covariate in ``fastbms rfx``."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import image as pictures

import fastbms as fb
from fastbms.cli import main

from ..support import close

NAMES, QUICK = ["wsls", "delta", "kalman"], ["--subjects", "12", "--simulations", "400"]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Give a command's JSON, or its error. A frame is saved as its table."""
    monkeypatch.chdir(tmp_path)

    def run(command, frame, *flags, **saving):
        if frame is not None:
            frame.to_csv("table.csv", **{"index": False} | saving)
            flags = "table.csv", *flags
        status, printed = main([command, *flags, "--json"]), capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


@pytest.fixture
def fits(rng):
    """BICs of 60 simulated subjects for each true model."""
    true = np.repeat(range(3), 60)
    bic = rng.normal(300, 30, (180, 1)) + rng.normal(-6 * np.eye(3)[true], 3.5)
    frame = pd.DataFrame(bic.round(2), columns=NAMES)
    frame.insert(0, "true_model", np.array(NAMES)[true])
    return frame


def expected(fits):
    blocks = [fits[fits.true_model == name][NAMES].T.to_numpy() for name in NAMES]
    found = fb.planning.Recovery.from_fits(blocks, values="bic")
    return found.confusion, fb.planning.power(12, found, simulations=400).power


@pytest.mark.slow
def test_power_of_a_count(run, capsys):
    report = run("power", None, "--models", "4", "--subjects", "50", "--seed", "2")
    assert report["power"] == fb.planning.power(50, 4, rng=2).power
    assert "without error" in report["notes"][0]
    flags = ["--models", "3", "--frequencies", "0.7", "0.2", "0.1", "--simulations", "4000"]
    size = fb.planning.sample_size(3, power=0.9, frequencies=[0.7, 0.2, 0.1], simulations=4000)
    assert run("power", None, *flags, "--power", "0.9")["curve"]["power"] == size.power.tolist()
    assert main(["power", *flags, "--power", "0.9", "--plot", "power.png"]) == 0
    assert str(size) in capsys.readouterr().out and pictures.imread("power.png").std() > 0.05


def long(frame):
    numbered = frame.assign(subject=np.tile(range(60), 3))
    return numbered.melt(["true_model", "subject"], var_name="model", value_name="bic")


LAYOUTS = {
    "plain": (lambda frame: frame, {}),
    "a spreadsheet's": (lambda frame: frame, {"sep": ";", "decimal": ",", "encoding": "utf-16"}),
    "with an index": (lambda frame: frame, {"index": True}),
    "named for the criterion": (lambda frame: frame.rename(columns=dict(SUFFIXED)), {}),
    "numbered": (lambda frame: frame.assign(true_model=np.repeat([1, 2, 3], 60)), {}),
    "beside parameters and the winner": (
        lambda frame: frame.assign(alpha=np.linspace(0, 1, 180), best=frame[NAMES].idxmin(axis=1)),
        {},
    ),
    "under another name": (lambda frame: frame.rename(columns={"true_model": "agent"}), {}),
    "long": (long, {}),
    "long, with a counter and another criterion": (
        lambda frame: (
            long(frame)
            .rename(columns={"subject": "sim", "true_model": "simulated"})
            .assign(aic=1.5)
        ),
        {},
    ),
}
SUFFIXED = [(name, f"bic_{name}") for name in NAMES]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_power_of_a_table(run, fits, layout):
    change, saving = LAYOUTS[layout]
    report = run("power", change(fits), "--values", "bic", *QUICK, **saving)
    confusion, power = expected(fits)
    close(np.array(report["confusion"]), confusion)
    assert (report["models"], report["fits"], report["power"]) == (NAMES, [60] * 3, power)


@pytest.mark.filterwarnings("default")
def test_power_s_notes_and_refusals(run, fits):
    failed = run("power", fits, "--simulations", "200", "--method", "vb")
    assert "less often than by chance" in failed and "which --values must say" in failed
    flags, holed = ["--values", "bic", *QUICK], fits.copy()
    holed.loc[3, "delta"] = np.nan
    assert "line 5 has no value for 'delta'; pass --nan-policy omit" in run("power", holed, *flags)
    assert run("power", holed, *flags, "--nan-policy", "omit")["fits"] == [59, 60, 60]
    holed.loc[3, "delta"] = np.inf
    report = run("power", holed, *flags, "--method", "vb")
    assert "1 fits are infinite" in str(report["notes"]) and "--method vb" in report["notes"][-1]
    assert "remove the rows" in run("power", fits, *flags, "--columns", "wsls", "delta")
    assert "--group-column" not in run("power", pd.concat([long(fits)] * 2), *flags)
    assert "--true-column" in run("power", fits[NAMES], *flags)
    assert "need a row for each subject" in run("power", fits, *flags, "--subjects-in", "columns")
    assert "not the fitted ones" in run("power", fits.replace("delta", "rw"), *flags)
    assert "--subjects may be at most 2,000" in run("power", fits, "--subjects", "5000")
    assert "is for a table" in run("power", None, "--models", "2", "--values", "bic")
    for wrong in [], ["a.csv", "--models", "2"], ["--models", "2", *QUICK, "--power", "0.9"]:
        with pytest.raises(SystemExit):
            main(["power", *wrong])


@pytest.fixture
def patients(rng):
    score = rng.normal(20, 6, 24).round(1)
    lme = rng.normal(-150, 15, (24, 1)) + rng.normal(size=(24, 3)) + np.outer(score - 20, [0, 1, 0])
    frame = pd.DataFrame(lme.round(2), columns=NAMES)
    return frame.assign(subject=[f"s{at:02}" for at in range(24)], symptom=score)


def test_a_covariate_from_a_column(run, patients, capsys):
    flags = "--covariate-column", "symptom", "--permutations", "999", "--seed", "4"
    test = fb.group.covariate_test(patients[NAMES], patients.symptom, permutations=999, rng=4)
    tall = patients.melt(["subject", "symptom"], var_name="model", value_name="lme")
    for frame, saving in (patients, {}), (tall, {}), (patients, {"sep": ";", "decimal": ","}):
        report = run("rfx", frame, *flags, **saving)
        assert report["models"] == NAMES and report["covariate"]["p"] == test.p.tolist()
        close(np.array(report["covariate"]["slope"]), test.slope)
    assert test.p[1] < 0.01
    assert main(["rfx", "table.csv", *flags]) == 0 and str(test) in capsys.readouterr().out


def test_a_covariate_with_gaps_labels_or_families(run, patients):
    flags = "--covariate-column", "symptom"
    report = run("rfx", patients.assign(symptom=[np.nan, *patients.symptom[1:]]), *flags)
    assert (report["subjects"], report["covariate"]["subjects"]) == (24, 23)
    assert "leaves out ['s00']" in report["notes"][-1]
    labels = np.where(patients.symptom > 20, "ill", "well")
    family = "--family", "one", "delta", "--family", "two", "wsls", "kalman"
    report = run("rfx", patients.assign(symptom=labels), *flags, *family)["covariate"]
    assert report["levels"] == ["ill", "well"] and report["z"][0] < -3 < 3 < report["z"][1]
    assert "same in all subjects" in run("rfx", patients.assign(symptom=1), *flags)
    assert "symptom" in run("rfx", patients, "--covariate-column", "symtom")
