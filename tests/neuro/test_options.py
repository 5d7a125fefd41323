"""Each option is declared once, and each front end spells it in its own way."""

import ast
import inspect
import json
import pickle
import re
from argparse import SUPPRESS
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import fastbms as fb
from fastbms._options import Option, about, advice, as_flag, as_keyword, message_of, spelled
from fastbms.cli import main
from fastbms.cli._arguments import build_parser
from fastbms.neuro._demo import write_study
from fastbms.neuro._settings import GroupSettings, SubjectSettings
from fastbms.neuro._studyfile.keys import as_key

from ..support import ROOT

COMMANDS = build_parser()._subparsers._group_actions[0].choices
FLAGS = {name: set(parser._option_string_actions) for name, parser in COMMANDS.items()}
# An SPM.mat says these itself.
REFUSED_WITH_SPM = {"nuisance_columns", "high_pass", "tr", "decimal", "drop_flagged"}


def texts(pattern):
    """The string constants of the source, but for docstrings."""
    for path in ROOT.glob(pattern):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield path, node.value


@pytest.mark.parametrize(
    ("message", "keyword", "flag", "key"),
    [
        (
            advice("pass {scale_runs=True}"),
            "pass scale_runs=True",
            "pass --scale-runs",
            "set the study's key scale_runs = true",
        ),
        (
            advice("see {nan_policy=omit}"),
            'see nan_policy="omit"',
            "see --nan-policy omit",
            'see the study\'s key nan_policy = "omit"',
        ),
        (
            advice("{drop_first}", drop_first=3),
            "drop_first=3",
            "--drop-first 3",
            "the study's key drop_first = 3",
        ),
        (advice("with {tr}"), "with tr=", "with --tr", "with the study's key tr"),
        (
            "a" + advice(", {per_run_columns}", per_run_columns=["b*"]),
            "a, per_run_columns=['b*']",
            "a, --per-run-columns 'b*'",
            "a",
        ),
        (advice("{header=yes}, ") + "a", "a", "--header yes, a", "a"),
    ],
)
def test_spellings(message, keyword, flag, key):
    for text in message, pickle.loads(pickle.dumps(message)):
        assert [text, spelled(text, as_flag), spelled(text, as_key)] == [keyword, flag, key]


def test_users_text_stays_text():
    name = "pass --tr {tr} tr="
    with pytest.raises(ValueError) as caught, about(name):
        raise ValueError(name + advice("; {log_bf}", log_bf=name))
    assert type(caught.value) is ValueError
    assert spelled(message_of(caught.value), as_flag) == f"{name}: {name}; --log-bf {name!r}"
    assert spelled(message_of(caught.value), as_key).startswith(f"{name}: {name}; the study's")


@pytest.mark.slow
def test_only_the_command_line_spells_flags():
    spelling = [path.name for path, text in texts("fastbms/**/*.py") if re.search(r"--\w", text)]
    assert set(spelling) <= {path.name for path in ROOT.glob("fastbms/cli/*.py")} and spelling


@pytest.mark.slow
def test_each_option_in_a_message_exists():
    functions = fb.neuro.cv_lme_maps, fb.neuro.spm_maps, fb.neuro.group_maps, fb.group.rfx
    functions += fb.planning.sample_size, fb.planning.power, fb.neuro.run_study
    keywords = {name for function in functions for name in inspect.signature(function).parameters}
    found = {
        name
        for _, text in texts("fastbms/**/*.py")
        for name in re.findall(r"\{([a-z_]+)(?:=[^}]*)?\}", text)
    }
    assert len(found) > 25
    assert as_key(Option("cut_scans")) and "cut_scans" in found  # which only a study has
    for option in map(Option, found - {"cut_scans"}):
        assert (as_flag(option) is None) == (option.name == "samples")
        assert as_flag(option) in {None}.union(*FLAGS.values())
        assert (as_keyword(option) is not None) == (option.name in keywords), option.name


@pytest.mark.parametrize(
    ("declared", "function", "command"),
    [
        (SubjectSettings, fb.neuro.cv_lme_maps, "cvlme"),
        (GroupSettings, fb.neuro.group_maps, "group"),
    ],
)
def test_each_setting_has_its_keyword_flag_and_documentation(declared, function, command):
    manual = "".join(
        (ROOT / "docs" / f"{page}.md").read_text("utf-8")
        for page in ("subject", "maps", "inputs", "outputs")
    )
    parser, study = COMMANDS[command], (ROOT / "docs/study.md").read_text("utf-8")
    missing = []
    for name, field in declared.by_keyword().items():
        functions = [] if name == "like_macs" else [function]
        if declared is SubjectSettings and name not in REFUSED_WITH_SPM:
            functions.append(fb.neuro.spm_maps)
        for public in functions:
            keyword = inspect.signature(public).parameters.get(name)
            if keyword is None or keyword.default != field.default:
                missing.append(f"{name}={field.default!r} in {public.__name__}")
            if name not in public.__doc__:
                missing.append(f"{name} in {public.__name__}'s docstring")
        flag = {"families": "--family", "contrasts": "--contrast"}.get(name, as_flag(Option(name)))
        # A flag without a default leaves that to the function.
        has_default = name == "method" or parser.get_default(name) in (field.default, SUPPRESS)
        if flag not in FLAGS[command] or not has_default:
            missing.append(f"{flag}, with that default, in cli/_arguments.py")
        if flag not in manual:
            missing.append(f"{flag} in docs/subject.md or docs/maps.md")
        if name in declared.study_keys() and name not in study:
            missing.append(f"{name} in docs/study.md")
    assert not missing, "\n".join(missing)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Three subjects. The first one's second run is louder, and its masks are graded."""
    monkeypatch.chdir(tmp_path)
    path = write_study(tmp_path, nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4)), 3, 2, 60, 0)
    lines = [line for line in path.read_text().split("\n") if not line.startswith("atlas")]
    path.write_text("\n".join(["scale_runs = false", *lines]))
    (run,) = tmp_path.rglob("sub-01*run-2*bold.nii.gz")
    image = nib.load(run)
    nib.Nifti1Image(3 * np.asarray(image.dataobj), image.affine, image.header).to_filename(run)
    return path


@pytest.mark.slow
def test_notes_are_spelled_by_the_front_end_and_recorded_alike(study, caplog):
    runs = sorted(study.parent.rglob("sub-01*bold.nii.gz"))
    pd.DataFrame({"x": np.arange(60) % 2}).to_csv("x.csv", index=False)
    fb.neuro.cv_lme_maps(runs, {"m": ["x.csv"] * 2}, "python")
    main(["cvlme", "--bold", *map(str, runs), "--model", "m", "x.csv", "x.csv", "--out", "shell"])
    main(["study", str(study)])
    assert [
        found[1] for text in caplog.messages if (found := re.search("; (.*) to bring", text))
    ] == [
        "pass scale_runs=True",
        "pass --scale-runs",
        "set the study's key scale_runs = true",
    ]
    for folder in "python", "shell", "results/sub-01":
        notes = json.loads((study.parent / folder / "cvlme.json").read_text())["notes"]
        assert any("pass --scale-runs" in note for note in notes)


@pytest.mark.slow
def test_a_study_leaves_overwrite_to_its_caller(study, capsys):
    report = fb.neuro.run_study(study).report.read_bytes()
    study.write_text("drop_first = 2\n" + study.read_text())
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        outcome = fb.neuro.run_study(study, executor=pool)
    assert outcome.report is None and (study.parent / "results/report.html").read_bytes() == report
    assert re.fullmatch("FileExistsError: .*pass overwrite=True to .*", outcome.failed["sub-01"])
    assert main(["study", str(study), "--quiet"]) == 1
    assert "pass --overwrite to replace" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_s_failures_name_its_keys(study, capsys):
    for path in study.parent.rglob("sub-02*confounds*.tsv"):
        pd.read_csv(path, sep="\t")[3:].to_csv(path, sep="\t", index=False)
    remedy = "if it starts after dummy scans, set the study's key drop_first = 3"
    assert remedy in fb.neuro.run_study(study).failed["sub-02"]
    assert main(["study", str(study), "--quiet"]) == 1 and remedy in capsys.readouterr().err


def test_a_frame_is_given_no_advice_on_files():
    frame = pd.DataFrame(
        {"subject": [1, 1, 2, 2] * 2, "model": [*"abab"] * 2, "lme": -np.arange(8.0)}
    )
    with pytest.raises(ValueError, match=r"expected one, so sum its sessions$"):
        fb.group.rfx(frame)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("drop_first", -1, "must be at least 0; got -1"),
        ("high_pass", -2.0, "must be positive; got -2.0"),
        ("searchlight", np.inf, "must be finite (no NaN or infinity); got inf"),
    ],
)
def test_a_bad_value_is_named_as_it_was_given(study, capsys, name, value, cause):
    runs, flag = sorted(study.parent.rglob("sub-01*bold.nii.gz")), as_flag(Option(name))
    with pytest.raises(ValueError) as caught:
        fb.neuro.cv_lme_maps(runs, {"m": ["x.csv"] * 2}, "out", **{name: value})
    assert str(caught.value) == f"{name} {cause}"
    inputs = ["--bold", *map(str, runs), "--model", "m", "x.csv", "x.csv", "--out", "out"]
    assert main(["cvlme", *inputs, f"{flag}={value}"]) == 1
    assert capsys.readouterr().err == f"fastbms: error: {flag} {cause}\n"
    study.write_text(f"{name} = {value}\n" + study.read_text())
    assert main(["study", str(study)]) == 1
    assert capsys.readouterr().err == f"fastbms: error: {study}: {name} {cause}\n"


@pytest.mark.filterwarnings("default:variational Bayes is biased")
def test_selection_gives_its_advice_as_flags(tmp_path, capsys):
    table = tmp_path / "lme.csv"
    lme = np.random.default_rng(0).normal(size=(8, 3)) - 100
    pd.DataFrame(lme, columns=[*"abc"]).to_csv(table, index=False)
    assert main(["rfx", str(table), "--method", "ep", "--alpha0", "0.1"]) == 1
    assert "Use --method exact or --method gibbs, or a larger" in capsys.readouterr().err
    families = ["--family", "one", "a", "--family", "two", "b", "c", "--within", "dirichlet"]
    assert main(["rfx", str(table), *families]) == 0
    assert "; use --method auto, or --within equal for families" in capsys.readouterr().err
    assert main(["rfx", str(table), "--method", "gibbs", "--seed=-1"]) == 1
    assert "--seed must be at least 0" in capsys.readouterr().err


def test_an_image_without_a_file_is_named_once(study):
    runs = sorted(study.parent.rglob("sub-01*bold.nii.gz"))
    empty = nib.Nifti1Image(np.zeros((3, 3, 3)), np.eye(4))
    models = {"m": [np.arange(60.0) % 2] * 2}
    for role, cause in ("mask", "is empty"), ("atlas", "has no region"):
        with pytest.raises(ValueError, match=f"^the {role} {cause}"):
            fb.neuro.cv_lme_maps(runs, models, "out", **{role: empty})
    with pytest.raises(TypeError, match="no setting 'mask'; give it to each Subject"):
        fb.neuro.run_cohort({}, "out", mask=empty)
