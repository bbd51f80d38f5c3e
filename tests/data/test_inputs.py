"""Cells that change on the way in are read as they were meant, or refused by name."""

import struct

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import assert_same, patients, row, sites, study

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.readers.decode import with_constants
from flower_tfl.data.readers.raw import Cells
from flower_tfl.study.site_file import Layout

FRAME = patients(3)


def saved(folder, name, write):
    write(folder / name)
    return folder / name


def short_transport(frame, path):
    """A SAS transport file whose last column, `age`, has 4 bytes."""
    frame = frame[["y", "a", "age"]]
    pyreadstat.write_xport(frame, path, file_format_version=5)
    data = bytearray(path.read_bytes())
    entry, start = data.index(b"age     "), data.index(b"HEADER RECORD*******OBS") + 80
    data[entry - 4 : entry - 2] = struct.pack(">h", 4)
    rows = b"".join(data[start + 24 * row :][:20] for row in range(len(frame)))
    path.write_bytes(data[:start] + rows + b" " * (-len(rows) % 80))


def single(frame):
    return frame.astype({"age": "float32"})


NARROW = {
    "stata": lambda f, folder: saved(folder, "t.dta", single(f).to_stata),
    "parquet": lambda f, folder: saved(folder, "t.parquet", single(f).to_parquet),
    "sas": lambda f, folder: saved(folder, "t.xpt", lambda path: short_transport(f, path)),
    "pandas": lambda f, _: single(f),
    "nullable": lambda f, _: f.astype({"age": "Float32"}),
    "arrow": lambda f, _: f.astype({"age": "float32[pyarrow]"}),
    "half": lambda f, _: f.astype({"age": "float16"}),
    "categories": lambda f, _: single(f).astype({"age": "category"}),
    "polars": lambda f, _: pl.from_pandas(single(f)),
    "widened": lambda f, folder: saved(folder, "t.csv", single(f).astype({"age": float}).to_csv),
}


def of_age(**keys):
    return study(**{"covariates": ["age"], "modifiers": [], "levels": {}} | keys)


@pytest.mark.parametrize("form", NARROW)
def test_codes_and_levels_match_at_the_columns_own_precision(form, tmp_path):
    data = NARROW[form](FRAME.assign(age=np.resize([0.1, 61.3, 99.9], 300)), tmp_path)
    assert load_table(of_age(missing="drop", missing_values=["99.9"]), data, "t").dropped == 100
    coded = load_table(of_age(), data, "t", Layout(codes={"age": {"99.9": 90}})).columns["age"]
    assert list(coded[2::3]) == [90] * 100
    assert coded[1] != 61.3 and coded[1] == pytest.approx(61.3, rel=1e-3)  # as the file has it
    levels = load_table(of_age(levels={"age": [99.9, 0.1, 61.3]}), data, "t").columns["age"]
    assert list(levels) == [1, 2, 0] * 100


@pytest.mark.parametrize("size", range(3, 8))
def test_short_sas_numbers(size):
    (stored,) = struct.unpack(">d", struct.pack(">d", -99.9)[:size].ljust(8, b"\0"))
    cells = Cells(None, numbers=np.array([stored, -99.8]), storage=("sas", size))
    assert list(with_constants(cells, [-99.9]).numbers) == [-99.9, -99.8]


def test_a_long_code_is_rounded_only_in_a_column_that_rounds():
    frame = FRAME.assign(age=np.resize([99_999_999, 100_000_000, 5], 300))
    plan = of_age(missing="drop", missing_values=[99_999_999])
    assert load_table(plan, frame, "t").dropped == 100
    assert load_table(plan, single(frame[frame.age != 1e8]), "t").dropped == 100


def test_letter_case_does_not_matter_in_levels_codes_and_marks():
    plan = study(missing="drop", missing_values=["unknown"])
    clean = FRAME.assign(age=FRAME.age.mask(FRAME.index < 5), stage=FRAME.stage.shift(-3))
    loud = (
        clean.assign(sex=clean.sex.map({"F": "f", "M": "MALE"}), stage=clean.stage.str.lower())
        .astype(object)
        .fillna("UNKNOWN")
    )
    found = load_table(plan, loud, "t", Layout(codes={"sex": {"male": "M"}}))
    assert found.digest() == load_table(plan, clean, "t").digest() and found.dropped == 8


def test_letter_case_tells_apart_levels_that_differ_in_nothing_else():
    plan = of_age(levels={"age": ["aa", "Aa", "Na"]}, missing="drop")
    table = load_table(plan, FRAME.assign(age=np.resize(["aa", "Aa", "Na", "NA"], 300)), "t")
    assert list(table.columns["age"]) == [0, 1, 2] * 75
    with pytest.raises(tfl.InputError, match="holds 'AA', not among its levels"):
        load_table(plan, FRAME.assign(age="AA"), "t")


DAYS = pd.Series(pd.Timestamp("2019-06-01") + pd.to_timedelta(np.arange(300) * 3, "D"))
MOMENTS = DAYS + pd.to_timedelta(np.arange(300) * 271, "s")


def statistical(kind, **options):
    write = getattr(pyreadstat, f"write_{kind}")
    return lambda f, folder: saved(folder, f"t.{kind}", lambda path: write(f, path, **options))


DATED = {
    "zone": lambda f, _: f.assign(age=f.age.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "polars": lambda f, _: pl.from_pandas(f),
    "csv": lambda f, folder: saved(folder, "t.csv", f.to_csv),
    "iso": lambda f, _: f.assign(age=f.age.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z")),
    "parquet": lambda f, folder: saved(folder, "t.parquet", f.to_parquet),
    "excel": lambda f, folder: saved(folder, "t.xlsx", f.to_excel),
    "stata": statistical("dta"),
    "stata, own format": statistical("dta", variable_format={"age": "%tcDD/NN/CCYY_HH:MM"}),
    "spss": statistical("sav"),
    "sas": statistical("xport"),
}


@pytest.mark.parametrize("form", DATED)
@pytest.mark.parametrize("dates", [DAYS, MOMENTS], ids=["days", "moments"])
def test_dates_are_the_same_decimal_years_in_every_format(form, dates, tmp_path):
    frame, plan = FRAME.assign(age=dates.mask(dates.index == 5)), of_age(missing="drop")
    table = load_table(plan, DATED[form](frame, tmp_path), "t")
    assert table.digest() == load_table(plan, frame, "t").digest() and table.dropped == 1


def test_decimal_years():
    dates = ["2021-07-02 12:00", "2020-07-02", "2020-01-01T01:00+01:00", "1900-01-01 00:00:00"]
    plan = of_age(missing="drop", missing_values=["1900-01-01"])
    table = load_table(plan, FRAME[:4].assign(age=dates), "t")
    assert list(table.columns["age"]) == [2021.5, 2020.5, 2020]


@pytest.mark.parametrize(
    ("shown_as", "count"), [("%tdDD/NN/CCYY", 22097), ("%tm", 726), ("%tq", 242)]
)
def test_statas_own_calendars(shown_as, count, tmp_path):
    data = statistical("dta", variable_format={"age": shown_as})(FRAME.assign(age=count), tmp_path)
    assert set(load_table(of_age(), data, "t").columns["age"]) == {2020 + 182 / 366}


@pytest.mark.parametrize("spelling", ["%m/%d/%y %H:%M", "%d.%m.%y", "%d-%b-%y", "%Y-%m"])
def test_uncertain_dates_get_one_message(spelling, tmp_path):
    frame = FRAME.assign(day=DAYS.dt.strftime(spelling), age=np.resize(["61", "62", "0,5"], 300))
    frame.to_csv(tmp_path / "t.csv", sep=";")
    with pytest.raises(tfl.InputError, match=r"csv: column 'day' holds dates .* 2021-03-31.*$"):
        load_table(of_age(covariates=["age", "day"]), tmp_path / "t.csv", "t")


def test_dates_and_numbers_do_not_mix():
    for most, odd, words in (
        (DAYS, 43831, "'43831' among its dates"),
        (FRAME.age, DAYS[0], "dates among its numbers"),
    ):
        with pytest.raises(tfl.InputError, match=rf"{words} \(1 row, first at row 8"):
            load_table(
                of_age(), FRAME.assign(age=most.astype(object).mask(DAYS.index == 7, odd)), "t"
            )
    with pytest.raises(tfl.InputError, match="A date cannot be the outcome"):
        load_table(of_age(family="continuous"), FRAME.assign(y=DAYS), "t")


AGES = FRAME[:8].assign(age=[18, 110, 300, -1, 95, 50, np.nan, 0])


def test_a_value_outside_its_range_is_an_error_or_missing():
    with pytest.raises(
        tfl.InputError,
        match=r"'-1', '300', outside its range of 18 to 110 \(2 rows, first at row 3.*$",
    ):
        load_table(of_age(ranges={"age": [18, 110]}, models={"tilting": "log(age)"}), AGES[:6], "t")
    table = load_table(of_age(ranges={"age": [18, np.inf]}, missing="drop"), AGES, "t")
    assert list(table.columns["age"]) == [18, 110, 300, 95, 50] and table.dropped == 3
    (note,) = table.notes
    assert note.text.endswith("range of 18 to inf: in 2 rows, first at row 4.")
    assert note.discreet(3).endswith("range of 18 to inf: in some rows.")


def test_ranges_come_before_caps_and_caps_before_transforms():
    plan = of_age(
        ranges={"age": [0, 110]},
        caps={"age": [1, 90]},
        missing="drop",
        models={"tilting": "log(age)"},
    )
    table = load_table(plan, AGES, "t")
    assert list(table.columns["age"]) == [18, 90, 90, 50, 1]
    assert table.notes[1].text.startswith("Moved 3 values of column 'age'")
    assert table.notes[1].discreet(4).startswith("Moved some values of column 'age'")


@pytest.mark.parametrize("form", NARROW)
def test_a_value_on_a_bound_is_inside_at_any_precision(form, tmp_path):
    data = NARROW[form](FRAME.assign(age=np.resize([0.7, 61.3, 99.9], 300)), tmp_path)
    table = load_table(of_age(ranges={"age": [0.7, 99.9]}, caps={"age": [0.7, 99.9]}), data, "t")
    assert table.rows == 300 and not any("Moved" in note.text for note in table.notes)


def test_a_cap_gives_what_capped_data_give():
    target, sources = sites(family="continuous", count=1)
    found = tfl.simulate(study(family="continuous", caps={"y": [-1, 2]}), target, sources)
    target, north = (frame.assign(y=frame.y.clip(-1, 2)) for frame in (target, sources["north"]))
    assert_same(found, tfl.simulate(study(family="continuous"), target, {"north": north}))


def test_dropping_every_row_is_not_blamed_on_the_models():
    (target, sources), plan = sites(), study(missing="drop")
    sources["north"] = sources["north"].assign(age=np.nan)
    north = row(tfl.simulate(plan, target, sources), "north")
    assert north.status == "declined" and "'age'" in north.reason and "Too few" not in north.reason
    with pytest.raises(
        tfl.InputError, match="no row is left, since each lacks a usable value of 'age'"
    ):
        tfl.simulate(plan, sources["north"], {"south": sources["south"]})
    with pytest.raises(tfl.InputError, match=r"'age' has no value in any row(?!.*drop)"):
        load_table(study(), sources["north"], "t")
