"""Each way out that a message offers is followed, and leads to the answer of the sound data."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, followed, write_site, write_toml

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.protocol.reasons import STAND_INS

BASE = {
    "outcome": "y",
    "treatment": "a",
    "covariates": ["age", "sex"],
    "exchange": "summary",
    "estimators": ["target_only"],
    "min_sources": 0,
}
SURVIVAL = {"family": "survival", "time": "days", "horizon": 365}
KINDS = {
    "binary": {"family": "binary"},
    "continuous": {"family": "continuous"},
    "count": {"family": "count"},
    "rate": {"family": "count", "time": "days"},
    "risk": SURVIVAL,
    "rmst": SURVIVAL | {"measure": "rmst"},
}
DROP = {"missing": "drop"}
FRAME = followed(1)


def sound(kind, rows=800):
    frame, random = followed(1, rows), np.random.default_rng(2)
    if kind == "continuous":
        return frame.assign(y=(frame.age / 10 - frame.a + random.normal(size=rows)).round(3))
    if kind in ("count", "rate"):
        time = frame.days / 365 if kind == "rate" else 1
        return frame.assign(y=random.poisson(time * np.exp(0.3 - 0.5 * frame.a)))
    return frame


@pytest.fixture
def run(cli):
    def run(data, keys, command="run"):
        if isinstance(data, pd.DataFrame):
            data.to_csv("t.csv", index=False)
            data = "t.csv"
        plan = write_toml(Path("study.toml"), BASE | keys)
        if command == "check":
            return cli("check", plan, data)
        ran = cli("run", plan, data, "--out", "out", "--no-report")
        ran.result = None if ran.status else tfl.Result.load("out")
        return ran

    return run


def save_site_file(message, *meanings):
    """As the message says to, with each gap filled in."""
    name = re.search(r"site file as (\S+)", message)[1]
    text = "\n".join(line for line in message.splitlines() if line.startswith(" " * 6))
    for meaning in meanings:
        text = text.replace("= ...", f"= {meaning}", 1)
    Path(name).write_text(text)
    return name


def notes(frame, **keys):
    return [one.text for one in load_table(tfl.Study(**BASE | keys), frame, "t").notes]


# Start–stop rows


def in_intervals(frame, step=90):
    frame = frame.assign(patient_id=np.random.default_rng(0).permutation(10**6)[: len(frame)])
    frame = frame.loc[frame.index.repeat(-(-frame.days // step))]
    start = step * frame.groupby(level=0).cumcount()
    stop = np.minimum(start + step, frame.days)
    return frame.assign(start=start, y=frame.y * (stop == frame.days), days=stop)


LONG = in_intervals(FRAME[:300]).reset_index(drop=True)
LAYOUTS = {
    "as counted": LONG,
    "shuffled, with no start": LONG.drop(columns="start").sample(frac=1, random_state=0),
    "lengths": LONG.assign(days=LONG.days - LONG.start).drop(columns="start"),
    "treatment changes": LONG.assign(a=LONG.a * (LONG.start > 0)).drop(columns="start"),
    "recurrent": LONG.assign(y=LONG.duplicated("patient_id", keep="last") * 1).drop(
        columns="start"
    ),
    "few patients": LONG[:40],
}


@pytest.mark.parametrize("cluster", [{}, {"bootstrap": {"cluster": "patient_id"}}])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_start_stop_rows_are_refused_whatever_the_cluster(run, layout, cluster):
    ran = run(LAYOUTS[layout], SURVIVAL | cluster)
    assert ran.status == 2 and "one row per patient" in ran.err and "[bootstrap]" not in ran.err


def test_start_stop_rows_need_no_identifier_and_one_row_each_mends_them(run):
    assert "one row per patient" in run(LONG.drop(columns=["start", "patient_id"]), SURVIVAL).err
    last = LONG.groupby("patient_id", sort=False).last().drop(columns="start")
    assert_same(run(last, SURVIVAL).result, run(FRAME[:300], SURVIVAL).result)


@pytest.mark.parametrize("size", [2, 5, 40])
@pytest.mark.parametrize("order", [["ward"], ["ward", "days"], ["ward", "y"], ["a", "sex", "age"]])
def test_clusters_of_different_patients_stay_valid(size, order):
    frame = FRAME.assign(ward=FRAME.index // size).sort_values(order)
    assert notes(frame, **SURVIVAL, bootstrap={"cluster": "ward"}) == []


def test_delayed_entry_is_named_and_a_date_of_entry_is_not():
    (text,) = notes(FRAME.assign(entry=FRAME.days // 3), **SURVIVAL)
    assert "Delayed entry" in text
    for entry in (0, 2019, "2019-03-01", "A&E"):
        assert notes(FRAME.assign(entry=entry), **SURVIVAL) == []


# Gaps that follow the outcome


@pytest.mark.parametrize("keys", [{}, DROP])
@pytest.mark.parametrize(
    ("kind", "column"),
    [("risk", "days"), ("rmst", "days"), ("rate", "days"), ("binary", "age"), ("count", "a")],
)
def test_gaps_that_the_outcome_determines_are_never_dropped(run, kind, column, keys):
    frame = sound(kind)
    ran = run(frame.assign(**{column: frame[column].where(frame.y > 0)}), KINDS[kind] | keys)
    who = "censored patient" if kind in ("risk", "rmst") else "patient without an event"
    assert ran.status == 2 and f"missing for every {who}" in ran.err and '"drop"' not in ran.err


def test_a_time_that_only_some_survivors_lack(run):
    blank = (FRAME.y == 0) & (FRAME.days > 700)
    ran = run(FRAME.assign(days=FRAME.days.mask(blank)), SURVIVAL | DROP)
    assert ran.status == 2 and "far more often for a censored patient" in ran.err
    ranged = run(FRAME, SURVIVAL | DROP | {"ranges": {"days": [0, 1300]}})
    assert "selects patients by their outcome" in ranged.err


def test_milder_dependence_warns_and_publishes_no_count(run):
    gone = np.random.default_rng(0).random(800) < np.where(FRAME.y, 0.5, 0.15)
    ran = run(FRAME.assign(age=FRAME.age.mask(gone)), KINDS["binary"] | DROP)
    assert "far more often for a patient with an event (" in ran.err
    assert any("missing according to the outcome, so" in one for one in ran.result.warnings)
    only = FRAME.assign(age=FRAME.age.where(FRAME.y == 1))
    (text,) = notes(only, family="binary", missing_covariates="indicator")
    assert "adjusts for the outcome itself" in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", ["y", "a", "age", "days"])
def test_every_way_out_of_gaps_by_chance_gives_the_truth(run, kind, column):
    frame = sound(kind)
    truth = run(frame, KINDS[kind]).result.tidy().set_index("term").loc["a"]
    gappy = frame.assign(**{column: frame[column].mask(frame.index % 10 == 3)})
    ways = re.findall(r'(missing\w*) = "(\w+)"', run(gappy, KINDS[kind]).err)
    assert ways or (column == "days" and "time" not in KINDS[kind])
    for key, value in ways:
        ran = run(gappy, KINDS[kind] | {key: value})
        found = ran.result.tidy().set_index("term").loc["a"]
        # A tenth of the rows moves the estimate by a third of its standard error, as an SD.
        assert abs(found.estimate - truth.estimate) < truth.std_error
        assert "outcome" not in ran.err


@pytest.mark.parametrize("kind", ["continuous", "count", "rate", "risk", "rmst"])
def test_nothing_is_offered_that_drops_or_caps_by_the_outcome(run, kind):
    frame, column = sound(kind), "days" if kind in ("risk", "rmst") else "y"
    far = frame.assign(**{column: frame[column].mask(frame.index < 9, 99999)})
    (text,) = notes(far, **KINDS[kind])
    ranged = run(far, KINDS[kind] | {"ranges": {column: [-99, 9999]}}).err
    assert "extreme values" in text and "outside its range" in ranged
    assert not re.search(r'"drop"|\[caps\]', text + ranged) and "[ranges]" not in text


@pytest.mark.parametrize("kind", ["continuous", "count"])
def test_a_code_for_an_unknown_outcome(run, kind):
    frame = sound(kind)
    keys = KINDS[kind] | {"missing_outcome": "weight"}
    expected = run(frame.assign(y=frame.y.mask(frame.index < 9)), keys).result
    coded = frame.assign(y=frame.y.mask(frame.index < 9, 999))
    assert '"NA" under [codes.y]' in run(coded, KINDS[kind]).err
    site = write_site(Path(), "t", coded, codes={"y": {"999": "NA"}})
    assert_same(run(site, keys).result, expected)


def test_a_cap_on_time_may_not_move_events_before_the_horizon(run):
    assert "Later events would count" in run(FRAME, SURVIVAL | {"caps": {"days": [0, 365]}}).err
    capped = run(FRAME, SURVIVAL | {"caps": {"days": [0, 400]}}).result
    assert_same(capped, run(FRAME, SURVIVAL).result, 1e-9, ["estimate"])


# Tick boxes and other codes


@pytest.mark.parametrize(
    ("kind", "column", "yes", "no", "keys"),
    [
        ("binary", "y", 1, "", {}),
        ("binary", "y", 1, "NA", DROP),
        ("binary", "y", "x", "", {"missing_outcome": "weight"}),
        ("binary", "y", "Yes", "", {"levels": {"y": ["No", "Yes"]}}),
        ("risk", "y", 1, "", DROP),
        ("rmst", "y", "TRUE", ".", {}),
        ("continuous", "a", 1, "", DROP),
        ("rate", "sex", 1, "", {}),
        ("count", "sex", "Checked", "", {}),
    ],
)
def test_a_tick_box_is_mended_by_the_lines_shown(run, kind, column, yes, no, keys):
    frame = sound(kind)
    expected = run(frame, KINDS[kind]).result
    ran = run(frame.assign(**{column: np.where(frame[column], str(yes), no)}), KINDS[kind] | keys)
    assert ran.status == 2 and "tick box" in ran.err
    assert column == "sex" or not re.search('"drop"|"weight"', ran.err)
    assert_same(run(save_site_file(ran.err), KINDS[kind] | keys).result, expected, 1e-6)


def test_a_ticked_covariate_that_is_dropped_or_flagged_brings_a_warning():
    frame = FRAME.assign(sex=FRAME.sex.where(FRAME.sex == 1))
    for keys in (DROP, {"missing_covariates": "indicator"}):
        assert '[codes.sex]: "" = 0' in notes(frame, family="binary", **keys)[0]
    men = FRAME.assign(sex=np.where(FRAME.index < 9, np.nan, 1))
    assert "tick box" not in "".join(notes(men, family="binary", **DROP))


def test_all_of_a_sites_codes_are_mended_by_one_file(run):
    keys = {"family": "binary", "levels": {"sex": ["F", "M"]}}
    expected = run(FRAME.assign(sex=np.where(FRAME.sex, "M", "F")), keys).result
    own = FRAME.assign(y=2 - FRAME.y, a=FRAME.a.where(FRAME.a == 1), sex=FRAME.sex + 1)
    said = run(own.sort_values("sex"), keys).err
    with pytest.raises(tomllib.TOMLDecodeError):  # nothing is guessed
        tomllib.loads(Path(save_site_file(said)).read_text())
    assert_same(run(save_site_file(said, 1, 0, '"F"', '"M"'), keys).result, expected)


@pytest.mark.parametrize(
    ("frame", "code"),
    [
        (LONG, "interval_rows"),
        (FRAME.assign(days=FRAME.days.where(FRAME.y == 1)), "missing_by_outcome"),
        (FRAME.assign(y=FRAME.y.where(FRAME.y == 1)), "blank_for_no"),
    ],
)
def test_a_source_declines_with_a_code_that_older_releases_read(cli, frame, code):
    plan = write_toml(Path("study.toml"), BASE | SURVIVAL | DROP)
    home, north = write_site(Path(), "home", followed(5)), write_site(Path(), "north", frame)
    cli("request", plan, home, "--out", "ask.json")
    cli("respond", "ask.json", north, "--out", "reply.json", "--yes")
    reply = Path("reply.json").read_text()
    assert '"bad_values"' in reply and STAND_INS[code][1] in reply and "line" not in reply
    assert "data.csv" in north.with_suffix(".audit.jsonl").read_text()


# Set-ups that parse


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cnsr", "isCensored", "censor", "alive"])
def test_a_censoring_indicator_warns_until_its_levels_are_turned(run, cli, name):
    frame, keys = FRAME.assign(**{name: 1 - FRAME.y}), SURVIVAL | {"outcome": name}
    assert "censoring indicator" in run(frame, keys, "check").out
    levels = tomllib.loads(re.search(r"put (.*) under \[levels\]", run(frame, keys).err)[1])
    mended = run(frame, keys | {"levels": levels})
    assert "Warning" not in mended.err
    assert_same(mended.result, run(frame, SURVIVAL).result, 1e-12, ["estimate"])
    flags = f"--outcome {name} --treatment a --time days --horizon 365 --covariates age --out -"
    draft = cli("init", "t.csv", *flags.split()).out
    assert tomllib.loads(draft)["levels"] == levels and f"# CHECK: {name!r} is named" in draft


def test_a_sites_own_censoring_indicator(run):
    frame = FRAME.assign(CNSR=1 - FRAME.y).drop(columns="y")
    site = write_site(Path(), "t", frame, columns={"y": "CNSR"})
    assert '[codes.y]: "0" = "1"; "1" = "0"' in run(site, SURVIVAL).err
    site = write_site(Path(), "t", frame, columns={"y": "CNSR"}, codes={"y": {"0": 1, "1": 0}})
    assert_same(run(site, SURVIVAL).result, run(FRAME, SURVIVAL).result)
    keys = SURVIVAL | {"outcome": "cens", "levels": {"cens": [0, 1]}}
    assert notes(FRAME.assign(cens=FRAME.y), **keys) == []


@pytest.mark.parametrize(("name", "covariates"), [("w", ["age", "sex"]), ("Freq", ["sex"])])
def test_a_table_of_counts_is_no_weighted_sample(run, name, covariates):
    frame = followed(1, 5000).drop(columns="days").assign(age=lambda f: f.age.clip(50, 70) // 5)
    table, keys = frame.value_counts().reset_index(name=name), KINDS["binary"]
    keys = keys | {"covariates": covariates}
    assert "each patient needs a row" in run(table, keys | {"sample_weights": name}).err
    repeated = run(table.loc[table.index.repeat(table[name])], keys)
    assert "Warning" not in repeated.err
    assert_same(repeated.result, run(frame, keys).result)


def test_whole_number_weights_of_a_sample_are_fine():
    for frame in (FRAME, FRAME[:40], FRAME.round({"age": -1})):
        assert notes(frame.assign(w=frame.index % 7 + 1), family="binary", sample_weights="w") == []


def test_a_horizon_in_other_units(run):
    keys = SURVIVAL | {"horizon": 12}
    assert "is tiny compared with the times" in run(FRAME, keys, "check").out
    (text,) = [one for one in run(FRAME, keys).result.warnings if "tiny" in one]
    assert "median" not in text
    assert notes(FRAME.assign(days=FRAME.days / 30.4), **keys) == []
    acute = FRAME.assign(days=np.where(FRAME.y & (FRAME.index % 3 == 0), 5, FRAME.days + 100))
    assert notes(acute, **keys) == []
