"""A criterion that may choose the wrong patients is remarked on, and the advice mends it."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import patients, write_site, write_toml

ROWS = 900
STUDY = """outcome = "y"
family = "binary"
treatment = "a"
covariates = ["age"]
exchange = "summary"
"""
DAYS = pd.Series(pd.date_range("2018-06-01", periods=ROWS, freq="33h"))


def cycle(*values):
    return pd.Series(np.resize(values, ROWS))


def write(criterion, values):
    """A study and two sites, which hold the values in the criterion's column."""
    Path("study.toml").write_text(f"{STUDY}[eligibility]\n{criterion}\n", encoding="utf-8")
    for seed, name in enumerate(["home", "north"]):
        rows = patients(seed, ROWS).assign(**{criterion.split()[0]: values})
        rows.to_csv(f"{name}.csv", index=False)


def run(cli, home="home.csv"):
    """The patients at the target, and the result's warnings."""
    done = cli("run", "study.toml", home, "north.csv", "--out", "out", "--no-report")
    assert done.status == 0, done.err
    said = [line for line in done.err.splitlines() if line.startswith("Warning: Target")]
    return pd.read_csv("out/sites.csv").n[0], " ".join(said)


def follow(advice, column):
    """Put the first line that the advice offers in place of the criterion."""
    line = re.search(rf"[Ww]rite ({column} = {{.*?}})", advice)[1]
    text = Path("study.toml").read_text(encoding="utf-8")
    Path("study.toml").write_text(re.sub(rf"(?m)^{column} = .*", line, text), encoding="utf-8")


TWO_MONTHS = cycle(*pd.date_range("2020-02-27", periods=9).astype(str))
LISTS = {
    "leading zeros": ('dx = ["0389"]', cycle("0389", "389", "4280"), 300, 300),
    "trailing zeros": ('dx = ["250.10"]', cycle("250.10", "250.1", "V45"), 300, 300),
    "recoded": ("score = [4, 5]\n[codes.score]\n1 = 5\n5 = 1", cycle(1, 1, 1, 5), 225, 225),
    "two dates": ('admitted = ["2020-03-01", "2020-03-04"]', TWO_MONTHS, 200, 400),
    "two years": (
        "admitted = [2019, 2020]",
        DAYS,
        (DAYS.dt.year == 2019).sum(),
        DAYS.dt.year.isin([2019, 2020]).sum(),
    ),
    "two concepts": ("concept_id = [201826, 443238]", cycle(201826, 316139, 443238), 900, 600),
    "two small codes": ("kind = [11, 87]", cycle(11, 42, 87), 900, 600),
    "parent code": ('dx = ["I63"]', cycle("I63", "I63.4", "I639", "I61"), 225, 675),
    "wildcard": ('dx = ["I63*", "I61"]', cycle("I60", "I63.4", "I639", "I61"), 225, 675),
}


@pytest.mark.parametrize("case", LISTS)
def test_a_list_keeps_its_meaning_and_the_line_offered_gives_the_other(cli, case):
    criterion, values, as_listed, as_meant = LISTS[case]
    write(criterion, values)
    count, advice = run(cli)
    assert count == as_listed
    assert "rite " + criterion.split()[0] in cli("check", "study.toml", "north.csv").out
    follow(advice, criterion.split()[0])
    assert run(cli) == (as_meant, "")


@pytest.mark.parametrize(
    ("criterion", "values"),
    [
        ("weight = [2000, inf]", cycle(1800, 2600, 3300, 4100)),
        ("year = [2019, 2020]", cycle(2018, 2019, 2020)),
        ("admitted = [2019, inf]", DAYS),
        ("score = [18, 80]", cycle(*range(18, 90))),
        ('stage = ["I", "II"]', cycle("I", "II", "III")),
        ("flag = [1]", cycle(0, 1)),
    ],
)
def test_a_list_that_is_plain_brings_no_warning(cli, criterion, values):
    write(criterion, values)
    assert run(cli)[1] == ""


@pytest.mark.parametrize("criterion", ["[2020, inf]", "{ from = 2020-01-01 }"])
def test_counts_of_days_are_refused_and_the_advised_query_reads_them(cli, criterion):
    write(f"index_date = {criterion}", DAYS)
    rows = patients(0, ROWS).assign(index_date=(DAYS - pd.Timestamp("1970-01-01")).dt.days)
    with closing(sqlite3.connect("home.db")) as connection:
        rows.to_sql("cohort", connection, index=False)

    def site(columns):
        database = {"url": "sqlite:///home.db", "query": f"SELECT {columns} FROM cohort"}
        return write_toml(Path("home.toml"), {"name": "home", "database": database})

    done = cli("run", "study.toml", site("*"), "north.csv", "--out", "out")
    assert done.status != 0 and "days since 1970" in done.err
    advised = re.search(r"select (date\(.*?\))", done.err)[1]
    count, _ = run(cli, site(f"y, a, age, {advised} AS index_date"))
    assert count == (DAYS.dt.year >= 2020).sum()


@pytest.mark.parametrize(
    ("criterion", "values", "cause"),
    [
        ("x = { from = 1 }", None, "which has no value in any row"),
        ('x = ["I63"]', None, "which has no value in any row"),
        ("x = [2019, 2021]", cycle(43500, 43900), "a spreadsheet's counts of days"),
        ("x = { from = 150 }", cycle(1.6, 1.8), "which holds numbers from 1.6 to 1.8"),
    ],
)
def test_the_cause_comes_before_too_few_rows(cli, criterion, values, cause):
    write(criterion, values)
    for command in (
        ("run", "study.toml", "home.csv", "north.csv", "--out", "out"),
        ("check", "study.toml", "home.csv"),
    ):
        error = cli(*command).err.partition("Error:")[2]
        assert error.index(cause) < error.index("max_parameter_share")


def test_a_source_that_declines_is_told_the_cause_first(cli):
    write("x = { from = 1 }", 1)
    home = write_site(Path(), "home", pd.read_csv("home.csv"))
    north = write_site(Path(), "north", pd.read_csv("north.csv").assign(x=None))
    cli("request", "study.toml", home, "--out", "request.json")
    done = cli("respond", "request.json", north, "--out", "reply.json", "--yes")
    assert "not in the reply: No row is eligible by column 'x'" in done.err


@pytest.mark.parametrize(
    ("criterion", "values", "words"),
    [
        ("x = { in = [1] }", cycle(1, *[2] * 29), "Hardly any row (30 of 900) is eligible"),
        ("x = { from = 18 }", cycle(7000, 25000), "No value of column 'x' comes near a bound"),
        ('x = { not_in = ["4"] }', cycle("III", "IV"), "No row has '4' in column 'x'"),
        ('x = { starts_with = ["I63.4"] }', cycle("I634", "I61"), "only in zeros, spaces or"),
    ],
)
def test_check_remarks_on_a_criterion_that_does_not_fit_the_site(cli, criterion, values, words):
    write(criterion, values)
    assert words in cli("check", "study.toml", "north.csv").out


def test_a_result_quotes_no_value_of_the_targets_column(cli):
    write('dx = ["I63"]', cycle("I63", "I63.4"))
    assert "I63.4" in run(cli)[1]
    stored = Path("out/result.json").read_text(encoding="utf-8")
    assert "starts_with" in stored and "I63.4" not in stored
