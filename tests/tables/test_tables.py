import json
import re

import numpy as np
import pandas as pd
import pytest

import fastbms as fb
from fastbms._notes import gathered, muted
from fastbms._options import as_flag, message_of, spelled
from fastbms._tables import files
from fastbms._tables.grid import Choices, stacked
from fastbms._tables.layout import Reading, read_table
from fastbms._tables.text import LARGEST_BYTES
from fastbms.cli import main

from ..support import close

VALUES = np.array(
    [[-1201.25, -1203.5, -99.0], [-7.5, -3.25, -8.125], [-55.0, -52.5, -60.75], [-4.5, -9.5, -2.0]]
)
NAMES = ["Modèle A", "b", "c"]
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CSV = FRAME.to_csv(index=False)
BARE = FRAME.to_csv(index=False, header=False)


def read_evidence(path, id_columns, decimal):
    with muted():
        return files.read_evidence(path, Reading(decimal), Choices(id_columns))


def labelled(name, labels, **options):
    return FRAME.set_axis(pd.Index(labels, name=name)).to_csv(**options)


WITH_NAMES = {
    "comma": CSV,
    "tab": FRAME.to_csv(index=False, sep="\t"),
    "spaces": FRAME.to_csv(index=False, sep=" ").replace(" -", "    -"),
    "comma and space": CSV.replace(",", ", "),
    "semicolon, decimal comma": FRAME.to_csv(index=False, sep=";", decimal=","),
    "tab, decimal comma": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "spaces, decimal comma": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "quoted decimal comma": FRAME.to_csv(index=False, decimal=","),
    "thousands": CSV.replace("-1201.25", '"-1,201.25"'),
    "unicode minus": CSV.replace("-", "\u2212"),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "crlf": CSV.replace("\n", "\r\n"),
    "title": "Study 2, final fits\n\n" + CSV,
    "padded title": "Results,,\n,,\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,\n"),
    "trailing commas": CSV.replace("\n", ",\n"),
    "comment header": "# " + CSV,
    "pandas index": FRAME.to_csv(),
    "r row names": labelled(None, [1, 2, 3, 4], index_label=False),
    "numeric subjects": labelled("Subject ID", [101, 107, 104, 120]),
    "text subjects": labelled("who", ["ann", "bo", "cy", "di"]),
    "subjects last": FRAME.assign(participant_id=[5, 3, 8, 9]).to_csv(index=False),
    "counting column": labelled("person", [1, 2, 3, 4]),
    "totals": labelled("subject", list("wxyz")) + "Total,-1,-2,-3\n",
}
WITHOUT_NAMES = {
    "bare": BARE,
    "title": "Study 2, final fits here now\n" + BARE,
    "index": FRAME.to_csv(header=False),
    "text subjects": labelled(None, ["sub-1", "sub-2", "sub-3", "sub-4"], header=False),
    "numbered header": pd.DataFrame(VALUES).to_csv(index=False),
    "numbered header and index": pd.DataFrame(VALUES).to_csv(),
    "numbered header over labels": pd.DataFrame(VALUES, list("wxyz"), [1, 2, 3]).to_csv(
        index_label="who"
    ),
    "row commented out": "# -1.5,-2.5,-3.5\n" + BARE,
    "scientific": "\n".join(" ".join(f"{x:.18e}" for x in row) for row in VALUES),
}


@pytest.fixture
def save(tmp_path):
    def write(contents):
        path = tmp_path / "table.csv"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return write


@pytest.mark.parametrize("form", WITH_NAMES)
def test_forms_with_a_header(save, form):
    table = read_evidence(save(WITH_NAMES[form]), [], None)
    assert table.models == NAMES
    close(table.values, VALUES, 0)


@pytest.mark.parametrize("form", WITHOUT_NAMES)
def test_forms_without_names(save, form):
    close(read_evidence(save(WITHOUT_NAMES[form]), [], None).values, VALUES, 0)


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("task\n0,5\n1\n0,25\n", [[0.5], [1], [0.25]]),
        ("0,05\n1,5\n0,25\n", [[0.05], [1.5], [0.25]]),
        ("my task\n0.5\n1\n0\n", [[0.5], [1], [0]]),
        ("0\n0.5\n1\n0\n", [[0.5], [1], [0]]),
        ("0,1\n1,1\n0,1\n", [[0, 1], [1, 1], [0, 1]]),
        ("0,1\n0,1\n1,1\n0,1\n", [[0, 1], [1, 1], [0, 1]]),
    ],
)
def test_narrow_designs(save, contents, expected):
    with muted():
        close(stacked(read_table(save(contents), Reading(), [3]).columns), expected, 0)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        (b"PK\x03\x04\x14\x00" + b"x" * 30, "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0\x00\x01" + b"x" * 30, "not a text table"),
        (CSV.replace("-7.5", "-7.5x"), "line 3, column 'Modèle A': '-7.5x' is not a number"),
        (BARE.replace("-99.0", "oops"), "line 1, column 3"),
        (CSV.replace("-7.5,", ""), "line 3 has 2 cells"),
        (BARE.replace(",-99.0", ""), "line 1 has 2 cells"),
        (CSV + CSV, "line 6"),
        (CSV.replace(",b,", ",c,"), "'c' appears more than once"),
        ("a\tb\n-1,234\t-2,345\n-3,456\t-1,000\n", "decimals or thousands"),
        ("a;b\n-1,5;-2.5\n-3;-1\n", "mixes decimal"),
        (labelled("person", [101, 107, 104, 120]), "--id-column 1"),
        (labelled(None, [101, 107, 104, 120], header=False), "--id-column 1"),
        (labelled("subject", [1, 1, 2, 2]), "several rows"),
        (CSV.replace(",b,", ",ID,"), "'ID' holds fractions"),
        ("a\n-1.5\n-2.5\n", "2 or more models"),
    ],
)
def test_errors_name_the_file_and_the_cause(save, contents, message):
    with pytest.raises(ValueError) as caught:
        read_evidence(save(contents), [], None)
    assert re.search(f"table.csv: .*{message}", spelled(message_of(caught.value), as_flag))


def test_options_settle_what_is_ambiguous(save):
    path = save(labelled("person", [101, 107, 104, 120]))
    assert read_evidence(path, ["person"], None).models == NAMES
    assert read_evidence(path, ["none"], None).models == ["person", *NAMES]
    path = save("a\tb\n-1,234\t-2,345\n")
    assert [read_evidence(path, [], mark).values[0, 0] for mark in ".,"] == [-1234, -1.234]


def test_naming_one_label_column_does_not_turn_others_into_models(save):
    path = save(
        FRAME.assign(subject=[5, 3, 8, 9], person=[1, 2, 3, 4], age=[31, 25, 40, 22]).to_csv()
    )
    assert read_evidence(path, ["age"], None).models == NAMES
    with gathered() as notes:
        table = files.read_evidence(path, Reading(), Choices(["person"]))
    assert table.models == NAMES and "'age' was left out" in notes[-1].text


def test_missing_cells_do_not_make_a_model_look_like_labels(save):
    path = save(FRAME.assign(whole=[-3, np.nan, -5, -2], empty=np.nan).to_csv(index=False))
    assert read_evidence(path, [], None).models == [*NAMES, "whole", "empty"]


def test_size_limit(save):
    path = save("")
    with path.open("wb") as file:
        file.truncate(LARGEST_BYTES + 1)
    with pytest.raises(ValueError, match="32 MB"):
        read_evidence(path, [], None)


@pytest.mark.parametrize(("values", "factor"), [("lme", 1), ("nll", -1), ("bic", -2), ("aic", -2)])
def test_rfx_command(save, capsys, values, factor):
    path, expected = str(save((factor * FRAME).to_csv())), fb.group.rfx(VALUES)
    assert main(["rfx", path, "--values", values, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["models"], report["values"], report["converged"]) == (NAMES, values, True)
    for field in (
        "alpha",
        "likeliest_frequency",
        "protected_exceedance",
        "omnibus_risk",
        "attribution",
    ):
        close(report[field], getattr(expected, field))
    assert main(["rfx", path, "--values", values]) == 0
    text = capsys.readouterr().out
    assert f"({values})" in text and "column 1 was read as labels" in text
    assert f"{expected.exceedance[1]:.4f}" in text


def test_rfx_command_with_families_and_missing_cells(save, capsys):
    arguments = ["rfx", str(save(CSV + "-1,n/a,-2\n")), "--json"]
    arguments += ["--family", "z", "c", "b", "--family", "y", NAMES[0]]
    assert main(arguments) == 1
    assert "line 6 has no value for 'b'" in capsys.readouterr().err
    assert main([*arguments, "--nan-policy", "omit"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["families"], report["subjects"]) == (["z", "y"], 4)
    close(report["alpha"], fb.group.rfx(VALUES, families=[1, 0, 0]).alpha)


def test_names_cannot_drive_the_terminal(save, capsys):
    assert main(["rfx", str(save(CSV.replace(",b,", ",\x1b[2Jb,")))]) == 0
    assert "\x1b" not in capsys.readouterr().out
