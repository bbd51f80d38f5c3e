"""Cells that change on the way in are read as they were meant, or refused by name."""

import struct

import numpy as np
import polars as pl
import pyreadstat
import pytest
from helpers import patients, study

import flower_tfl as tfl
from flower_tfl.study.site_file import Layout
from flower_tfl.tables.check import load_table
from flower_tfl.tables.precision import with_constants
from flower_tfl.tables.raw import Cells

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
