"""The explicit forms of [eligibility] choose the same patients from every kind of data."""

import re
import sqlite3
import subprocess
import tomllib
from contextlib import closing
from datetime import date, datetime
from pathlib import Path
from shutil import which

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import PENALISED, assert_same, keys, patients, sites, study, write_site, write_toml
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.private_table import private_table
from flower_tfl.protocol.reasons import reason
from flower_tfl.results.report.advice import explain
from flower_tfl.study.plan import format_of
from flower_tfl.study.site_file import SiteFile

TIMES = ["2020-02-29 23:59:59", "2020-03-01 00:00:00", "2020-05-31 23:59:59", "2020-06-01 00:00:00"]
ROWS = pd.DataFrame(
    {
        "y": [0, 1, 0, 1, 0],
        "a": [0, 0, 1, 1, 0],
        "row": [0, 1, 2, 3, 4],
        "age": [59.9, 60, 75, 75.1, None],
        "admitted": pd.to_datetime([*TIMES, None]),
        "concept": [201826, 316139, 443238, 201826, None],
        "dx": ["I63", "i63.4", "0389", "389", None],
    }
)
CRITERIA = [
    ("age = { from = 60, to = 75 }", [1, 2]),
    ("age = { from = 75 }", [2, 3]),
    ("age = { to = 60, not_in = [59.9] }", [1]),
    ("admitted = { from = 2020-03-01, to = 2020-05-31 }", [1, 2]),
    ("admitted = { to = 2020-02-29 }", [0]),
    ("admitted = { from = 2020, to = 2020 }", [0, 1, 2, 3]),
    ("admitted = { in = [2020-02-29, 2020-05-31] }", [0, 2]),
    ("admitted = { not_in = [2020-05-31] }", [0, 1, 3]),
    ("concept = { in = [201826, 443238] }", [0, 2, 3]),
    ("concept = { not_in = [201826] }", [1, 2]),
    ('concept = { starts_with = ["20", "31"] }', [0, 1, 3]),
    ('dx = { in = ["0389"] }', [2]),
    ('dx = { in = ["389"] }', [3]),
    ("dx = { in = [389] }", [2, 3]),
    ('dx = { not_in = ["I63", "389"] }', [1, 2]),
    ('dx = { starts_with = ["I63"] }', [0, 1]),
    ('dx = { starts_with = ["I63"], not_in = ["I63.4"] }', [0]),
    ('dx = ["0389"]', [2]),
]
SITE = SiteFile(name="north", policy={"min_cell": 0})


def in_sqlite(path):
    with closing(sqlite3.connect(path.with_suffix(".db"))) as connection:
        ROWS.to_sql("cohort", connection, index=False)
    database = {"url": f"sqlite:///{path.stem}.db", "query": "SELECT * FROM cohort"}
    return tfl.Site.load(write_toml(path, {"name": "north", "database": database}))._read_data()


def in_r(path):
    if not which("Rscript"):
        pytest.skip("R is not installed")
    ROWS.to_csv(path.with_suffix(".csv"), index=False)
    script = (
        'x <- read.csv("rows.csv", na.strings = "", colClasses = c(dx = "factor"));'
        'x$admitted <- as.POSIXct(x$admitted, tz = "UTC"); saveRDS(x, "rows.rds")'
    )
    subprocess.run(["Rscript", "-e", script], cwd=path.parent, check=True)


WRITERS = {
    "csv": lambda path: ROWS.to_csv(path, index=False),
    "tsv": lambda path: ROWS.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda path: ROWS.to_excel(path, index=False),
    "parquet": ROWS.to_parquet,
    "dta": lambda path: pyreadstat.write_dta(ROWS, path),
    "sav": lambda path: pyreadstat.write_sav(ROWS, path),
    "xpt": lambda path: pyreadstat.write_xport(ROWS, path),
    "rds": in_r,
    "toml": in_sqlite,
    "pandas": lambda path: ROWS,
    "polars": lambda path: pl.from_pandas(ROWS),
}


def about(line, **more):
    criteria = tomllib.loads(line)
    return study(covariates=["row"], modifiers=[], levels={}, eligibility=criteria, **more)


def kept(line, data, site=SITE):
    """The rows that are eligible, on which the private exchange must agree."""
    exact = load_table(about(line), data, "north", site)
    private = private_table(
        about(line, exchange="private", epsilon=1, caps={"row": [0, 9]}), data, site
    )
    assert sorted(exact.columns["row"]) == sorted(private.columns["row"]), line
    return sorted(exact.columns["row"])


def kept_of(line, values, site=SITE):
    rows = ROWS.head(len(values)).assign(x=pd.Series(values, dtype=object))
    return kept(f"x = {line}", rows, site)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_form_chooses_the_same_rows_from_every_reader(tmp_path, kind):
    path = tmp_path / f"rows.{kind}"
    made = WRITERS[kind](path)
    data = path if made is None else made
    for line, rows in CRITERIA:
        assert kept(line, data) == rows, line


def test_long_codes_keep_every_digit():
    codes = [999000011000000103, 999000011000000104]
    assert kept_of("{ in = [999000011000000103] }", codes) == [0]
    assert kept_of("{ not_in = [999000011000000103] }", list(map(str, codes))) == [1]


def test_a_listed_number_with_a_thousands_mark_is_read_once_the_site_declares_its_decimal():
    codes = ["201,826", "316,139", "4,329,847"]
    with pytest.raises(tfl.InputError, match=r"'201,826', in which the mark .* set decimal"):
        kept_of("{ not_in = [201826] }", codes)
    site = SiteFile(name="n", policy={"min_cell": 0}, read={"decimal": "."})
    assert kept_of("{ in = [201826, 4329847] }", codes, site) == [0, 2]


def test_the_last_moment_of_a_day_is_in_it():
    times = ["2020-05-31 23:59:59.9", datetime(2020, 5, 31, 23, 59, 59, 999999), date(2020, 6, 1)]
    assert kept_of("{ to = 2020-05-31 }", times) == [0, 1]


def test_a_sites_own_codes_and_order_of_dates_come_first():
    codes = {"x": {"stroke": "I63.9", "open": "2021-01-01"}}
    site = SiteFile(name="n", policy={"min_cell": 0}, codes=codes, read={"date_order": "dmy"})
    assert kept_of('{ starts_with = ["I63"] }', ["stroke", "I61"], site) == [0]
    assert kept_of("{ from = 2020-03-01 }", ["01/03/2020", "03/01/2020", "open"], site) == [0, 2]


def test_value_labels_are_read_if_the_criterion_names_them(tmp_path):
    labels = {"concept": {201826: "diabetes", 316139: "heart failure", 443238: "diabetic foot"}}
    pyreadstat.write_sav(ROWS, tmp_path / "rows.sav", variable_value_labels=labels)
    assert kept('concept = { starts_with = ["diab"] }', tmp_path / "rows.sav") == [0, 2, 3]
    assert kept("concept = { not_in = [201826] }", tmp_path / "rows.sav") == [1, 2]


def test_numbers_are_never_taken_for_dates():
    with pytest.raises(tfl.InputError, match=r"the criterion is on dates.*a spreadsheet's counts"):
        kept_of("{ from = 2020-03-01 }", [43800, 43900, 44000])


def test_a_level_that_is_barred_is_no_level():
    assert study(eligibility={"stage": {"not_in": ["I"]}}).levels["stage"] == ("II", "III")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("x = {}", "should be a range"),
        ("x = { form = 1 }", "'from'"),
        ("x = { from = 75, to = 60 }", "Swap them"),
        ("x = { from = 2019, to = 2020-05-31 }", "two numbers or two dates"),
        ("x = { to = 2020-05-31T12:00:00 }", "days count whole"),
        ('x = { to = "2020-02-30" }', "is no date"),
        ("x = { in = [] }", "should list 1 to"),
        ('x = { in = "I63" }', "should be a list"),
        ("x = { in = [1], from = 0 }", "should have one of"),
        ('x = { starts_with = ["I63*"] }', "no wildcard"),
        ("x = [2020-03-01, 2020-05-31]", "write { from = 2020-03-01, to = 2020-05-31 }"),
        ("y = { in = [1] }", "by their outcome"),
        ("a = { not_in = [1] }", "keeps one arm"),
        ('sex = { not_in = ["M"] }', "no longer varies"),
        ('stage = { starts_with = ["V"] }', "keeps none"),
    ],
)
def test_a_form_that_cannot_be_meant_is_refused(line, words):
    with pytest.raises(tfl.InputError, match=re.escape(words)):
        study(eligibility=tomllib.loads(line))


EXPLICIT = {
    "age": {"from": 45},
    "admitted": {"from": date(2020, 1, 10), "to": date(2020, 4, 20)},
    "dx": {"starts_with": ["I63"], "not_in": ["I63.6"]},
    "ward": {"in": [1, 2, 3, 5]},
}


def with_criteria(frame):
    random = np.random.default_rng(len(frame))
    hours = pd.to_timedelta(random.integers(0, 24 * 120, len(frame)), "h")
    return frame.assign(
        admitted=pd.Timestamp("2020-01-01") + hours,
        dx=random.choice(["I63", "I63.4", "I63.6", "I61"], len(frame), p=[0.4, 0.4, 0.1, 0.1]),
        ward=random.integers(1, 6, len(frame)),
    )


def filtered(frame):
    in_period = (frame.admitted >= "2020-01-10") & (frame.admitted < "2020-04-21")
    return frame[
        (frame.age >= 45) & in_period & frame.dx.isin(["I63", "I63.4"]) & (frame.ward != 4)
    ]


@pytest.mark.parametrize("more", [{}, {"exchange": "summary"}, PENALISED, PRIVATE])
def test_a_study_gives_what_filtering_each_file_would(more):
    home, north = (with_criteria(patients(seed, 900 + seed)) for seed in (0, 1))
    result = tfl.simulate(study(eligibility=EXPLICIT, **more), home, {"north": north})
    assert_same(result, tfl.simulate(study(**more), filtered(home), {"north": filtered(north)}))


@pytest.mark.slow
def test_by_files_it_travels_as_format_4_and_reaches_the_report(cli, tmp_path):
    plan = write_toml(Path("study.toml"), keys(eligibility=EXPLICIT, **PENALISED))
    frames = {name: with_criteria(patients(i, 900 + i)) for i, name in enumerate(["home", "north"])}
    policy = {"exchanges": ["summary"]}
    home, north = (write_site(tmp_path, name, rows, policy=policy) for name, rows in frames.items())
    assert f"of {len(filtered(frames['north']))} eligible" in cli("check", plan, north).out
    assert cli("request", plan, home, "--out", "request.json").status == 0
    assert '"format_version": 4' in Path("request.json").read_text(encoding="utf-8")
    assert "from = 2020-01-10" in cli("inspect", "request.json").out
    assert cli("respond", "request.json", north, "--out", "reply.json", "--yes").status == 0
    assert cli("combine", "request.json", home, "reply.json", "--out", "out").status == 0
    assert list(pd.read_csv("out/sites.csv").n) == [len(filtered(rows)) for rows in frames.values()]
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert (
        "eligible patients had admitted from 2020-01-10 to 2020-04-20; age of 45 or more; "
        "dx starting with I63, other than I63.6; ward = 1 or 2 or 3 or 5."
    ) in report
    assert "A period included the whole of its first and last days." in report


def test_a_site_that_declines_the_form_is_said_to_need_an_upgrade():
    said = explain(reason("bad_request"), study(eligibility={"age": {"from": 60}}))
    assert "'eligibility.age'" in said and "0.4.0" in said and "needs an upgrade" in said


def test_one_meaning_has_one_fingerprint():
    typed = study(eligibility={"x": {"from": 60, "to": np.inf}, "z": {"to": date(2020, 5, 31)}})
    again = study(eligibility={"z": {"to": "2020-05-31"}, "x": {"from": 60.0}})
    assert typed.fingerprint == again.fingerprint
    text, number = (study(eligibility={"x": {"in": [code]}}) for code in ("389", 389))
    assert text.fingerprint != number.fingerprint


def test_a_list_keeps_the_format_and_the_fingerprint_that_version_0_3_gave_it():
    plan = study(eligibility={"age": [60, np.inf], "dx": ["0389", 1], "stage": ["I", "II"]})
    assert format_of(plan) == 3
    assert plan.fingerprint == "798d45a6eeef1c178779638a5b61ca97bdec998353f9dc101397ebc2eaa2a7f8"


def test_the_criteria_that_init_suggests_can_be_switched_on(cli):
    sites()[0].to_csv("home.csv", index=False)
    assert cli("init", "home.csv", "--outcome", "y", "--treatment", "a").status == 0
    text = Path("study.toml").read_text(encoding="utf-8")
    suggested = re.search(r"# \[eligibility\].*?\n\n", text, re.DOTALL)[0]
    Path("study.toml").write_text(
        text.replace(suggested, re.sub("(?m)^# ", "", suggested)), "utf-8"
    )
    criteria = tfl.Study.load("study.toml").eligibility
    parts = {key for criterion in criteria.values() for key in criterion.parts}
    assert parts == {"from", "to", "in", "not_in", "starts_with"}
