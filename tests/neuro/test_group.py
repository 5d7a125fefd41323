import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib import image as pictures

import fastbms as fb
from fastbms.cli import main

from ..support import close

MODELS = ["null", "_$x^$", "=sum"]
FIELDS = [
    "alpha",
    "expected_frequency",
    "likeliest_frequency",
    "exceedance",
    "protected_exceedance",
]


def paths(model):
    return [f"sub-{subject}/{model}.nii" for subject in range(5)]


@pytest.fixture
def lme(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = rng.normal(-500, 3, (5, 3, 6, 5, 4))
    values[:, :, 0], values[2, 1, 3, 3, 3] = np.nan, np.nan
    for model in range(3):
        for subject, path in enumerate(paths(model)):
            Path(path).parent.mkdir(exist_ok=True)
            evidence = values[subject, model]
            nib.Nifti1Image(
                evidence if subject else np.nan_to_num(evidence), np.diag([2, 2, 2, 1])
            ).to_filename(path)
    return values


def command(*extra, second=None):
    lists = [paths(0), second or paths(1), paths(2)]
    models = [
        word for name, maps in zip(MODELS, lists, strict=True) for word in ("--model", name, *maps)
    ]
    return ["group", *models, "--out", "out", "--quiet", *extra]


def read(name):
    return nib.load(f"out/{name}.nii.gz").get_fdata()


def first_colour():
    colours = (255 * pictures.imread("out/overview.png")[..., :3]).round().reshape(-1, 3)
    return (colours == (0x00, 0x72, 0xB2)).all(axis=1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["propagate", "omit"])
def test_maps_equal_the_array_function(lme, policy):
    assert main(command("--nan-policy", policy)) == 0
    expected = fb.group.rfx(lme, nan_policy=policy)
    for field in FIELDS:
        close([read(f"{name}_{field}") for name in MODELS], getattr(expected, field), 0)
    close(read("omnibus_risk"), expected.omnibus_risk, 0)
    winner = np.where(expected.converged, expected.exceedance.argmax(axis=0) + 1, 0)
    close(read("selected_model"), winner, 0)
    table = pd.read_csv("out/selected_model.tsv", sep="\t", keep_default_na=False)
    assert table.name.tolist() == ["null", "_$x^$", "'=sum"]
    assert table.voxels.tolist() == np.bincount(winner.ravel())[1:].tolist()
    assert any(
        "1 voxels lack" in note for note in json.loads(Path("out/group.json").read_text())["notes"]
    )
    assert main(command("--threshold", "0", "--overwrite")) == 0
    assert first_colour() > 0.02
    assert main(command("--overwrite")) == 0
    assert first_colour() < 0.001  # noise does not pass the threshold
    assert main(command()) == 1


def test_families(lme):
    assert main(command("--family", "z", "null", "--family", "a", *MODELS[1:])) == 0
    close(
        [read("z_exceedance"), read("a_exceedance")],
        fb.group.rfx(lme, families=[0, 1, 1]).exceedance,
        0,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            command(second=paths(1)[::-1]),
            "paired wrongly: sub-0/0.nii (sub-0) stands against sub-4/1.nii",
        ),
        (command(second=paths(1)[1:]), "one map for each subject"),
        (command(second=paths(0)), "given twice"),
        (command("--family", "f", "null"), "have none"),
        (command("--family", "f", "nul"), "not among the models"),
        (
            command("--family", "f", "null", "--family", "f_protected", *MODELS[1:]),
            "share an output file",
        ),
    ],
)
def test_refusals(lme, capsys, arguments, message):
    assert main(arguments) == 1
    assert message in capsys.readouterr().err and not Path("out").exists()
