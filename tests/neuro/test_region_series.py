"""Series of regions as a study's derivatives, and the means of an atlas's regions."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import cifti2_axes
from scipy import signal

import fastbms as fb

from ..support import Page, close
from .region_study import REGIONS, SCANS, evidence, table, write_regions
from .small_study import GRID, failure, record, save_image, write_study

CENSORED = np.isin(np.arange(SCANS), [0, 30, 31, 77])


def analysed(folder, change=None, keys=""):
    study = write_regions(folder, change, keys)
    assert fb.neuro.run_study(study, participants=["1"]).failed == {}
    return study


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    study = analysed(tmp_path_factory.mktemp("clean"))
    assert record(study)["notes"] == []
    return evidence(study)


def save_parcels(path, series):
    voxels = cifti2_axes.BrainModelAxis.from_mask(np.ones((len(series.T), 1, 1)), affine=np.eye(4))
    parcels = [(name, voxels[at : at + 1]) for at, name in enumerate(series)]
    axes = cifti2_axes.SeriesAxis(0, 2, SCANS), cifti2_axes.ParcelsAxis.from_brain_models(parcels)
    nib.Cifti2Image(series.to_numpy(), axes).to_filename(path)


@pytest.mark.parametrize(
    "ending",
    [
        "space-MNI_atlas-Four_timeseries.tsv",
        "space-fsLR_atlas-Four_den-91k_stat-mean_timeseries.tsv",
        "space-T1w_desc-mine_timeseries.tsv",
        "timeseries.tsv",
    ],
)
def test_each_version_s_names_are_found(tmp_path, clean, ending):
    def renamed(run):
        run.ending = ending
        run.series = run.series.assign(remarks="checked", time=2.0 * np.arange(SCANS))
        run.tables["desc-confounds_timeseries.tsv"] = pd.DataFrame({"csf": np.ones(SCANS)})

    pd.testing.assert_frame_equal(evidence(analysed(tmp_path, renamed)), clean)


@pytest.mark.parametrize("keeps_table", [False, True])
def test_parcels_give_the_table_s_result(tmp_path, clean, keeps_table):
    def as_parcels(run):
        name = f"{run.stem(tmp_path / 'xcp')}_seg-Four_den-91k_stat-mean_timeseries.ptseries.nii"
        save_parcels(name, run.series[REGIONS[:: 3 - 2 * run.number]])
        run.series = run.series if keeps_table else None

    pd.testing.assert_frame_equal(evidence(analysed(tmp_path, as_parcels)), clean)


def test_one_of_several_atlases_is_picked_and_joined_runs_are_not(tmp_path, clean):
    def with_others(run):
        run.tables["space-MNI_seg-Two_stat-mean_timeseries.tsv"] = run.series[REGIONS[:2]]
        joined = str(run.stem(tmp_path / "xcp")).replace(f"_run-{run.number}", f"_{run.ending}")
        pd.concat([run.series] * 2).to_csv(joined, sep="\t", index=False)

    with pytest.raises(ValueError, match=r'entities = { atlas = "Four" } or { atlas = "Two" }'):
        analysed(tmp_path, with_others)
    study = analysed(tmp_path, with_others, 'entities = { atlas = "Four" }')
    pd.testing.assert_frame_equal(evidence(study), clean)
    assert "task-x_space-MNI_seg-Four_stat-m" in fb.neuro.describe_study(study).partition("note")[2]


@pytest.mark.parametrize("mode", ["removed", "interpolated", "n/a"])
def test_censored_scans_are_left_out_where_they_were(tmp_path, mode):
    def flagged(run):
        run.tables["desc-confounds_timeseries.tsv"] = pd.DataFrame({"bad": CENSORED.astype(int)})

    def censored(run):
        run.series[CENSORED] = np.nan if mode == "n/a" else 99.0
        if mode == "removed":
            run.series = run.series[~CENSORED]
        if mode != "n/a":
            run.tables["outliers.tsv"] = pd.DataFrame({"framewise_displacement": CENSORED + 0})

    study = analysed(tmp_path / "xcp", censored)
    expected = evidence(analysed(tmp_path, flagged, 'drop_flagged = "bad"'))
    close(evidence(study), expected, 1e-8)
    assert record(study)["results"]["fold_scans"] == [SCANS - 4] * 2
    assert ("dummy scans" in fb.neuro.describe_study(study)) == (mode != "n/a")


def test_regions_are_joined_by_name_and_what_is_missing_is_named(tmp_path):
    def shuffled(run):
        if run.subject == 1 and run.number == 2:
            run.series["V1"] = np.nan
        if run.subject == 2:
            del run.series["insula"]
        if run.subject == 3:
            run.series["=new"] = run.series.ventricle[::-1].to_numpy()
        run.series = run.series.sample(frac=1, axis=1, random_state=run.subject + run.number)

    keys = "scale_runs = false"
    study = write_regions(tmp_path / "a", shuffled, keys, subjects=4)
    assert "lacks the regions ['=new', 'insula']" in fb.neuro.describe_study(study)
    report = fb.neuro.run_study(study)
    assert (
        "['V1'] are absent, n/a or constant in ['sub-1_task-x_run-2']" in record(study)["notes"][0]
    )
    for text in (
        "['=new', 'insula'] have no result in ['sub-2']",
        "['=new'] have no result in ['sub-4']",
    ):
        assert sorted(text) in [
            sorted(note.removeprefix("the regions ")) for note in report.group.record["notes"]
        ]

    plain = write_regions(tmp_path / "b", None, keys, subjects=4)
    fb.neuro.run_study(plain)
    found, expected = (
        table(each, "group/weights.tsv").set_index(["subject", "region"]).gain
        for each in (study, plain)
    )
    expected["sub-1", "V1"] = expected["sub-2", "insula"] = np.nan
    close(found[expected.index], expected, 1e-9)
    effects = table(study, "group/effects.tsv").query("regressor == 'gain'")
    counts = dict(zip(effects.peak_region, effects.subjects, strict=True))
    assert counts == {"V1": 3, "striatum": 4, "insula": 3, "ventricle": 4, "'=new": 1}


@pytest.mark.parametrize("is_stated", [True, False])
def test_filtered_series_get_a_note(tmp_path, is_stated):
    def filtered(run):
        band = signal.butter(2, [0.01, 0.08], "band", fs=0.5)
        run.series[:] = signal.filtfilt(*band, run.series, axis=0)
        cutoffs = {"High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.08}
        keys = {"SoftwareFilters": {"Bandpass filter": cutoffs}} if is_stated else {}
        run.sidecars["space-MNI_desc-denoised_bold.json"] = keys

    report = fb.neuro.run_study(write_regions(tmp_path, filtered, subjects=2))
    text = Page(report.report).text
    assert "filtered in time" in text.partition("Contents")[0]
    assert ("can win falsely" in text) == is_stated


def headerless(run):
    run.series.columns = run.series.iloc[0]


def repeated(run):
    run.series.columns = ["insula", *REGIONS[1:]]


def blank(run):
    run.series[:] = np.nan


def with_text(run):
    run.series = run.series.astype(object)
    run.series.loc[5, "V1"] = "high"


def with_outliers(flags):
    return lambda run: run.tables.update({"outliers.tsv": pd.DataFrame({"fd": flags})})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (headerless, "has no header; its first row must name the regions"),
        (with_text, "line 7: 'high' in column 'V1' is not a number"),
        (repeated, "'insula' twice"),
        (blank, "no value in any scan"),
        (with_outliers([0] * 90), "has 100 scans, but sub-1_task-x_run-1_outliers.tsv has 90"),
        (with_outliers([0.2] * SCANS), "mark each scan with 0 or 1"),
    ],
)
def test_a_bad_series_fails_its_subject(tmp_path, change, cause):
    assert cause in failure(write_regions(tmp_path, change))


def test_keys_that_do_not_fit_regions_are_refused(tmp_path):
    study = write_regions(tmp_path)
    text = study.read_text()
    for old, new, cause in [
        ("edition = 2", "", "it has series of regions, for which set edition = 2"),
        ("\n", "\nsmoothing = 6\n", r"series of regions, so remove \['smoothing'\]"),
        ("\n", '\natlas = "Four"\n', 'write entities = { atlas = "Four" }'),
    ]:
        study.write_text(text.replace(old, new, 1))
        with pytest.raises(ValueError, match=cause):
            fb.neuro.run_study(study)


def test_the_means_of_an_atlas_equal_their_series(tmp_path):
    labels = np.array([1, 1, 1, 2, 2, 3, 3, 0]).reshape(GRID)
    keys = 'edition = 2\natlas = "atlas.nii"\nregions = "mean"\nscale_runs = false'
    study = write_study(tmp_path, None, keys, subjects=2)
    save_image(tmp_path / "atlas.nii", labels)
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\tV1\n2\tpole\n3\tpole\n")
    report = fb.neuro.run_study(study)
    assert not list(tmp_path.glob("out/**/*.nii.gz")) and "mean series" in Page(report.report).text
    means = evidence(study)
    assert list(means.index) == ["V1", "pole (2)", "pole (3)"]

    for path in tmp_path.glob("prep/*/func/*_bold.nii"):
        data = nib.load(path).get_fdata()
        series = pd.DataFrame({at: data[labels == at].mean(axis=0) for at in (1, 2, 3)})
        name = path.name.replace("desc-preproc_bold.nii", "atlas-A_timeseries.tsv")
        series.to_csv(path.with_name(name), sep="\t", index=False)
    study.write_text(
        study.read_text().replace('atlas = "atlas.nii"\nregions = "mean"', 'entities.atlas = "A"')
    )
    assert fb.neuro.run_study(study, participants=["1"], overwrite=True).done == ["sub-1"]
    close(evidence(study), means, 1e-6)
