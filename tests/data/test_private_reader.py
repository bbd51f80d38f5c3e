"""Under the private exchange no row changes what another means, or stops the reading."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import keys, patients, write_site, write_toml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.data.private_table import private_table
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.study.site_file import SiteFile

STUDY = tfl.Study(
    outcome="y",
    family="binary",
    treatment="a",
    covariates=["dose", "stage"],
    levels={"stage": ["1", "2", "III"]},
    caps={"dose": [-5, 2000]},
    exchange="private",
    epsilon=1,
)
SITE, HEADER = SiteFile(name="north"), ["y", "a", "dose", "stage"]
AWKWARD = ["", "NA", "0,9", "1.234", "1,234.5", "1e999", "-inf", "nan", "yes", "TRUE", "01", "1.0"]
AWKWARD += ["2020-01-31", "31/01/2020", "12:30", "5%", "<5", '"', '"1', "#", ";", ",", "\t", "é"]
AWKWARD += ["y", "dose", "iii", "999", "\x00", "\ufeff", "sep=;", "9" * 400, "٣", " 1 "]
USUAL = [["0", "1"], ["0", "1"], ["1.234", "2.5", "17", "0"], ["1", "2", "III"]]
ROWS = st.tuples(*(st.sampled_from(own * 40 + AWKWARD) for own in USUAL))
QUICK = settings(
    max_examples=80, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)


def values(data, site=SITE):
    table = private_table(STUDY, data, site)
    return np.column_stack([table.columns[name] for name in HEADER]).tolist()


def as_text(path, rows, delimiter, encoding="utf-8"):
    lines = (delimiter.join(row) + "\n" for row in [HEADER, *rows])
    path.write_bytes("".join(lines).encode(encoding, "replace"))
    return path


def as_workbook(path, rows):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [HEADER, *rows]:
        book.active.append([typed(cell.replace("\x00", "")) for cell in row])
    book.save(path)
    return path


def typed(cell):
    if cell == "2020-01-31":
        return pd.Timestamp(cell).to_pydatetime()
    return {"0": 0, "1": 1, "2": 2, "1.0": 1.0, "2.5": 2.5, "TRUE": True, "": None}.get(cell, cell)


WAYS = {
    "commas": lambda folder, rows: as_text(folder / "d.csv", rows, ","),
    "semicolons": lambda folder, rows: as_text(folder / "d.csv", rows, ";", "cp1252"),
    "tabs": lambda folder, rows: as_text(folder / "d.txt", rows, "\t", "utf-16"),
    "workbook": lambda folder, rows: as_workbook(folder / "d.xlsx", rows),
    "text frame": lambda folder, rows: pd.DataFrame(rows, columns=HEADER),
    "mixed frame": lambda folder, rows: pd.DataFrame(
        [list(map(typed, row)) for row in rows], columns=HEADER
    ),
}


@pytest.mark.parametrize("way", WAYS)
@QUICK
@given(rows=st.lists(ROWS, max_size=5))
def test_a_table_is_its_rows_read_one_at_a_time(tmp_path, way, rows):
    alone = [one for row in rows for one in values(WAYS[way](tmp_path, [row]))]
    assert values(WAYS[way](tmp_path, rows)) == alone
    assert np.isfinite(alone).all()


@pytest.mark.parametrize("way", WAYS)
def test_no_awkward_cell_changes_the_other_rows(tmp_path, way):
    usual = [("0", "1", "2.5", "1"), ("1", "0", "17", "III")]
    for cell in AWKWARD:
        for odd in (("1", "1", cell, "2"), (cell, cell, cell, cell)):
            found = values(WAYS[way](tmp_path, [odd, *usual]))
            assert found[-2:] == [[0, 1, 2.5, 0], [1, 0, 17, 2]] and len(found) <= 3


def test_one_decimal_comma_among_many_points_costs_no_row(tmp_path):
    rows = [("0", "1", "1.234", "1")] * 900 + [("0", "1", '"0,9"', "1")]
    doses = [row[2] for row in values(as_text(tmp_path / "d.csv", rows, ","))]
    assert doses == [1.234] * 900 + [0.9]


def test_bad_values_drop_their_rows_with_a_note(tmp_path):
    rows = [("0", "1", "9000", "1"), ("2", "1", "1", "1"), ("0", "1", "1", "IV"), ("0", "1")]
    table = private_table(STUDY, as_text(tmp_path / "d.csv", rows, ","), SITE)
    assert list(table.columns["dose"]) == [2000]
    said = " ".join(note.text for note in table.notes)
    assert "'y' in 1, first at line 3" in said and "Dropped 1 line (first at line 5)" in said
    assert "Moved 1 value of column 'dose'" in said


def test_a_patient_is_what_the_site_says_and_a_row_without_one_is_dropped():
    frame = pd.DataFrame({"y": 0, "a": 1, "dose": 1, "stage": 1, "mrn": ["a", "b", None, "a"]})
    site = SiteFile(name="north", policy={"patient_id": "mrn"})
    first, second, third = private_table(STUDY, frame, site).cluster
    assert first == third != second
    with pytest.raises(Refusal, match="Correct patient_id"):
        private_table(STUDY, frame.drop(columns="mrn"), site)


@pytest.mark.parametrize("has_identifier", [True, False])
def test_check_tells_a_site_whose_patients_repeat_to_name_patient_id(cli, has_identifier):
    rows = patients(1).assign(mrn=range(300))
    plan = write_toml(Path("study.toml"), keys(**PRIVATE))

    def check(frame, *more, **policy):
        frame = frame if has_identifier or policy else frame.drop(columns="mrn")
        file = write_site(Path(), "north", frame, policy={"exchanges": ["private"], **policy})
        return cli("check", plan, file, *more).out

    thrice = pd.concat([rows] * 3)
    assert "less than epsilon says" not in check(rows)
    assert "less than epsilon says" in (said := check(thrice))
    assert ('patient_id = "mrn"' if has_identifier else "as patient_id") in said
    assert "patient_id under [policy]" in check(thrice, "--as-target")
    assert "less than epsilon says" not in check(thrice, patient_id="mrn")
