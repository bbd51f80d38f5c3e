"""Dates and durations are read as such, or refused as such, with a way out that works."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import keys, patients, sites, study, write_toml
from openpyxl import Workbook

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.readers import plain_blocks, text_files
from flower_tfl.data.split import split_sites
from flower_tfl.study.site_file import Layout

FRAME = patients(3)[["y", "a", "age"]]
DAYS = pd.Series(pd.Timestamp("2019-01-01") + pd.to_timedelta(np.arange(300) * 37 % 900, "D"))
MOMENTS = DAYS + pd.to_timedelta(np.arange(300) * 7, "min")
PLAN = {"covariates": ["age", "day"], "modifiers": [], "levels": {}}


def decimal_years(moments):
    moments = pd.Series(pd.to_datetime(moments, format="ISO8601"))
    days = moments.dt.day_of_year - 1 + (moments - moments.dt.normalize()) / pd.Timedelta(days=1)
    return pytest.approx(list(moments.dt.year + days / (365 + moments.dt.is_leap_year)), abs=1e-10)


def read(cells, plan=None, codes=None, **reading):
    frame, layout = FRAME[: len(cells)].assign(day=cells), Layout(read=reading, codes=codes or {})
    return list(load_table(study(**PLAN | (plan or {})), frame, "t", layout).columns["day"])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d.%m.%Y", "%d. %m. %Y", "%Y.%m.%d.", "%m-%d-%Y"),
        *("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%d %B %Y", "%B %d, %Y", "%b. %d %Y", "%Y-%b-%d"),
        *("%A, %B %d, %Y", "%Y年%m月%d日", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"),
        *("%d%b%Y:%H:%M:%S", "%d.%m.%Y %H.%M", "%d.%m.%Y, %H:%M", "%a, %d %b %Y %H:%M:%S GMT"),
    ],
)
def test_a_column_that_allows_one_order_is_read(spelling, tmp_path):
    dates = MOMENTS if "%M" in spelling else DAYS
    path = tmp_path / "t.csv"
    FRAME.assign(day=dates.dt.strftime(spelling)).to_csv(path, sep=";", decimal=",")
    table = load_table(study(**PLAN), path, "t")
    assert list(table.columns["day"]) == decimal_years(dates)
    assert list(table.columns["age"]) == list(FRAME.age)


def test_single_spellings():
    meant = {
        "16MAR2019": "2019-03-16",
        "1st of May 2019": "2019-05-01",
        "Sept 3rd, 2019": "2019-09-03",
        "16. März 2019": "2019-03-16",
        "3 juil. 2019": "2019-07-03",
        "2 de enero de 2019": "2019-01-02",
        "2019/3/4 12:05 AM": "2019-03-04 00:05",
        "2019/3/4 12:05 p.m.": "2019-03-04 12:05",
        "Mar  4 2019  2:30:09:000PM": "2019-03-04 14:30:09",
        "4 Mar 2019 0:30 +0100": "2019-03-03 23:30",
    }
    assert read(list(meant)) == decimal_years(list(meant.values()))
    assert read(["1/1/2019", "2/2/2020"]) == decimal_years(["2019-01-01", "2020-02-02"])


@pytest.mark.parametrize(
    "cell",
    ["31/02/2019", "3 jui 2019", "Mar 2019", "Mar-19", "16/03/2019 25:00", "16/03/2019 9:00 EST"],
)
def test_what_is_not_one_real_date_is_refused(cell):
    with pytest.raises(tfl.InputError, match=rf"'{cell}'.*1 row, first at row 3"):
        read(["16/03/2019", "01/02/2019", cell])


def test_an_open_order_is_refused_until_it_is_declared():
    cells = ["03/04/2019", "01/12/2020"]
    with pytest.raises(
        tfl.InputError, match=r"'03/04/2019' could be day first or month.*date_order"
    ):
        read(cells)
    assert read(cells, date_order="dmy") == decimal_years(["2019-04-03", "2020-12-01"])
    assert read(cells, date_order="mdy") == decimal_years(["2019-03-04", "2020-01-12"])


@pytest.mark.parametrize(
    ("cells", "reading", "words"),
    [
        (["16/03/2019", "03/17/2019"], {}, "more than one order.*'16/03/2019' and '03/17/2019'"),
        (["16/03/2019", "03/04/2019"], {"date_order": "mdy"}, "not month first.*'16/03/2019'"),
        (["16.03.2019", "03/04/2019"], {}, "'03/04/2019' could be"),
        (["16 Mar 2019", "03/04/2019"], {}, "'03/04/2019' could be"),
        (["16/03/2019", "2019-03-04"], {}, "swapped the day and the month"),
        (["16/03/2019", "2019-03-04"], {"date_order": "dmy"}, "swapped the day and the month"),
        (["16/03/19", "31/03/20"], {}, "day first or year first.*no century"),
        (["16/03/19", "31/03/20"], {"date_order": "dmy"}, "no century.*two_digit_years_from"),
        (["16-Mar-19", "17-Mar-20"], {"two_digit_years_from": 1950}, "day first or year first"),
    ],
)
def test_nothing_is_guessed_and_dropping_is_no_way_out(cells, reading, words):
    with pytest.raises(tfl.InputError, match=words) as refusal:
        read(cells, {"missing": "drop"}, **reading)
    assert "missing" not in str(refusal.value)


def test_two_digit_years_lie_in_the_declared_century():
    meant = decimal_years(["1950-03-16", "2049-03-01", "2000-02-29"])
    for order, cells in (
        (None, ["16/03/50", "01/03/49", "29/02/00"]),
        (None, ["Mar 16, 50", "Mar 1, 49", "Feb 29, 00"]),
        ("mdy", ["16-Mar-50", "01MAR49", "2/29/00"]),
        ("ymd", ["50/03/16", "49-Mar-01", "00.02.29"]),
    ):
        assert read(cells, date_order=order, two_digit_years_from=1950) == meant


def test_marks_and_codes_settle_no_order_and_match_in_any_spelling():
    drop = {"missing": "drop", "missing_values": ["31/12/9999", "1900-01-01"]}
    with pytest.raises(tfl.InputError, match="could be day first or month first"):
        read(["03/04/2019", "31/12/9999"], drop)
    cells = ["03/16/2019", "31/12/9999", "12/31/9999", "01/01/1900", "17/03/2019"]
    found = read(cells, drop, {"day": {"17/03/2019": "2019-03-17"}})
    assert found == decimal_years(["2019-03-16", "2019-03-17"])


def test_dates_that_are_levels_are_matched_as_text():
    assert read(["03/04/19", "04/03/19"], {"levels": {"day": ["04/03/19", "03/04/19"]}}) == [1, 0]


def test_other_faults_are_told_with_an_open_order():
    with pytest.raises(tfl.InputError, match=r"(?s)date_order.*holds 'unknown'"):
        read(["03/04/2019", "05/04/2019", "unknown"])


def test_the_last_row_of_a_large_file_settles_the_order_for_every_site(monkeypatch, tmp_path):
    monkeypatch.setattr(text_files, "LARGE", 4096)
    monkeypatch.setattr(plain_blocks, "BLOCK_BYTES", 2000)
    dates = pd.Series(pd.to_datetime(["2019-03-04"] * 299 + ["2019-03-16"]))
    frame = FRAME.assign(day=dates.dt.strftime("%m/%d/%Y"), site=["one"] * 150 + ["two"] * 150)
    frame.to_csv(tmp_path / "all.csv", index=False)
    tables, _ = split_sites(study(**PLAN), tmp_path / "all.csv", "site", Layout(), "one")
    assert [*tables["one"].columns["day"], *tables["two"].columns["day"]] == decimal_years(dates)


@pytest.mark.slow
def test_sites_that_spell_dates_differently_give_the_result_of_iso_dates(cli, tmp_path):
    target, sources = sites(rows=250)
    frames = {"home": target} | sources
    write_toml(tmp_path / "study.toml", keys(10, covariates=["age", "sex", "stage", "day"]))

    def run(out, dates, *spellings, target="home.csv"):
        for (name, frame), spelling in zip(frames.items(), spellings, strict=True):
            frame.assign(day=dates.dt.strftime(spelling)).to_csv(f"{name}.csv", index=False)
        return cli("run", "study.toml", target, "north.csv", "south.csv", "--out", out)

    def effects(out):
        return (tmp_path / out / "effects.csv").read_text()

    early = DAYS - pd.to_timedelta(DAYS.dt.day - 1 - DAYS.dt.day % 12, "D")  # no day is over 12
    iso, mixed = ["%Y-%m-%d"] * 3, ["%d/%m/%Y", "%d %b %Y", "%Y/%m/%d"]
    assert run("iso", DAYS, *iso).status == run("mixed", DAYS, *mixed).status == 0
    assert effects("mixed") == effects("iso")
    refused = run("open", early, *mixed)
    assert refused.status and 'date_order = "dmy"' in " ".join(refused.err.split())
    site = {"name": "home", "data": "home.csv"}
    write_toml(tmp_path / "home.toml", site | {"read": {"date_order": "dmy"}})
    assert run("declared", early, *mixed, target="home.toml").status == 0
    assert run("early", early, *iso, target="home.toml").status == 0
    assert effects("declared") == effects("early")


SURVIVAL = PLAN | {"covariates": ["age"], "family": "survival", "time": "day", "horizon": 30}


@pytest.mark.parametrize("spelling", [None, "%d/%m/%Y", "%d/%m/%y", "%Y-%m"])
@pytest.mark.parametrize("role", ["time", "sample_weights", "outcome", "treatment"])
def test_a_date_can_only_be_a_covariate(role, spelling):
    plan = (SURVIVAL if role == "time" else PLAN) | {"covariates": ["age"], role: "day"}
    with pytest.raises(tfl.InputError, match="column 'day' holds") as refusal:
        read(DAYS.dt.strftime(spelling) if spelling else DAYS, plan)
    assert "date_order" not in str(refusal.value)
    assert spelling == "%Y-%m" or "holds dates" in str(refusal.value)


LENGTHS = np.arange(300) * 0.25
SPANS = pd.Series(pd.to_timedelta(LENGTHS, "D"))


def in_file(name, write):
    def save(folder):
        write(FRAME.assign(day=SPANS), folder / name)
        return folder / name

    return save


def with_format(kind, shown_as, a_day=86_400):
    write = getattr(pyreadstat, f"write_{kind}")
    return in_file(
        f"t.{kind}",
        lambda f, path: write(
            f.assign(day=LENGTHS * a_day), path, variable_format={"day": shown_as}
        ),
    )


def write_workbook(frame, path):
    book = Workbook()
    for cells in [frame.columns, *frame.itertuples(index=False)]:
        book.active.append(list(cells))
    book.save(path)


DURATIONS = {
    "pandas": lambda _: FRAME.assign(day=SPANS),
    "arrow": lambda _: FRAME.assign(day=SPANS.astype("duration[ns][pyarrow]")),
    "numpy": lambda _: FRAME.assign(day=pd.Series(list(SPANS.to_numpy("m8[ns]")), dtype=object)),
    "polars": lambda _: pl.from_pandas(FRAME.assign(day=SPANS)),
    "csv": in_file("t.csv", pd.DataFrame.to_csv),
    "parquet": in_file("t.parquet", pd.DataFrame.to_parquet),
    "excel": in_file("t.xlsx", write_workbook),
    "spss": with_format("sav", "DTIME11"),
    "spss, hours": with_format("sav", "TIME8"),
    "sas": with_format("xport", "TIME8."),
    "sas, hours": with_format("xport", "HOUR5."),
    "stata": with_format("dta", "%tcHH:MM", 86_400_000),
    "stata, own format": with_format("dta", "%tchh:MM:SS.sss", 86_400_000),
}


@pytest.mark.parametrize("form", DURATIONS)
def test_a_duration_is_refused_until_its_unit_is_declared(form, tmp_path):
    data, plan = DURATIONS[form](tmp_path), study(**SURVIVAL)
    with pytest.raises(tfl.InputError, match=r"'day' holds durations.*duration_unit = \"days\""):
        load_table(plan, data, "t")
    for unit, days in (("days", 1), ("years", 365.25)):
        table = load_table(plan, data, "t", Layout(read={"duration_unit": unit}))
        np.testing.assert_allclose(table.columns["day"], LENGTHS / days, rtol=1e-14)


@pytest.mark.parametrize("shown_as", ["dd/mm/yyyy", "h:mm"])
def test_days_that_a_spreadsheet_shows_as_dates_are_refused(shown_as, tmp_path):
    def load(number_format):
        book = Workbook()
        book.active.append(["y", "a", "age", "day"])
        for days in (2.5, 100, 2000):
            book.active.append([1, 0, 60, days])
            book.active.cell(book.active.max_row, 4).number_format = number_format
        book.save(tmp_path / "t.xlsx")
        return list(load_table(study(**PLAN), tmp_path / "t.xlsx", "t").columns["day"])

    with pytest.raises(tfl.InputError, match=r"dates of about 1900.*Format the column as numbers"):
        load(shown_as)
    assert load("0.0") == [2.5, 100, 2000]


def test_a_date_with_an_unknown_time_is_never_offered_as_a_level():
    with pytest.raises(tfl.InputError, match="holds dates that cannot be read"):
        read(["16/03/2019 2 PM", "17/03/2019 11 AM"])


def test_durations_keep_their_sign_and_do_not_mix_with_numbers():
    spans = pd.to_timedelta([-1.5, 30, None], "h")
    assert read(spans, {"missing": "drop"}, duration_unit="hours") == [-1.5, 30]
    assert read(pd.Series([np.timedelta64(2, "Y")], dtype=object), duration_unit="days") == [
        730.485
    ]
    with pytest.raises(tfl.InputError, match="durations, such as '3 days', among its numbers"):
        read(["3 days", "72"], duration_unit="hours")


@pytest.mark.parametrize("shown_as", ["YEAR4.", "MONNAME3.", "EURDFDD10."])
def test_a_sas_date_is_a_date_whatever_part_of_it_is_shown(shown_as, tmp_path):
    path = tmp_path / "t.xpt"
    pyreadstat.write_xport(FRAME.assign(day=21_624.0), path, variable_format={"day": shown_as})
    assert list(load_table(study(**PLAN), path, "t").columns["day"][:1]) == decimal_years(
        ["2019-03-16"]
    )
