"""Tables that hold more than evidence, or hold it another way round. All are simulated."""

import io
import json
import os
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import fastbms as fb
from fastbms.cli import main

from ..support import ROOT, close

MODELS = ["rw", "kalman", "wsls"]
SEEDS = range(6)


def fits(seed, *, bic=False):
    rng, n = np.random.default_rng(seed), (10, 14, 30)[seed % 3]
    values = rng.normal(-300, 25, (n, 1)) + rng.normal([0, -1, 1], 3, (n, 3))
    index = pd.Index([f"sub-{i:02}" for i in range(1, n + 1)], name="subject")
    frame = pd.DataFrame(values, index, MODELS)
    return (-2 * frame).round().astype(int) if bic else frame.round(2)


def codes(frame):
    return np.random.default_rng(len(frame)).permutation(np.arange(101, 160))[: len(frame)]


def below(frame, **rows):
    added = pd.DataFrame(list(rows.values()), [name.strip("_") for name in rows]).round(2)
    return pd.concat([frame, added.set_axis(frame.columns, axis=1)]).rename_axis("subject")


def long(frame, value="lme"):
    return frame.reset_index().melt("subject", var_name="model", value_name=value)


def numbered(frame, names=(0.1, 0.5, 0.9)):
    return frame.set_axis(names, axis=1)


@pytest.fixture
def rfx(tmp_path, capsys):
    """The command's report on a table, or its error."""

    def run(contents, *options):
        path = tmp_path / "table"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        status, printed = main(["rfx", str(path), "--json", *options]), capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


def is_right(report, frame, *, bic=False):
    assert isinstance(report, dict), report
    close(report["alpha"], fb.group.rfx(frame.to_numpy() * (-0.5 if bic else 1)).alpha)


READ_WITH_A_NOTE = {
    "mean, sd, se": lambda f: below(f, Mean=f.mean(), SD=f.std(), SE=f.sem()).to_csv(),
    "in German": lambda f: below(f, Mittel=f.mean(), Streuung=f.std()).to_csv(),
    "min and max": lambda f: below(f, lo=f.min(), hi=f.max()).to_csv(),
    "unlabelled sum": lambda f: below(f, _=f.sum()).to_csv(),
    "bare sum": lambda f: below(f, _=f.sum()).to_csv(index=False),
    "bare mean and sd": lambda f: below(f, a=f.mean(), b=f.std()).to_csv(index=False),
    "sum with a row number": lambda f: below(f, _=f.sum()).reset_index(drop=True).to_csv(),
    "described": lambda f: pd.concat([f, f.describe()]).to_csv(),
    "long and merged": lambda f: (
        long(f).assign(model=lambda t: t.model.mask(t.model.duplicated())).to_csv(index=False)
    ),
    "mean on top": lambda f: below(f, Gruppe=f.mean())[::-1].to_csv(),
    "subtotals": lambda f: pd.concat(
        [below(f[:5], A=f[:5].mean()), below(f[5:], B=f[5:].mean())]
    ).to_csv(),
    "mean below codes": lambda f: below(f.set_axis(codes(f)), Avg=f.mean()).to_csv(
        index_label="who"
    ),
    "commented": lambda f: f.to_csv() + "#sub-99,-250.1,-200.2,-260.3\n",
    "commented as in MATLAB": lambda f: f.to_csv() + "% sub-99,-250.1,-200.2,-260.3\n",
    "commented with a space": lambda f: f.to_csv() + "# sub-99,-250.1,-200.2,-260.3\n",
    "footnote": lambda f: f.to_csv() + ",,,\nNote: sub-99 was excluded,,,\n",
    "ragged footnote": lambda f: f.to_csv(index=False) + "* fitted twice, with other seeds\n",
    "delta": lambda f: f.assign(delta=(f.rw - f.kalman).round(2)).to_csv(),
    "difference": lambda f: f.assign(x=2 * (f.rw - f.wsls).abs().round(2)).to_csv(),
    "each less the best": lambda f: f.join(f.sub(f.max(axis=1), axis=0).add_prefix("d_")).to_csv(),
    "a mean that spoils the codes": lambda f: below(
        g := f.reset_index(drop=True).assign(subject=codes(f)), Mean=g.mean()
    ).to_csv(index_label=""),
    "age": lambda f: f.assign(age=codes(f) / 4).to_csv(),
    "best of each row": lambda f: f.assign(x=f.max(axis=1)).to_csv(),
    "mean of each row": lambda f: f.assign(x=f.mean(axis=1).round(2)).to_csv(),
    "numeric names": lambda f: numbered(f).to_csv(index=False),
    "negative names": lambda f: numbered(f, [-1, -0.5, -2]).to_csv(index=False),
    "numeric names and labels": lambda f: numbered(f).to_csv(index_label=""),
    "numeric names under a word": lambda f: numbered(f, [2, 8, 4]).to_csv(index_label="lag"),
    "quoted names": lambda f: numbered(f, ["-290", "-300", "-310"]).to_csv(index=False, quoting=2),
    "numbers and a name": lambda f: numbered(f, [0.1, 0.5, "free"]).to_csv(index=False),
    "transposed": lambda f: f.T.to_csv(),
    "transposed, named corner": lambda f: f.T.to_csv(index_label="subject"),
    "transposed codes": lambda f: f.set_axis(codes(f)).T.to_csv(index_label="model"),
    "transposed with a sum": lambda f: below(f, Sum=f.sum()).T.to_csv(),
    "long": lambda f: long(f).to_csv(index=False),
    "long with more": lambda f: long(f).assign(k=3, rt=0.5).to_csv(),
    "long, other names": lambda f: long(f, "fit").to_csv(index=False, header=["who", "what", "x"]),
    "two levels": lambda f: f.set_axis(
        pd.MultiIndex.from_arrays([["rl", "rl", "h"], MODELS]), axis=1
    ).to_csv(),
}
READ_AS_BIC = {
    "trials": lambda f: f.assign(n_trials=200).to_csv(),
    "trials that vary": lambda f: f.assign(nTrials=f.rw - 40).to_csv(),
    "codes": lambda f: f.set_axis(codes(f)).to_csv(index_label="code"),
    "names that are sizes": lambda f: numbered(f, [0.5, 1, 2]).to_csv(index=False),
    "mean": lambda f: below(f, M=f.mean().round()).to_csv(),
    "two criteria, long": lambda f: long(f, "bic").eval("aic = bic - 3").to_csv(index=False),
    "two criteria, unspaced": lambda f: (
        f.add_suffix("BIC").join((f - 3).add_prefix("AIC")).to_csv()
    ),
    "parameters": lambda f: f.add_suffix("_bic").join((f - 1).add_suffix("_x")).to_csv(),
    "two criteria, wide": lambda f: f.add_suffix("_bic").join((f - 3).add_suffix("_aic")).to_csv(),
}
# Each with the options that settle it.
REFUSED = {
    "a ratio": (lambda f: f.assign(x=(f.rw / f.wsls).round(2)).to_csv(), "--id-column 5"),
    "covariates": (
        lambda f: f.assign(x=codes(f) / 3, y=codes(f) / 200).to_csv(),
        "--columns rw kalman wsls",
    ),
    "zeros": (lambda f: f.assign(x=0).to_csv(), "--id-column 5"),
    "parameter counts": (lambda f: f.to_csv() + "params,2,3,4\n", "--skip-line {last}"),
    "counts of wins": (lambda f: f.to_csv() + "wins,-25,-2,-3\n", "--skip-line {last}"),
    "bare counts": (lambda f: f.to_csv(index=False) + "2,3,4\n", "--skip-line {last}"),
    "bare transposed": (lambda f: f.T.to_csv(header=False, index=False), "--subjects-in columns"),
    "transposed names": (lambda f: f.T.to_csv(header=False), "--subjects-in columns"),
    "two values": (lambda f: long(f, "a").eval("b = a + 1").to_csv(), "--value-column"),
    "an error column": (lambda f: f.assign(x="#NUM!").to_csv(), "--columns rw kalman wsls"),
}
REFUSED_AS_BIC = {
    "bare codes": (lambda f: f.set_axis(codes(f)).to_csv(header=False), "--id-column 1"),
    "codes on the scale": (
        lambda f: f.set_axis(codes(f) + 400).to_csv(index_label="who"),
        "--id-column 1",
    ),
    "large codes": (
        lambda f: f.set_axis(codes(f) + 9000).to_csv(index_label="who"),
        "--id-column 1",
    ),
    "a constant count": (lambda f: f.assign(x=200).to_csv(), "--id-column 5"),
}
VALID = {
    "plain": lambda f: f,
    "chance": lambda f: f.assign(chance=f.mean().mean().round(2) * 1.3),
    "chance that some subjects follow": lambda f: f.assign(chance=f.rw.median().round(1) + 0.03),
    "a winner by far": lambda f: f.assign(rw=f.rw * 0.6),
    "a winner by a constant": lambda f: f.assign(rw=f.rw + 400 * np.sign(-f.rw)),
    "a loser by far": lambda f: f.assign(rw=f.rw * 9),
    "even steps": lambda f: f.assign(kalman=f.rw - 5, wsls=f.rw - 10),
    "from a baseline": lambda f: f.sub(f.rw, axis=0),
    "from the best": lambda f: f.sub(f.max(axis=1), axis=0),
    "sorted": lambda f: f.sort_values("rw"),
    "a short session": lambda f: f.mul(np.r_[np.ones(len(f) - 1), 0.1], axis=0),
    "models named like covariates": lambda f: f.set_axis(["delta", "age", "rt"], axis=1),
    "initials": lambda f: f.set_axis(
        ["SD", *(f"x{'y' * i}" for i in range(len(f) - 2)), "Max"]
    ).rename_axis("subject"),
    "labels with a hash": lambda f: f.set_axis([f"#{i}" for i in range(len(f))]).rename_axis(
        "subject"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", [*READ_WITH_A_NOTE, *(f"bic: {name}" for name in READ_AS_BIC)])
def test_read_rightly_with_a_note(rfx, case):
    bic = case.startswith("bic: ")
    for frame in (fits(seed, bic=bic) for seed in SEEDS):
        text = (READ_AS_BIC[case[5:]] if bic else READ_WITH_A_NOTE[case])(frame)
        report = rfx(text, *["--values", "bic"] * bic)
        if case == "mean below codes":
            assert "who" not in report["models"]
        is_right(report, frame, bic=bic)
        assert report["notes"]


@pytest.mark.parametrize("case", [*REFUSED, *REFUSED_AS_BIC])
def test_refused_with_an_option_that_settles_it(rfx, case):
    bic, (make, remedy) = case in REFUSED_AS_BIC, (REFUSED | REFUSED_AS_BIC)[case]
    for frame in (fits(seed, bic=bic) for seed in SEEDS):
        values, options = ["--values", "bic"] * bic, remedy.format(last=len(frame) + 2).split()
        assert options[0] in rfx(make(frame), *values)
        options += ["a"] * (remedy == "--value-column")
        is_right(rfx(make(frame), *values, *options), frame, bic=bic)


@pytest.mark.parametrize("bic", [False, True])
@pytest.mark.parametrize("case", VALID)
def test_unusual_but_valid_tables_are_read_without_a_note(rfx, case, bic):
    for seed in SEEDS:
        frame = VALID[case](fits(seed, bic=bic)).round(0 if bic else 2)
        report = rfx(frame.to_csv(), "--values", "bic" if bic else "lme")
        is_right(report, frame, bic=bic)
        assert report["notes"] == []


@pytest.mark.slow
def test_random_clean_tables_lose_no_row_or_column(rng):
    """Of any size, with or without differences between subjects and between models."""
    for _ in range(300):
        n, k = rng.integers(3, 40), rng.integers(2, 8)
        level = rng.normal(0, rng.choice([0, 5, 40]), (n, 1)) - rng.choice([0, 300, 2000])
        values = level + rng.normal(rng.normal(0, rng.choice([0, 3, 10]), k), 3, (n, k))
        frame = pd.DataFrame(values.round(rng.choice([1, 2, 8]))).add_prefix("model")
        with warnings.catch_warnings(action="error"):
            close(fb.group.ffx(frame).log_evidence, frame.sum().to_numpy())


def test_the_shared_tables(rfx, data_folder):
    folder = data_folder.parent / "faults/tables"
    if not folder.is_dir():
        pytest.skip("needs faults/tables beside the data folder")
    clean = pd.read_csv(folder / "excel_summary_Avg.csv", index_col=0)[:10]
    refused = []
    for path in sorted(set(folder.glob("*.csv")) - set(folder.glob("*nilearn*"))):
        bic = "bic" in path.name
        report = rfx(path.read_bytes(), *["--values", "bic"] * bic)
        if isinstance(report, str):
            refused.append(path.stem)
        elif "intbic" in path.name:
            is_right(report, (-2 * clean).round(), bic=bic)
        else:
            is_right(report, clean)
    assert refused == ["excel_name_col", "intbic_ids_bare_unsorted"]


def saved(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def matlab_73(file, values):
    with h5py.File(file, "w", userblock_size=512) as store:
        store["lme"] = values.T
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def workbook(file, **sheets):
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1)


def test_binary_formats(rfx):
    frame = fits(0)
    values, names = frame.to_numpy(), np.array(MODELS, object)
    for contents, name in (
        (saved(np.save, values), None),
        (saved(np.savez, lme=values, n=10), "lme"),
        (saved(savemat, {"lme": values, "n": 10}, do_compression=True), "lme"),
        (saved(savemat, {"out": {"F": values}}), "out.F"),
        (saved(matlab_73, values), "lme"),
    ):
        is_right(report := rfx(contents), frame)
        assert report["notes"] == ([f"the variable {name!r} was read"] if name else [])
    for contents in (
        saved(savemat, {"L": values.T, "model_names": names}),
        saved(np.save, frame.to_records(index=False)),
        saved(workbook, fits=below(frame, Mean=frame.mean()), empty=frame[:0]),
    ):
        is_right(report := rfx(contents), frame)
        assert report["models"] == MODELS
    for contents, option in (
        (saved(workbook, a=frame + 1, b=frame), "--sheet"),
        (saved(savemat, {"a": values.T, "b": values}), "--variable"),
    ):
        assert option in rfx(contents)
        is_right(rfx(contents, option, "b"), frame)
        assert "cannot be read as a" in rfx(contents[:300])
    assert "not safe" in rfx(saved(np.save, np.array([{}]), allow_pickle=True))
    assert "limit" in rfx(saved(np.save, values).replace(b"(10, 3), }      ", b"(9999999, 999),}"))


def test_codes_for_failed_fits_and_grouped_thousands(rfx):
    frame = fits(0, bic=True)
    for code in 0, -999:
        frame.iloc[4, 2] = code
        assert f"line 6, column 'wsls': {code} looks" in rfx(frame.to_csv(), "--values", "bic")
    frame.iloc[4, 2] = 9999
    is_right(rfx(frame.to_csv(), "--values", "bic"), frame, bic=True)
    frame = fits(0, bic=True) + 400
    text = frame.map(lambda value: f"{value:,}".replace(",", ".")).to_csv(sep=";")
    assert "--decimal" in rfx(text)
    is_right(rfx(text, "--values", "bic", "--decimal", ","), frame, bic=True)


def test_the_kind_of_value(rfx):
    for kind in "bic", "aic", "nll":
        assert "all values are negative" in rfx(fits(0).to_csv(), "--values", kind)["notes"][0]
    assert "all values are positive" in rfx(fits(0, bic=True).to_csv())["notes"][0]
    is_right(rfx(fits(0, bic=True).add_prefix("BIC_").to_csv()), fits(0, bic=True), bic=True)


def test_options_settle_the_header_and_the_rows(rfx):
    frame = fits(0)
    text = numbered(frame, [-250, -300, -350]).to_csv(index=False)
    assert "--header" in rfx(text)
    is_right(rfx(text, "--header", "yes"), frame)
    assert rfx(text, "--header", "no")["subjects"] == 11
    assert rfx(below(frame, Mean=frame.mean()).to_csv(), "--all-rows")["subjects"] == 11
    twice = pd.concat([frame.assign(lab="a"), (frame - 1).assign(lab="b")]).to_csv(index_label="x")
    assert "several rows" in rfx(twice)
    is_right(rfx(long(frame).to_csv(header=False), "--long", "2", "3", "4"), frame)


def test_the_output_shows_what_was_read(tmp_path, capsys):
    (frame := fits(0)).to_csv(tmp_path / "fits.csv")
    assert main(["rfx", str(tmp_path / "fits.csv")]) == 0
    text = capsys.readouterr().out
    assert "from sub-01 to sub-10" in text and "note" not in text
    assert f"rw: from {frame.rw.min()} to {frame.rw.max()}" in text


def test_huge_tables_and_cells(rfx):
    assert "limit for tables, 20,000" in rfx((",".join(["1.5"] * 100_000) + "\n") * 3)
    assert len(rfx(fits(0).to_csv() + "sub-11,1,2," + "x" * 99_999)) < 400


def test_a_closed_pipe_is_no_error_to_report(tmp_path):
    fits(0).to_csv(tmp_path / "fits.csv")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fastbms", "rfx", tmp_path / "fits.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=ROOT, timeout=300)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
