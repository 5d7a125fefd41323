"""A study's files that disagree, or are saved oddly. All are simulated."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import fastbms as fb

from ..support import close
from .small_study import MODELS, design, evidence, failure, record, save_image, write_study

NUISANCE = 'nuisance = ["trans_?", "a_comp_cor_0[0-1]", "t_comp_cor_02"]'


def second_run(**changes):
    """Each change is a value, or a function of the run."""

    def change(run):
        run.confounds = run.confounds.eval("a_comp_cor_00 = rot_x ** 2")
        run.confounds = run.confounds.eval("a_comp_cor_01 = rot_x ** 3\nt_comp_cor_02 = rot_x")
        for name, value in changes.items() if run.number == 2 else ():
            setattr(run, name, value(run) if callable(value) else value)

    return change


def events(**columns):
    return second_run(written=lambda run: run.events.assign(**columns))


def in_space(space):
    return lambda run: setattr(run, "space", space.format(run.subject))


def one_type(label):
    return events(trial_type=lambda table: [label, *table.trial_type[1:]])


def without(*columns):
    return second_run(confounds=lambda run: run.confounds.drop(columns=list(columns)))


REFUSED = {
    "trimmed": (second_run(kept=slice(2, None)), "78 scans, but there are 80 in the raw run"),
    "censored": (second_run(kept=np.r_[:30, 33:80]), "If scans were censored"),
    "confounds cut too": (
        second_run(kept=slice(2, None), confounds=lambda run: run.confounds[2:]),
        "80 in the raw run and 78 in its confounds",
    ),
    "short confounds": (second_run(confounds=lambda run: run.confounds[:70]), "70 in its conf"),
    "long confounds": (
        second_run(confounds=lambda run: pd.concat([run.confounds, run.confounds[:1]])),
        "81 in its confounds; mend the longer file",
    ),
    "short timing": (second_run(raw_sidecar={"VolumeTiming": [0, 2, 5]}), "3 in VolumeTiming"),
    "falling times": (second_run(raw_sidecar={"VolumeTiming": [2, 0]}), "rising numbers"),
    "times in ms": (second_run(raw_sidecar={"VolumeTiming": [0, 2000]}), "in seconds?"),
    "late start": (second_run(sidecar={"StartTime": 60}), "StartTime as 60 s"),
    "early start": (second_run(sidecar={"StartTime": -4}), "StartTime as -4 s"),
    "NaN start": (second_run(sidecar={"StartTime": np.nan}), "StartTime must be a number"),
    "infinite TR": (second_run(sidecar={"RepetitionTime": np.inf}), "RepetitionTime must be"),
    "durations in ms": (events(duration=1000), "in seconds?"),
    "onsets in ms": (events(onset=lambda table: 1000 * table.onset), "in seconds"),
    "aborted": (
        second_run(times=lambda run: run.times[:25], confounds=lambda run: run.confounds[:25]),
        "stopped early",
    ),
    "no motion": (without("trans_x"), "no column for the nuisance 'trans_?'"),
    "no events": (second_run(written="onset\tduration\n"), "lists no events"),
    "a pointer": (second_run(written="/annex/objects/MD5E-s1--0.tsv\n"), "datalad get"),
}
NOTED = {
    "short durations in ms": (events(duration=100), "in seconds?"),
    "onsets in scans": (events(onset=lambda table: table.onset / 2.5), "in seconds"),
    "duplicates": (
        second_run(written=lambda run: pd.concat([run.events, run.events[:3]])),
        "(3 in all) were summed",
    ),
    "capitals": (one_type("FACE"), "'FACE' was kept apart from 'face'"),
    "a stop": (one_type("face."), "'face.' was kept apart from 'face'"),
    "full width": (one_type("\uff46\uff41\uff43\uff45"), "was kept apart from 'face'"),
    "a slip": (one_type("fcae"), "'fcae' was kept apart from 'face'"),
    "a slip throughout": (
        events(trial_type=lambda table: table.trial_type.replace("house", "huose")),
        "'huose' was kept apart from 'house'",
    ),
    "R's missing": (one_type("NA"), "['NA'] was read as a trial type"),
    "a lacking condition": (events(trial_type="face"), "lacks ['house']"),
    "fewer components": (without("a_comp_cor_01"), "lacks ['a_comp_cor_01']"),
    "one component": (without("t_comp_cor_02"), "lacks ['t_comp_cor_02']"),
    "another TR": (second_run(raw_sidecar={"RepetitionTime": 3}), "the raw sidecar has 3 s"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", REFUSED)
def test_refused_alike_by_the_run_and_the_dry_run(tmp_path, case):
    change, cause = REFUSED[case]
    study = write_study(tmp_path, change, NUISANCE, runs=3)
    message = fb.neuro.run_study(study, participants=["1"]).failed["sub-1"].partition(": ")[2]
    assert cause in message and 'add "sub-1_task-x_run-2" to exclude' in message
    assert f"sub-1: would fail, as {message}\n" in fb.neuro.describe_study(study)
    study.write_text('exclude = "sub-1_task-x_run-2"\n' + study.read_text())
    assert fb.neuro.run_study(study, participants=["1"]).done == ["sub-1"]


@pytest.mark.parametrize("case", NOTED)
def test_a_note_names_the_run_and_the_cause(tmp_path, case):
    change, cause = NOTED[case]
    study = write_study(tmp_path, change, NUISANCE, runs=3)
    assert fb.neuro.run_study(study, participants=["1"]).done == ["sub-1"]
    (note,) = [note for note in record(study)["notes"] if cause in note]
    assert "run-2" in note and note in fb.neuro.describe_study(study)


@pytest.mark.parametrize(
    "kinds",
    [["CS+", "CS-"], ["ba", "na", "ma"], ["1", "-1"], ["1.5", "15"], ["go", "nogo"], ["l1", "l2"]],
)
def test_honest_trial_types_get_no_note(tmp_path, kinds):
    def change(run):
        run.events["trial_type"] = np.resize(kinds, len(run.events))

    study = write_study(tmp_path, change)
    fb.neuro.run_study(study, participants=["1"])
    assert record(study)["notes"] == [] and len(design(study, "each").columns) == len(kinds)


def test_the_dry_run_lists_all_problems_of_all_kinds(tmp_path):
    def change(run):
        if run.subject == 1:
            run.kept, run.written = slice(1, None), "onset\tlength\n1\t2\n"
        if run.subject == 2:  # only the designs show this one
            gains = (run.events.trial_type == "face") + 1
            run.events["gain"] = gains if run.number == 1 else run.events.gain

    models = MODELS + '[models.both]\nconditions = "each"\nmodulators = "gain"\n'
    study = write_study(tmp_path, change, models=models, subjects=5)
    for path in tmp_path.glob("prep/sub-3/func/*.nii"):
        save_image(path, nib.load(path).get_fdata()[:1])
    save_image(next(tmp_path.glob("prep/sub-4/func/*run-1*mask.nii")), np.ones((3, 2, 2)))
    text = fb.neuro.describe_study(study)
    assert text.count("no column 'duration'") == text.count("79 scans, but") == 2
    assert "cannot predict sub-2_task-x_run-2" in text and "sub-3: would fail, as its grid" in text
    assert "name a mask for all runs as the study's key mask" in text
    assert text.endswith("has 1\n4 of 5 subjects have problems") and not (tmp_path / "out").exists()


def as_text(table, **options):
    return table.to_csv(index=False, **{"sep": "\t"} | options)


def with_words(table, *words):
    header, *lines = as_text(table).splitlines()
    cells = [*words, *["so"] * len(lines)]
    return "\n".join([f"word\t{header}\tnext", *map("{0}\t{1}\t{0}".format, cells, lines)])


SAVED = {
    "capitals": lambda table: as_text(table.rename(columns=str.upper)),
    "title case": lambda table: as_text(table.rename(columns=str.title)),
    "a title": lambda table: "Exported on Monday\n\n" + as_text(table),
    "a padded title": lambda table: "Study 2;;\n" + as_text(table, sep=";", decimal=","),
    "a footnote": lambda table: as_text(table) + "\nChecked twice by hand\n",
    "quoted": lambda table: as_text(table, sep=",", quoting=1),
    "a quotation": lambda table: with_words(table, "so", '"Well', "so", "so", 'then"'),
    "a cell of two lines": lambda table: as_text(table.assign(word="two\nlines")),
    "R's row numbers": lambda table: table.set_axis(table.index + 1).to_csv(
        sep="\t", index_label=False
    ),
    "UTF-16": lambda table: as_text(table).encode("utf-16"),
    "wide": lambda table: as_text(
        pd.DataFrame(0, table.index, range(4500)).add_prefix("a_comp_cor_000").join(table)
    ),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    study = saved_study(tmp_path_factory.mktemp("clean"), as_text)
    assert fb.neuro.run_study(study, participants=["1"]).done == ["sub-1"]
    assert record(study)["results"]["fold_scans"] == [79, 79]
    return evidence(study)


def saved_study(folder, save):
    def change(run):
        flagged = run.confounds.assign(non_steady_state_outlier00=np.eye(80, dtype=int)[0])
        run.written, run.confounds = save(run.events), save(flagged)

    study = write_study(folder, change, 'nuisance = "trans_x"\ngroups = "arm"', subjects=2)
    people = save(pd.DataFrame({"participant_id": ["sub-1", "sub-2"], "arm": ["na", "b"]}))
    (folder / "raw/participants.tsv").write_bytes(
        people if isinstance(people, bytes) else people.encode()
    )
    return study


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED)
def test_each_table_however_it_was_saved(tmp_path, clean, form):
    study = saved_study(tmp_path, SAVED[form])
    assert fb.neuro.run_study(study, participants=["1"]).failed == {}
    assert evidence(study) == clean


@pytest.mark.parametrize(
    ("rows", "outcome"),
    [
        ("1\tc\n2\tp\n1\tp", "lists sub-1 twice, as 'c' and 'p'"),
        ("1\tc\n2\tC", "groups 'c' and 'C'"),
        ("1\tc\n2\tn/a", r"no 'arm' for \['sub-2'\]"),
        ("1\tc\n2\tp\n1\tc", None),
        ("1\tc\u00e9\n2\tp\n1\tce\u0301", None),
    ],
)
def test_each_participant_has_one_group(tmp_path, rows, outcome):
    study = write_study(tmp_path, keys='groups = "arm"', subjects=2)
    (tmp_path / "raw/participants.tsv").write_text(f"participant_id\tarm\n{rows}", encoding="utf-8")
    if outcome:
        with pytest.raises(ValueError, match=outcome):
            fb.neuro.describe_study(study)
    else:
        assert "would fail" not in fb.neuro.describe_study(study)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "кора"), ("gbk", "皮层"), ("cp932", "皮質")]
)
def test_an_assumed_encoding_is_noted(tmp_path, encoding, name):
    study = write_study(tmp_path, keys='atlas = "atlas.nii"')
    save_image(tmp_path / "atlas.nii", np.ones((2, 2, 2)))
    (tmp_path / "atlas.tsv").write_text(f"index\tname\n1\t{name}\n", encoding=encoding)
    assert "note: atlas.tsv: it is not Unicode" in fb.neuro.describe_study(study)


def test_a_padded_echo_finds_its_raw_sidecar(tmp_path):
    def change(run):
        run.raw_entities, run.raw_sidecar = "_echo-01", {"SliceTiming": [0, 1.9]}

    assert "slice_time_ref = 0.5" in fb.neuro.describe_study(write_study(tmp_path, change))


@pytest.mark.parametrize(
    ("space", "message"),
    [("space-MNI_cohort-{}", "cohorts"), ("space-MNI+{}", "spaces"), ("space-individual", "own")],
)
def test_different_spaces_are_not_pooled(tmp_path, space, message):
    study = write_study(tmp_path, in_space(space), subjects=2)
    with pytest.raises(ValueError, match=message):
        fb.neuro.run_study(study)


def test_group_notes_maps_of_different_spaces(tmp_path):
    maps = {"none": [], "any": []}
    for cohort in 1, 5:
        space = f"space-MNI_cohort-{cohort}"
        study = write_study(tmp_path / space, in_space(space), scans=80 + cohort)
        fb.neuro.run_study(study, participants=["1"])
        for model, paths in maps.items():
            paths.append(study.parent / f"out/sub-1/{model}_cvlme.nii.gz")
    notes = fb.neuro.group_maps(maps, tmp_path / "group", ignore_labels=True).record["notes"]
    assert "MNI+1" in notes[0] and "MNI+5" in notes[0]


@pytest.mark.parametrize(("label", "is_native"), [("", True), ("native", True), ("2", False)])
def test_either_resolution_can_be_picked(tmp_path, label, is_native):
    write_study(tmp_path, in_space("space-MNI_res-2"))
    with pytest.raises(ValueError, match=r'res = "" } or \{ res = "2"'):
        fb.neuro.describe_study(write_study(tmp_path))
    text = fb.neuro.describe_study(write_study(tmp_path, keys=f"entities.res = '{label}'"))
    assert text.count("res-2") == (0 if is_native else 4)


@pytest.mark.parametrize(
    "pattern", ["prep/*/*/*1*bold.nii", "prep/*/*/*mask.nii", "*/*/*/*.tsv", "*/*/*/*.json"]
)
def test_a_link_without_content(tmp_path, pattern):
    study = write_study(tmp_path)
    path = next(tmp_path.glob(pattern))
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent")
    cause = f"{path.name} is a link without content; fetch it, as by datalad get"
    assert cause in fb.neuro.run_study(study, participants=["1"]).failed["sub-1"]
    assert cause in fb.neuro.describe_study(study)


def test_a_raw_image_that_is_not_fetched_is_no_problem(tmp_path):
    study = write_study(tmp_path)
    for path in tmp_path.glob("raw/*/*/*.nii"):
        path.unlink()
        path.symlink_to("absent")
    assert fb.neuro.describe_study(study).endswith("0 of 1 subjects have problems")


def test_older_layouts_are_named(tmp_path):
    study = write_study(tmp_path)
    for path in list(tmp_path.glob("prep/*/*/*bold.nii")):
        path.rename(str(path).replace("space-MNI_desc-preproc_bold", "bold_space-MNI_preproc"))
    with pytest.raises(ValueError, match="too old"):
        fb.neuro.describe_study(study)
    write_study(tmp_path / "nested")
    (tmp_path / "nested/prep").rename(tmp_path / "prep/fmriprep")
    with pytest.raises(ValueError, match=r"they lie in .*prep.fmriprep, so"):
        fb.neuro.describe_study(study)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 2000 + "]" * 2000, "16 levels"),
        ("a = " + "{b = " * 2000 + "1" + "}" * 2000, "16 levels"),
        ("a." * 30_000 + "a = 1", "16 levels"),
        ("[" + '"a".' * 30_000 + "a]", "16 levels"),
        ("#" * (1 << 21), "limit for study files, 1 MB"),
        ("realignment = 6", "has no key 'realignment'$"),
        ("a = '" + "[." * 99 + "' # " + "{." * 99, "has no key 'a'$"),
        ("cut_scans = -1", "must be a count"),
    ],
    ids=range(8),
)
def test_limits_and_keys_of_the_study_file(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"study.toml: .*{message}"):
        fb.neuro.describe_study(write_study(tmp_path, keys=text, runs=1))


def test_a_sidecar_with_a_byte_order_mark(tmp_path):
    study = write_study(tmp_path)
    path = next(tmp_path.glob("prep/*/*/*run-1*.json"))
    path.write_text(json.dumps({"StartTime": 1.25}), encoding="utf-16")
    fb.neuro.run_study(study, participants=["1"])
    close(record(study)["study"]["first_scan_seconds"], [1.25, 0])


def test_rs_na_is_missing_where_the_numbers_show_it(tmp_path):
    def change(run):
        run.events.loc[0, ["trial_type", "gain"]] = np.nan
        run.written = as_text(run.events, na_rep="NA")

    study = write_study(tmp_path, change)
    fb.neuro.run_study(study, participants=["1"])
    assert sorted(design(study, "each")) == ["face", "house"]


def test_a_cut_that_nothing_shows_gets_a_note(tmp_path):
    study = write_study(tmp_path, keys='cut_scans = "start"')
    assert "note" not in fb.neuro.describe_study(study).replace(str(tmp_path), "")
    next(tmp_path.glob("raw/*/*/*run-2*.nii")).unlink()
    assert "run-2: without its raw image, nothing shows a cut" in fb.neuro.describe_study(study)


@pytest.mark.parametrize(
    ("keys", "column"),
    [
        ('{ a = "face", a_derivative = "house" }\nhrf = "spm + derivative"', "a_derivative"),
        ('{ gain = "face", gain_modulator = "house" }\nmodulators = "gain"', "gain_modulator"),
    ],
)
def test_a_condition_is_not_lost_to_another_column_of_its_name(tmp_path, keys, column):
    study = write_study(tmp_path, models=f"{MODELS}[models.clash]\nconditions = {keys}\n")
    assert f"two regressors give the column {column!r}" in failure(study)
