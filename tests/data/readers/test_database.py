"""[database] in a site file, against a real PostgreSQL, SQLite and DuckDB."""

import socket
import sqlite3
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    PENALISED,
    ROOT,
    assert_same,
    keys,
    patients,
    sites,
    study,
    write_site,
    write_toml,
)
from postgres import PASSWORD

import flower_tfl as tfl
from flower_tfl.data.private_table import private_table
from flower_tfl.data.readers import database
from flower_tfl.protocol.files import read_message

pytestmark = pytest.mark.xdist_group("postgres")


@pytest.fixture(autouse=True)
def in_many_chunks(monkeypatch):
    monkeypatch.setattr(database, "CHUNK_CELLS", 700)


@pytest.fixture(params=["postgresql", "sqlite", "duckdb"])
def stored(request, tmp_path):
    """Stores a frame as the table `cohort`, and gives the keys that reach it."""

    def store(frame):
        if request.param == "postgresql":
            server = request.getfixturevalue("postgres")
            server.load("cohort", frame)
            return {"url": server.url, "password_env": "TFL_PASSWORD"}
        if request.param == "duckdb":
            return in_duckdb(tmp_path, frame)
        with closing(sqlite3.connect(tmp_path / "cohort.db")) as connection:
            frame.to_sql("cohort", connection, index=False, if_exists="replace")
        return {"url": "sqlite:///cohort.db"}

    return store


def in_duckdb(folder, frame):
    pytest.importorskip("duckdb_engine")
    import duckdb

    with closing(duckdb.connect(folder / "cohort.duckdb")) as connection:
        connection.register("given", frame)
        connection.execute("CREATE OR REPLACE TABLE cohort AS SELECT * FROM given")
    return {"url": "duckdb:///cohort.duckdb"}


def site_file(folder, reach, query="SELECT * FROM cohort", name="north", **more):
    keys = {"name": name, "database": {**reach, "query": query}, **more}
    return write_toml(folder / f"{name}.toml", keys)


def on_postgres(server, **changes):
    return {"url": server.url, "password_env": "TFL_PASSWORD", **changes}


def rows_of(file, plan):
    table = pd.DataFrame(tfl.Site.load(file)._read_table(plan).columns)
    return table.sort_values(list(table), ignore_index=True)


def asked(cli, folder, **changes):
    plan = write_toml(folder / "study.toml", keys(**changes))
    home = write_site(folder, "home", sites()[0], policy={"exchanges": ["replicates", "private"]})
    assert cli("request", plan, home, "--out", "request.json").status == 0


def test_a_query_gives_the_result_of_the_same_rows_in_a_file(stored, tmp_path):
    target, sources = sites()
    north = sources["north"].assign(patient_id=range(400))
    north.loc[:150, "age"] = north.loc[::9, "stage"] = None  # a column that starts NULL
    plan = study(exchange="summary", missing="drop")
    file = site_file(tmp_path, stored(north), "-- 100% of :it\nSELECT * FROM cohort;\n")
    found = tfl.simulate(plan, target, {"north": file})
    assert_same(found, tfl.simulate(plan, target, {"north": north}), 1e-7)
    assert found.sites().n.iloc[1] == len(north.dropna())


def test_postgresql_types_mean_what_they_do_in_a_file(postgres, tmp_path):
    frame = patients(1).round(2)
    frame = frame.assign(
        a=frame.a == 1,
        seen=pd.date_range("2020-01-01", periods=300).astype(str),
        stay=[f"{days} days" for days in range(1, 301)],
        mrn=[str(10**18 + row // 2) for row in range(300)],
        weight=frame.age * 3,
        typed=frame.age.astype(str).where(frame.index != 5, "NA"),
    ).round(2)
    types = {"age": "numeric(7,2)", "weight": "real", "stage": "char(9)", "mrn": "numeric(20)"}
    postgres.load("cohort", frame, **types, seen="date", stay="interval")
    plan = study(
        covariates=[*keys()["covariates"], "seen", "stay", "weight", "typed"],
        missing="drop",
        bootstrap={"cluster": "mrn"},
    )
    read = {"duration_unit": "days"}
    query = site_file(tmp_path, on_postgres(postgres), read=read)
    file = write_site(tmp_path, "file", frame, read=read)
    pd.testing.assert_frame_equal(rows_of(query, plan), rows_of(file, plan), check_exact=True)
    assert len(np.unique(tfl.Site.load(query)._read_table(plan).cluster)) == 150


def test_an_array_is_refused_as_a_value(postgres, tmp_path):
    postgres.load("cohort", patients(1))
    query = "SELECT y, a, ARRAY[age] AS age, sex, ckd, to_json(ARRAY[stage]) AS stage FROM cohort"
    with pytest.raises(tfl.InputError, match=r"(?s)column 'age' holds '\[.*column 'stage'"):
        rows_of(site_file(tmp_path, on_postgres(postgres), query), study())


def test_each_cell_of_sqlite_may_have_its_own_type(tmp_path):
    frame = patients(2).round(2)
    with closing(sqlite3.connect(tmp_path / "cohort.db")) as connection:
        connection.execute(f"CREATE TABLE cohort ({', '.join(frame)})")
        rows = [
            [str(cell) if index % 3 else cell for cell in row]
            for index, row in enumerate(frame.to_numpy().tolist())
        ]
        connection.executemany(f"INSERT INTO cohort VALUES ({','.join('?' * len(rows[0]))})", rows)
        connection.commit()
    query = site_file(tmp_path, {"url": "sqlite:///cohort.db"})
    file = write_site(tmp_path, "file", frame)
    pd.testing.assert_frame_equal(rows_of(query, study()), rows_of(file, study()))


def test_the_order_of_rows_changes_no_byte_of_a_reply(cli, stored, tmp_path):
    asked(cli, tmp_path)
    file = site_file(tmp_path, stored(patients(3)), "SELECT * FROM cohort ORDER BY random()")
    for out in ("one.json", "two.json"):
        assert cli("respond", "request.json", file, "--out", out, "--yes").status == 0
    assert read_message(Path("one.json")).has_answer
    assert Path("one.json").read_bytes() == Path("two.json").read_bytes()


def test_a_target_on_a_database_goes_from_init_to_a_result(cli, stored, tmp_path):
    target, sources = sites()
    query = "SELECT * FROM cohort ORDER BY random()"
    home = site_file(tmp_path, stored(target), query, "home")
    north = write_site(tmp_path, "north", sources["north"])
    assert cli("init", home, "--outcome", "y", "--treatment", "a").status == 0
    assert "can take part" in cli("check", "study.toml", home, "--as-target").out
    write_toml(tmp_path / "study.toml", keys())  # whose replicates `combine` must draw again
    assert cli("request", "study.toml", home, "--out", "request.json").status == 0
    assert cli("respond", "request.json", north, "--out", "north.json", "--yes").status == 0
    done = cli("combine", "request.json", home, "north.json", "--out", "out", "--no-report")
    assert done.status == 0, done.err


def test_a_private_study_reads_a_query_too(stored, tmp_path):
    target, sources = sites()
    caps = {"age": [20, 100], "ckd": [0, 1]}
    plan = study(**{**PENALISED, "exchange": "private"}, epsilon=3, caps=caps)
    file = site_file(tmp_path, stored(sources["north"]), policy={"exchanges": ["private"]})
    found = tfl.simulate(plan, target, {"north": file})
    assert_same(found, tfl.simulate(plan, target, {"north": sources["north"]}), 1e-7)
    assert found.sites().status.iloc[1] == "selected"


LOST = (
    "SELECT *, CASE WHEN row_id = 250 THEN pg_terminate_backend(pg_backend_pid()) END FROM cohort"
)
FAILURES = {
    "wrong password": ({"password_env": "WRONG"}, "refused the login", "password in WRONG"),
    "no password": ({"password_env": "UNSET"}, "variable UNSET is not set"),
    "no driver": ({"url": "postgresql+pg8000://reader@127.0.0.1/x"}, "no driver", "psycopg"),
    "no address": ({"url": "warehouse"}, "not an address"),
    "no file": ({"url": "sqlite:///absent.db"}, "no SQLite file", "absent.db"),
    "bad query": ({"query": "SELECT * FROM kohort"}, "query failed", '"kohort" does not exist'),
    "late fault": ({"query": "SELECT *, 1 / (row_id - 250) FROM cohort"}, "division by zero"),
    "lost connection": ({"query": LOST}, "connection was lost", "no row was used"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_is_explained_at_the_site_and_nothing_leaves(
    cli, postgres, tmp_path, monkeypatch, failure
):
    changes, *said = FAILURES[failure]
    monkeypatch.setenv("WRONG", "wrong-s3cret")
    asked(cli, tmp_path)
    postgres.load("cohort", patients(3).assign(row_id=range(300)))
    query = changes.get("query", "SELECT * FROM cohort")
    file = site_file(tmp_path, on_postgres(postgres, **changes), query)
    done = cli("respond", "request.json", file, "--out", "north.json", "--yes")
    assert all(words in done.out + done.err for words in ["north.toml, [database]", *said])
    assert read_message(Path("north.json")).content.code == "data_unreadable"
    assert "cohort" not in Path("north.json").read_text()
    written = "".join(path.read_text() for path in tmp_path.glob("north*.json*"))
    for secret in (PASSWORD, "wrong-s3cret"):
        assert secret not in done.out + done.err + written
    assert not (tmp_path / "absent.db").exists()


def test_a_server_that_is_down_is_not_called_a_wrong_password(postgres, tmp_path):
    url = f"postgresql+psycopg://reader@/postgres?host={tmp_path}"
    with pytest.raises(tfl.InputError, match=r"could not connect .* database is running"):
        rows_of(site_file(tmp_path, on_postgres(postgres, url=url)), study())


@pytest.mark.parametrize(
    "query",
    [
        "WITH gone AS (DELETE FROM cohort RETURNING *) SELECT * FROM gone",
        "WITH none AS (SELECT 1) DELETE FROM cohort RETURNING *",
        "SELECT 1; COMMIT; DELETE FROM cohort; COMMIT",
        "DELETE FROM cohort RETURNING *",
    ],
)
def test_a_query_cannot_write(stored, tmp_path, query):
    reach = stored(patients(3))
    with pytest.raises(tfl.InputError, match=r"may only read|starts with SELECT"):
        rows_of(site_file(tmp_path, reach, query), study())
    assert len(rows_of(site_file(tmp_path, reach), study())) == 300


def test_duckdb_makes_no_file(tmp_path, monkeypatch):
    reach = in_duckdb(tmp_path, patients(3))
    monkeypatch.chdir(tmp_path)
    copying = site_file(tmp_path, reach, "SELECT 1; COPY cohort TO 'copy.csv'; SELECT 2")
    with pytest.raises(tfl.InputError, match="may only read"):
        rows_of(copying, study())
    with pytest.raises(tfl.InputError, match=r"query failed .*syntax error"):
        rows_of(site_file(tmp_path, reach, "SELECT * FROM FROM"), study())
    with pytest.raises(tfl.InputError, match="no DuckDB file"):
        rows_of(site_file(tmp_path / "elsewhere", reach), study())
    assert {path.name for path in tmp_path.rglob("*.*")} == {"cohort.duckdb", "north.toml"}


def test_duckdb_in_memory_reads_the_files_that_a_query_names(tmp_path):
    pytest.importorskip("duckdb_engine")
    patients(3).to_parquet(path := tmp_path / "rows.parquet")
    file = site_file(tmp_path, {"url": "duckdb:///:memory:"}, f"SELECT * FROM '{path}'")
    assert len(rows_of(file, study())) == 300


@pytest.mark.parametrize("name", ["file:cohort.db?mode=ro&uri=true", "file:{}?uri=true"])
def test_sqlite_takes_a_uri(tmp_path, name):
    (folder := tmp_path / "our data").mkdir()
    with closing(sqlite3.connect(folder / "cohort.db")) as connection:
        patients(3).to_sql("cohort", connection, index=False)
    url = f"sqlite:///{name.format((folder / 'cohort.db').as_posix())}"
    assert len(rows_of(site_file(folder, {"url": url}), study())) == 300


ODD_CELLS = [
    ("date", "infinity"),
    ("date", "0044-03-15 BC"),
    ("timestamp", "-infinity"),
    ("timestamptz", "20000-01-01"),
    ("time", "24:00"),
    ("interval", "170000000 years"),
    ("daterange", "[2020-01-01,infinity)"),
    ("date[]", "{infinity}"),
    ("jsonb", "1" + "0" * 400),
    ("jsonb", "1" + "0" * 5000),
]


@pytest.mark.parametrize(("kind", "cell"), ODD_CELLS, ids=lambda text: text[:12])
def test_a_cell_that_python_cannot_hold_stops_no_other_row(postgres, tmp_path, kind, cell):
    postgres.load("cohort", patients(3).assign(valid_to=[cell, *[None] * 299]), valid_to=kind)
    file = site_file(tmp_path, on_postgres(postgres))
    assert len(rows_of(file, study())) == 300
    site = tfl.Site.load(file)
    private = study(exchange="private", epsilon=1, caps={"age": [0, 99], "ckd": [0, 1]})
    using_it = private.model_copy(update={"eligibility": {"valid_to": (0.0, 3000.0)}})
    assert private_table(private, site._read_data(), site._settings).rows == 300
    assert private_table(using_it, site._read_data(), site._settings).rows == 0


def test_an_infinite_date_that_the_study_uses_is_named_and_can_be_mapped(postgres, tmp_path):
    dates = ["infinity", "2019-01-01", "2021-01-01"] * 100
    postgres.load("cohort", patients(3).assign(valid_to=dates), valid_to="date")
    plan = study(eligibility={"valid_to": {"from": "2020-01-01"}})
    with pytest.raises(tfl.InputError, match=r"'valid_to' holds 'infinity'.*under \[codes\]"):
        rows_of(site_file(tmp_path, on_postgres(postgres)), plan)
    mapped = site_file(
        tmp_path, on_postgres(postgres), codes={"valid_to": {"infinity": "2999-01-01"}}
    )
    assert len(rows_of(mapped, plan)) == 200


def test_text_that_is_not_utf8_stops_no_other_row_of_sqlite(tmp_path):
    with closing(sqlite3.connect(tmp_path / "cohort.db")) as connection:
        patients(3).to_sql("cohort", connection, index=False)
    query = "SELECT *, CAST(x'ff' AS TEXT) AS remark FROM cohort"
    assert len(rows_of(site_file(tmp_path, {"url": "sqlite:///cohort.db"}, query), study())) == 300


@pytest.mark.slow
def test_a_server_that_never_answers_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "CONNECT_SECONDS", 2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://reader@127.0.0.1:{silent.getsockname()[1]}/postgres"
        with pytest.raises(tfl.InputError, match=r"could not connect .*timeout"):
            rows_of(site_file(tmp_path, {"url": url}), study())


@pytest.mark.slow
def test_a_locked_table_is_given_up_with_a_line_in_the_log(cli, postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "LOCK_SECONDS", 1)
    asked(cli, tmp_path)
    postgres.load("cohort", patients(3))
    file = site_file(tmp_path, on_postgres(postgres))
    with postgres.connect() as other, other.transaction():
        other.execute("LOCK TABLE cohort")
        cli("respond", "request.json", file, "--out", "north.json", "--yes")
    assert read_message(Path("north.json")).content.code == "data_unreadable"
    assert "stayed locked" in (tmp_path / "north.audit.jsonl").read_text(encoding="utf-8")
    assert len(rows_of(file, study())) == 300


def test_a_function_cannot_write_where_no_rollback_would_undo_it(postgres, tmp_path):
    postgres.load("cohort", patients(3))
    postgres.run("CREATE SEQUENCE IF NOT EXISTS counter")
    file = site_file(tmp_path, on_postgres(postgres), "SELECT *, nextval('counter') FROM cohort")
    with pytest.raises(tfl.InputError, match="read-only transaction"):
        rows_of(file, study())


@pytest.mark.parametrize(
    "text",
    [
        '[database]\nurl = "postgresql://me:s3cret@host/db"\nquery = "SELECT 1"',
        '[database]\nurl = "mssql+pyodbc:///?odbc_connect=PWD%3Ds3cret"\nquery = "SELECT 1"',
        '[database]\nurl = "postgresql://me@host/db?password=s3cret"',
        '[database]\nurl = "postgresql://me@host/db"\nquery = "SELECT 1"\npassword = "s3cret"',
        '[database]\nurl = "sqlite:///a"\nquery = "SELECT 1"\npassword_env = "s3cret!"',
        '[database]\nurl = "postgresql://me@host/db"\nquery = "SELECT 1"\npassword_env = "s3cret"',
        'database = "postgresql://me:s3cret@host/db"',
        'data = "postgresql://me:s3cret@host/db"',
    ],
)
def test_a_password_in_the_site_file_is_refused_and_not_repeated(tmp_path, text):
    (file := tmp_path / "north.toml").write_text(f'name = "north"\n{text}')
    with pytest.raises(tfl.InputError, match=r"password_env|\[database\]") as error:
        rows_of(file, study())
    assert "s3cret" not in str(error.value)


def test_a_site_file_names_its_data_once(tmp_path):
    with pytest.raises(tfl.InputError, match="both the key 'data' and"):
        tfl.Site.load(site_file(tmp_path, {"url": "sqlite:///a.db"}, data="a.csv"))


def test_a_site_without_the_extra_declines_and_says_how_to_get_it(cli, tmp_path, monkeypatch):
    asked(cli, tmp_path)
    monkeypatch.setitem(sys.modules, "sqlalchemy", None)
    file = site_file(tmp_path, {"url": "sqlite:///cohort.db"})
    done = cli("respond", "request.json", file, "--out", "north.json", "--yes")
    assert "flower-tfl[database]" in done.out + done.err
    assert "flower-tfl[database]" in cli("check", "study.toml", file).err
    assert read_message(Path("north.json")).content.code == "lacks_extra"
    assert '"data_unreadable"' in Path("north.json").read_text()  # which older targets know


OMOP = """
CREATE TABLE person AS SELECT n AS person_id, 1950 AS year_of_birth, 8507 AS gender_concept_id
  FROM generate_series(1, 5) n;
CREATE TABLE observation_period AS SELECT person_id,
  DATE '2010-01-01' AS observation_period_start_date,
  DATE '2020-01-31' AS observation_period_end_date FROM person;
CREATE TABLE drug_era (person_id int, drug_concept_id int, drug_era_start_date date);
INSERT INTO drug_era VALUES (1, 1308216, '2020-01-01'), (1, 974166, '2020-01-05'),
  (2, 974166, '2020-01-01'), (3, 974166, '2020-01-01'), (3, 1308216, '2020-01-01'),
  (4, 974166, '2010-06-01'), (5, 1, '2020-01-01');
CREATE TABLE death AS SELECT 1 AS person_id, DATE '2020-01-11' AS death_date;
CREATE TABLE concept_ancestor AS SELECT 201826 AS ancestor_concept_id, 7 AS descendant_concept_id;
CREATE TABLE condition_occurrence
  (person_id int, condition_concept_id int, condition_start_date date);
INSERT INTO condition_occurrence VALUES (1, 7, '2020-01-02'), (2, 7, '2015-01-01');
"""


def test_the_manuals_query_on_omop_tables(postgres, tmp_path):
    """Patient 3 starts both drugs at once, 4 has no year of history, and 5 takes neither."""
    postgres.run(OMOP)
    text = (ROOT / "docs/data.md").read_text(encoding="utf-8").split("```toml")[2].split("```")[0]
    file = site_file(tmp_path, on_postgres(postgres), tomllib.loads(text)["database"]["query"])
    plan = tfl.Study(
        outcome="died",
        family="survival",
        time="days",
        horizon=20,
        treatment="drug",
        covariates=["age", "sex", "diabetes"],
        levels={"drug": ["hydrochlorothiazide", "lisinopril"], "sex": ["F", "M"]},
    )
    found = rows_of(file, plan)[["died", "days", "drug", "age", "sex", "diabetes"]]
    assert found.to_numpy().tolist() == [[0, 30, 0, 70, 1, 1], [1, 10, 1, 70, 1, 0]]


def test_a_stored_site_file_with_a_database_still_opens():
    site = tfl.Site.load(ROOT / "tests/stored/format-3-sealed/database.toml")
    assert site._data.database.password_env == "TFL_PASSWORD"
