"""Two tables that differ by one patient. Under the private exchange, the others are read alike."""

import decimal
import shutil
import subprocess
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.private_table import private_table
from flower_tfl.study.site_file import SiteFile

SITE = SiteFile(name="north", read={"duration_unit": "days"})


def about(**more):
    """A private study of the column x. The column `row` tells the patients apart."""
    keys = {"covariates": ["row", "x"], "caps": {"row": [0, 99], "x": [-1e6, 1e6]}}
    if "levels" in more or "eligibility" in more:
        keys = {"covariates": ["row", *more.get("levels", ())], "caps": {"row": [0, 99]}}
    return tfl.Study(
        outcome="y", family="binary", treatment="a", exchange="private", epsilon=1, **keys | more
    )


def frame_of(values):
    """The rows count down to 0, so that a patient who is put first moves nobody's number."""
    return pd.DataFrame({"y": 0, "a": 1, "row": np.arange(len(values))[::-1], "x": values})


def read(study, data, site=SITE):
    """Each usable row's value of x, by its number."""
    columns = private_table(study, data, site).columns
    return dict(zip(columns["row"], columns.get("x", columns["row"]), strict=True))


def assert_alike(study, save, usual, odd):
    """The odd patient comes first and is unusable, and the others are all usable."""
    before = read(study, save(usual))
    assert len(before) == len(usual)
    assert read(study, save([odd, *usual])) == before


def test_a_missing_code_in_two_spellings_is_missing_beside_numbers_and_beside_text():
    study = about(missing_values=["70", "70.0"])
    assert read(study, frame_of([70, 71])) == read(study, frame_of(["?", 70, 71])) == {0: 71}


def test_a_true_among_ones_recodes_no_other_row():
    site = SiteFile(name="north", codes={"x": {"True": "5", "1": "7"}})
    assert read(about(), frame_of([True, 1, 1]), site) == {2: 5, 1: 7, 0: 7}
    assert read(about(), frame_of([1, True, True]), site) == {2: 7, 1: 5, 0: 5}


def test_a_blank_among_long_identifiers_merges_no_patients_unless_pandas_has(tmp_path):
    site = SiteFile(name="north", policy={"patient_id": "mrn"})
    ids = [None, *range(10**17, 10**17 + 40)]
    frame = frame_of([1] * 41)
    whole = frame.assign(mrn=pd.array(ids, "Int64"))
    whole.to_parquet(tmp_path / "d.parquet")
    as_objects = frame.assign(mrn=pd.Series(ids, dtype=object))
    for data in (whole, as_objects, pl.from_pandas(whole), tmp_path / "d.parquet"):
        assert len(set(private_table(about(), data, site).cluster)) == 40
    rounded = private_table(about(), frame.assign(mrn=pd.Series(ids, dtype=float)), site)
    assert 'dtype="Int64"' in rounded.notes[0].text


CHANGED_BY_PANDAS = [10**5000, 10**17, 1j, "\ud800"]
CELLS = [1, 1.0, True, "1", "True", "1\x00", "1\x00a", 0, -0.0, False, 70, 70.0, "70.0", 2.5, "2,5"]
CELLS += [None, np.nan, pd.NA, pd.NaT, np.inf, 1e300, 1e17, *CHANGED_BY_PANDAS, [1], {}, b"\xff"]
CELLS += [decimal.Decimal(text) for text in ("1.00", "sNaN", "1e9999")]
CELLS += ["I63.4", "0389", "389", "#REF!", "9" * 5000, "01/02/2020", "13/02/2020", "3 days"]
CELLS += [date.min, date.max, date(2020, 3, 1), "9999-12-31 23:59:59.9-12:00", timedelta.max, 43900]
CELLS += [pd.Timestamp("2020-03-01 23:30", tz="UTC"), pd.Timestamp("2020-03-02 00:30+01:00")]
CRITERIA = [[1, 70], [2016, np.inf], ["1", "0389"], ["2020-03-01"], {"from": 1, "to": 2020}]
CRITERIA += [{"from": date(2020, 2, 2)}, {"in": [date(2020, 3, 1)]}, {"in": ["1", 389, 10**17]}]
CRITERIA += [{"not_in": [True, "70"]}, {"starts_with": ["1", "2020-03-01"]}, ["2.5", "I63"]]
STUDIES = [
    about(missing_values=["70", "70.0"]),
    about(codes={"x": {"True": 5, "1": 7}}),
    about(levels={"x": ["1", "true", "70", "70.0", "100000000000000000"]}),
    *(about(eligibility={"x": criterion}) for criterion in CRITERIA),
]


def inferred(cells):
    """With the type that pandas picks, unless that itself changes a cell."""
    series = pd.Series(cells, dtype=object)
    would_change = any(cell is changed for cell in cells for changed in CHANGED_BY_PANDAS)
    return frame_of(series if would_change else series.infer_objects())


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(places=st.lists(st.integers(0, len(CELLS) - 1), min_size=2, max_size=6))
def test_no_cell_of_a_frame_changes_another(study, places):
    cells = [CELLS[place] for place in places]
    with_first = read(study, inferred(cells))
    with_first.pop(len(cells) - 1, None)
    assert with_first == read(study, inferred(cells[1:]))


WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


@pytest.mark.parametrize(
    ("kind", "shown_as", "usual", "odd"),
    [
        ("dta", "%tm", 720, 999_999),
        ("dta", "%tw", 3120, -999_999),
        ("dta", "%tq", 240, 1e30),
        ("dta", "%td", 21_915, 9_999_999),
        ("dta", "%tc", 21_915 * 86_400_000, 1e18),
        ("dta", "%tcHH:MM", 2020 * 86_400_000, 1e30),
        ("sav", "DATE11", 13_797_216_000, 1e15),
        ("sav", "DATETIME20", 13_797_216_000, -1e15),
        ("xpt", "DATE9", 21_915, 9_999_999),
        ("xpt", "TIME8", 2020 * 86_400, 1e30),
    ],
)
def test_a_date_that_no_calendar_holds_is_missing(tmp_path, kind, shown_as, usual, odd):
    def save(values):
        path = tmp_path / f"d.{kind}"
        WRITERS[kind](frame_of(np.array(values, float)), path, variable_format={"x": shown_as})
        return path

    assert read(about(), save([usual])) == {0: 2020}
    assert_alike(about(), save, [usual], odd)
    exact = tfl.Study(outcome="y", family="binary", treatment="a", covariates=["x"])
    with pytest.raises(tfl.InputError, match=r"'x' has 1 missing value \(first at row 1\)"):
        load_table(exact, save([odd, usual]), "north", SITE)


@pytest.mark.parametrize("kind", [*WRITERS, "parquet"])
def test_a_byte_that_is_no_character_spoils_only_its_cell(tmp_path, kind):
    def save(values):
        path = tmp_path / f"d.{kind}"
        frame = frame_of(values).assign(patient_id=values)
        if kind == "parquet":
            frame.to_parquet(path, compression=None)
        else:
            WRITERS[kind](frame, path)
        path.write_bytes(path.read_bytes().replace(b"QQQQ", b"Q\xffQQ"))
        return path

    assert_alike(about(levels={"x": ["léger", "grave"]}), save, ["léger", "grave"], "QQQQ")


def test_a_cell_is_not_taken_for_the_start_of_a_second_sas_data_set(tmp_path):
    def save(values):
        pyreadstat.write_xport(frame_of(values), tmp_path / "d.xpt")
        return tmp_path / "d.xpt"

    assert_alike(about(), save, ["1", "2"], "HEADER RECORD*******MEMBER  HEADER RECORD")


@pytest.mark.parametrize("holder", ["parquet", "polars", "pandas"])
@pytest.mark.parametrize(
    ("kind", "odd"),
    [
        (pa.date32(), 2**31 - 1),
        (pa.timestamp("us"), 2**63 - 1),
        (pa.timestamp("ms", "Europe/Paris"), 2**50),
        (pa.duration("ms"), 2**62),
    ],
)
def test_arrows_dates_beyond_pythons_are_missing(tmp_path, holder, kind, odd):
    def save(values):
        column = pa.array(values, pa.int32() if kind == pa.date32() else pa.int64()).cast(kind)
        table = pa.table(frame_of(values).drop(columns="x")).append_column("x", column)
        pq.write_table(table, tmp_path / "d.parquet")
        if holder == "pandas":
            return table.to_pandas(types_mapper=pd.ArrowDtype)
        return pl.from_arrow(table) if holder == "polars" else tmp_path / "d.parquet"

    assert_alike(about(), save, [18_000, 19_000], odd)


def test_a_duration_too_long_for_python_spoils_only_its_row_of_a_workbook(tmp_path):
    def save(values):
        frame_of(values).to_excel(tmp_path / "d.xlsx", index=False, startrow=2, startcol=1)
        book = openpyxl.load_workbook(tmp_path / "d.xlsx")
        for cell in book.active["E"]:
            cell.number_format = "[h]:mm:ss"
        book.save(tmp_path / "d.xlsx")
        return tmp_path / "d.xlsx"

    assert_alike(about(), save, [1.5, 2], 1e10)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize(
    ("column", "usual", "odd"),
    [
        ("as.Date(x, origin = '1970-01-01')", "18262", "1e17"),
        ("as.difftime(x, units = 'hours')", "48", "1e30"),
        ("x", "'1'", r"'\xff'"),
        ("factor(x, x)", "'1'", r"'\xff'"),
    ],
)
def test_an_odd_cell_from_r_spoils_no_other(tmp_path, column, usual, odd):
    def save(values):
        script = (
            f"x <- c({', '.join(values)});"
            f"saveRDS(data.frame(y = 0, a = 1, row = rev(seq_along(x)), x = {column}), 'd.rds')"
        )
        subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
        return tmp_path / "d.rds"

    assert_alike(about(), save, [usual], odd)
