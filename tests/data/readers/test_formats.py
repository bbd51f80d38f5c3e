"""One table, saved in every format and form, is one table."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import assert_same, patients, sites, study, write_site

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.readers.read import stem
from flower_tfl.study.site_file import Layout

LEVELS = {"sex": ["F", "M"], "stage": ["I", "II", "très grave"]}
PLAN = study(12, levels=LEVELS, missing="drop", bootstrap={"replicates": 12, "cluster": "ward"})


def dressed(frame):
    frame = frame.assign(
        stage=frame.stage.replace("III", "très grave"), ward=np.arange(len(frame)) % 40 + 1
    )
    # Halves, which every format holds exactly.
    return frame.assign(age=((frame.age * 2).round() / 2).where(frame.index != 7))


FRAME = dressed(patients(5))
SOURCES = {name: dressed(frame) for name, frame in sites(count=1)[1].items()}
CSV = FRAME.to_csv(index=False, lineterminator="\n")
CODED = FRAME.assign(sex=FRAME.sex.map({"F": 1, "M": 2}))
SEX_LABELS = {"sex": {1: "F", 2: "M"}}


def text(content, encoding="utf-8", name="data.csv"):
    return name, lambda path: path.write_bytes(content.encode(encoding))


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def r_table(separator):
    header, *rows = csv(sep=separator, na_rep="NA").splitlines()
    return "\n".join([header, *(f'"{i}"{separator}{row}' for i, row in enumerate(rows, 1))])


def workbook(path):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["the export"]}).to_excel(writer, sheet_name="notes")
        FRAME.to_excel(writer, sheet_name="rows", startrow=3, startcol=1, index=False)
        writer.sheets["rows"]["A1"] = "Patients, 2024"
        writer.sheets["rows"][f"B{len(FRAME) + 7}"] = "Source: the registry"


def zipped(*names):
    def write(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in names:
                archive.writestr(name, CSV)

    return write


FORMS = {
    "zip": ("data.csv.zip", zipped("data.csv")),
    "zip from a Mac": (
        "data.zip",
        zipped(
            "out/", "out/data.csv", "out/.DS_Store", "out/README.txt", "__MACOSX/out/._data.csv"
        ),
    ),
    "csv": text(CSV),
    "tsv": text(csv(sep="\t"), name="data.tsv"),
    "pipes": text(csv(sep="|"), name="data.txt"),
    "gzip": ("data.csv.gz", lambda path: path.write_bytes(gzip.compress(CSV.encode()))),
    "bom and crlf": text(CSV.replace("\n", "\r\n"), "utf-8-sig"),
    "old mac": text(CSV.replace("\n", "\r")),
    "utf-16": text(csv(sep="\t"), "utf-16"),
    "utf-16 unmarked": text(CSV, "utf-16-be"),
    "windows-1252": text(CSV, "cp1252"),
    "decomposed accents": text(CSV.replace("è", "e\u0300")),
    "decimal commas": text(csv(sep=";", decimal=",")),
    "quoted decimal commas": text(csv(decimal=",")),
    "semicolons with points": text(csv(sep=";")),
    "sep line": text("sep=;\n" + csv(sep=";", decimal=",")),
    "title": text("Registry export, 2024; age and sex\n\n" + CSV),
    "empty rows": text(CSV.replace("\n", "\n\n,,,,,,\n", 5) + "\n \n\x1a"),
    "row names": text(csv(index=True)),
    "R's row names": text(r_table("\t")),
    "R's row names and commas": text(r_table(",")),
    "R's spaces": text(r_table(" ")),
    "trailing delimiter": text(CSV.replace("\n", ",\n")),
    "spaces": text(CSV.replace(",", " , ").replace("\n", " \n")),
    "all quoted": text(csv(quoting=1)),
    "upper-case names": text(csv(FRAME.rename(columns=str.upper))),
    "1.0 for 1": text(csv(FRAME.astype({"y": float, "a": float, "ward": float}))),
    "TRUE and FALSE": text(csv(FRAME.assign(a=np.where(FRAME.a, "TRUE", "FALSE"), y=FRAME.y == 1))),
    **{
        f"missing as {mark}": text(csv(na_rep=mark))
        for mark in ("NA", "N/A", "NaN", ".", "NULL", "#N/A", ".a")
    },
    "unused junk": text(
        csv(pd.concat([FRAME, pd.DataFrame({"n": ['1,5 "x"\nÿ', "1.234"]})[["n", "n"]]], axis=1)),
        "latin-1",
    ),
    "a stray NUL": text(csv(FRAME.assign(note=["\0", *["-"] * (len(FRAME) - 1)]))),
    "a name in two cases": text(csv(FRAME.assign(AGE="unused"))),
    "text named .xls": text(csv(sep="\t"), name="data.xls"),
    "parquet": ("data.parquet", FRAME.to_parquet),
    "excel": ("data.xlsx", lambda path: FRAME.to_excel(path, index=False)),
    "excel with notes": ("data.xlsx", workbook),
    "stata": ("data.dta", lambda path: pyreadstat.write_dta(FRAME, path)),
    "old stata, labelled": (
        "data.dta",
        lambda path: FRAME.astype({"sex": "category"}).to_stata(path, version=114),
    ),
    "stata, labels on 0/1": (
        "data.dta",
        lambda path: pyreadstat.write_dta(
            FRAME, path, variable_value_labels={"a": {0: "Control", 1: "Treated"}}
        ),
    ),
    "spss, labelled": (
        "data.sav",
        lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=SEX_LABELS),
    ),
    "spss, 99 missing": (
        "data.sav",
        lambda path: pyreadstat.write_sav(
            FRAME.fillna({"age": 99}), path, missing_ranges={"age": [99]}
        ),
    ),
    "sas transport 5": (
        "data.xpt",
        lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    ),
    "sas transport 8": (
        "data.xpt",
        lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=8),
    ),
}
FRAMES = {
    "nullable": lambda: FRAME.convert_dtypes(),
    "arrow": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda: FRAME.astype("category"),
    "objects": lambda: FRAME.astype(object).set_axis(FRAME.index[::-1] % 7),
    "strings": lambda: FRAME.astype(str),
    "bytes": lambda: FRAME.assign(sex=[one.encode() for one in FRAME.sex]),
    "booleans": lambda: FRAME.astype({"a": bool, "ckd": "boolean"}),
    "polars": lambda: pl.from_pandas(FRAME),
    "lazy polars": lambda: (
        pl.from_pandas(FRAME).with_columns(pl.col("sex").cast(pl.Categorical)).lazy()
    ),
}


@pytest.fixture(scope="module")
def clean():
    return tfl.simulate(PLAN, FRAME, SOURCES)


@pytest.mark.parametrize("form", FORMS)
def test_files(form, tmp_path, clean):
    name, write = FORMS[form]
    write(tmp_path / name)
    assert_same(tfl.simulate(PLAN, tmp_path / name, SOURCES), clean)


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form, clean):
    assert_same(tfl.simulate(PLAN, FRAMES[form](), SOURCES), clean)


def test_a_sites_own_names_codes_and_marks(tmp_path, clean):
    local = CODED.assign(a=FRAME.a + 1, age=FRAME.age.fillna(-99)).rename(
        columns={"age": "Věk", "a": "y", "y": "a"}
    )
    site = write_site(
        tmp_path,
        "target",
        local,
        columns={"age": "Věk", "a": "y", "y": "a"},
        codes={"sex": {"1": "F", "2": "M"}, "a": {"1": 0, "2": 1}},
        read={"missing_values": [-99], "encoding": "cp1250"},
    )
    site.with_name("data.csv").write_bytes(csv(local).replace("è", "e").encode("cp1250"))
    site.write_text(
        site.read_text() + '\n[codes.stage]\n"tres grave" = "très grave"\n', encoding="utf-8"
    )
    assert_same(tfl.simulate(PLAN, site, SOURCES), clean)


def test_a_declared_level_is_never_missing(tmp_path):
    plan = study(levels={"sex": ["F", "NA"], "stage": ["I", "II", "None"]}, missing_values=["None"])
    frame = patients(0).replace({"M": "NA", "III": "None"})
    frame.to_csv(tmp_path / "data.csv", index=False)
    table = load_table(plan, tmp_path / "data.csv", "t")
    assert (table.columns["sex"] == (frame.sex == "NA")).all() and table.rows == len(frame)


def test_codes_and_labels_that_disagree_are_refused(tmp_path):
    labels = {"sex": {1: "2", 2: "1"}}
    pyreadstat.write_sav(CODED, tmp_path / "data.sav", variable_value_labels=labels)
    with pytest.raises(tfl.InputError, match="codes and its value labels both fit"):
        load_table(study(levels=LEVELS | {"sex": [1, 2]}), tmp_path / "data.sav", "t")


def small(ages, separator=","):
    return "\n".join(
        separator.join(row) for row in [("y", "a", "age"), *(("1", "0", age) for age in ages)]
    )


SMALL = study(covariates=["age"], modifiers=[], levels={})


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (small(['"1,234.5"', "2.5", "1 234"]), [1234.5, 2.5, 1234]),
        (small(["1.234,5", "1,234", "−2,5"], ";"), [1234.5, 1.234, -2.5]),
        (small(["1.234", "2.500"]), [1.234, 2.5]),
        (small(["1e3", "+.5", "６１．５"]), [1000, 0.5, 61.5]),
    ],
)
def test_numbers_that_the_file_settles(tmp_path, content, expected):
    (tmp_path / "data.csv").write_text(content, encoding="utf-8")
    assert list(load_table(SMALL, tmp_path / "data.csv", "t").columns["age"]) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (small(['"1,234"', "15"]), "about one or about a thousand"),
        (small(["1.234", "15"], ";"), "about one or about a thousand"),
        (small(["1,5", "2,5", "1.234"], ";"), "'1.234', not a finite number.*line 4"),
        (small(["61", "6,5"]), "line 3 has 4 cells and the header has 3"),
        ("id,age,a,y\n1,6,5,1,0\n2,7,5,0,1", "line 2 has 5 cells"),
        (small(["61", "62"]) + "\n1,0", "line 4 has 2 cells"),
        (small(['"61', "62", "63"]), "line 2 has a quote that is not closed"),
        (small(["<5", "1_0", "61 years"]), "'<5', '1_0', '61 years', not a finite number"),
        (small(["inf"]), "'inf', not a finite number"),
        (small(["1e200"]), "beyond"),
        ("y,a,age,age\n1,0,5,6", "more than once"),
        ("y,a,Age,AGE\n1,0,5,6", "more than once"),
        ("y,a,agee\n1,0,5", "no column 'age'. Did you mean 'agee'"),
        ("y,a,age\n", "no rows"),
        ("", "empty"),
        ("\0\1\2\0\3" * 50, "not a text file"),
        ("PAR1 and no more", "damaged"),
        ("PK\3\4 and no more", "damaged"),
        ("$FL2 and no more", "damaged"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_ambiguous_and_damaged_files_name_the_cause(tmp_path, content, words):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(tfl.InputError, match=f"data.csv: .*{words}"):
        load_table(SMALL, tmp_path / "data.csv", "t")


def test_the_site_file_settles_what_a_file_leaves_open(tmp_path):
    (tmp_path / "data.csv").write_text(small(["1.234", "15"], ";"))
    table = load_table(SMALL, tmp_path / "data.csv", "t", Layout(read={"decimal": ","}))
    assert list(table.columns["age"]) == [1234, 15]
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        FRAME[:9].to_excel(writer, sheet_name="old")
        FRAME[:5].to_excel(writer, sheet_name="new")
    with pytest.raises(tfl.InputError, match="sheets 'old', 'new' all have"):
        load_table(SMALL, tmp_path / "two.xlsx", "t")
    assert load_table(SMALL, tmp_path / "two.xlsx", "t", Layout(read={"sheet": "new"})).rows == 5


def two_members(version):
    def write(path):
        for name in ("VISITS", "PEOPLE"):
            earlier = path.read_bytes() if path.exists() else None
            pyreadstat.write_xport(FRAME, path, table_name=name, file_format_version=version)
        path.write_bytes(earlier + path.read_bytes()[240:])

    return write


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("t.zip", zipped("a.csv", "b.csv"), "zip archive of 'a.csv', 'b.csv'"),
        ("t.zip", zipped("a.xlsx"), "zip archive of 'a.xlsx'"),
        ("t.zip", lambda path: path.write_bytes(b"PK\3\4 and no more"), "zip archive is damaged"),
        ("t.xpt", two_members(5), "2 data sets, 'VISITS', 'PEOPLE'"),
        ("t.xpt", two_members(8), "2 data sets, 'VISITS', 'PEOPLE'"),
        (
            "t.por",
            lambda path: pyreadstat.write_por(FRAME[["y", "a", "age"]], path),
            "SPSS portable",
        ),
    ],
)
def test_files_that_are_not_one_table_are_named(tmp_path, name, write, words):
    write(tmp_path / name)
    with pytest.raises(tfl.InputError, match=words):
        load_table(SMALL, tmp_path / name, "t")


def test_a_site_is_named_after_its_file():
    names = ["north.csv", "north.csv.gz", "north.CSV.zip", "north.zip", "st.mary.zip"]
    assert [stem(Path(name)) for name in names] == ["north"] * 4 + ["st.mary"]


def test_a_cut_off_archive(tmp_path):
    (tmp_path / "data.gz").write_bytes(gzip.compress(CSV.encode())[:-30])
    with pytest.raises(tfl.InputError, match="cut off"):
        load_table(PLAN, tmp_path / "data.gz", "t")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "age (years)",
        "2nd",
        "Größe",
        "年齢",
        "a:b",
        "x`y",
        "log",
        "Intercept",
        "lambda",
        "$x_1$",
        "=A1",
        'q"t',
        "a,b",
        "1",
    ],
)
def test_any_name_works_in_any_role(tmp_path, name):
    target, sources = sites(count=1)
    expected = tfl.simulate(
        study(6, modifiers=["ckd"], estimators=["fed_ss"]), target, sources
    ).tidy()
    for old in ("y", "a", "ckd"):
        new = {"y": "y", "a": "a", "ckd": "ckd", old: name}
        quoted = f"`{new['ckd'].replace('`', '``')}`"
        plan = study(
            6,
            outcome=new["y"],
            treatment=new["a"],
            covariates=["age", "sex", new["ckd"], "stage"],
            modifiers=[new["ckd"]],
            models={"propensity": f"age + sex + {quoted} + stage"},
            estimators=["fed_ss"],
        )
        target.rename(columns=new).to_csv(tmp_path / "t.csv", index=False)
        found = tfl.simulate(
            plan, tmp_path / "t.csv", {"north": sources["north"].rename(columns=new)}
        ).tidy()
        assert list(found.term[1:]) == [new["a"], new["ckd"], f"{new['a']}:{new['ckd']}"]
        assert found.term.is_unique and list(found.estimate) == list(expected.estimate)
