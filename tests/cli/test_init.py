"""`init` has to guess. It guesses sensibly, says so, and drafts a study that reads the data."""

import shutil
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import patients

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table

FRAME = patients(0)
DAYS = pd.Series(pd.date_range("2019-06-01", periods=300))


@pytest.fixture
def init(cli):
    def run(frame, *more):
        frame.to_csv("t.csv", index=False)
        ran = cli("init", "t.csv", "--outcome", "y", "--treatment", "a", "--out", "-", *more)
        ran.study = None if ran.status else tfl.Study(**tomllib.loads(ran.out))
        return ran

    return run


@pytest.mark.parametrize(
    ("none", "event", "share"),
    [
        ("No event", "Event", 0.8),
        ("Survived", "Died", 0.8),
        ("Survived", "Did not survive", 0.8),
        ("Not readmitted", "Back in", 0.8),
        ("non-responder", "Responder", 0.8),
        ("Relapse-free", "Progressed", 0.8),
        ("Well", "Ill", 0.2),
        ("Home", "Institution", 0.2),
    ],
)
def test_the_event_is_known_by_its_words_or_else_is_the_rarer(init, none, event, share):
    ran = init(FRAME.assign(y=np.where(FRAME.index < 300 * share, event, none)))
    assert ran.study.levels["y"] == (none, event)
    assert f"# CHECK: {none!r} is taken as no event" in ran.out


@pytest.mark.parametrize("name", ["id", "PatientID", "chart"])
def test_an_identifier_that_repeats_is_no_covariate_and_cluster_mends_it(init, name):
    ran = init(pd.concat([FRAME.assign(**{name: FRAME.index * 7, "covid": FRAME.index % 3})] * 3))
    assert set(ran.study.covariates) == {"age", "sex", "ckd", "stage", "covid"}
    assert f'set cluster = "{name}"' in ran.err
    table = load_table(
        tfl.Study(**tomllib.loads(ran.out.replace("# cluster", "cluster"))), "t.csv", "t"
    )
    assert table.clusters == 300 and not table.notes


def test_an_identifier_of_several_visits(init):
    ran = init(patients(0, 600).assign(chart=np.arange(600) // 2))
    assert "chart" not in ran.study.covariates and 'cluster = "chart"' in ran.err
    assert 'cluster = "id"' in init(FRAME.assign(id=FRAME.index // 2), "--covariates", "age").err


def test_a_hospitals_number_is_no_amount(init):
    ran = init(FRAME.assign(HOSPNUM=FRAME.index % 40))
    assert "HOSPNUM" not in ran.study.covariates and 'cluster = "HOSPNUM"' in ran.err


def test_dates_are_amounts_or_left_out_and_never_levels(init):
    frame = FRAME.assign(admitted=DAYS, seen=DAYS[FRAME.index % 9].dt.strftime("%d/%m/%y").array)
    ran = init(frame.assign(admitted=frame.admitted.dt.strftime("%d.%m.%Y")))
    assert "admitted" in ran.study.covariates and "decimal years" in ran.err
    assert "left out 'seen': dates" in ran.err and "2019" not in ran.out
    assert load_table(ran.study, "t.csv", "t").rows == 300
    assert "holds dates that cannot be read" in init(frame, "--covariates", "seen").err
    named = FRAME.assign(name=[f"Person {index}" for index in range(300)])
    assert "sent to every site" in init(named, "--covariates", "name").err


def test_letter_case_makes_no_further_level(init):
    ran = init(FRAME.assign(sex=FRAME.sex.mask(FRAME.index < 9, FRAME.sex.str.lower())))
    assert ran.study.levels["sex"] == ("F", "M") and "letter case" in ran.err
    assert list(load_table(ran.study, "t.csv", "t").columns["sex"]) == list(FRAME.sex == "M")


def test_the_drafts_ranges_and_caps_work_once_uncommented(init):
    text = init(FRAME.assign(cost=FRAME.age * 1.5)).out
    for line in ("[ranges]", "age = [", "[caps]", "cost = ["):
        text = text.replace(f"# {line}", line)
    plan = tfl.Study(**tomllib.loads(text))
    assert (plan.ranges, plan.caps) == ({"age": (18, 110)}, {"cost": (0, 100_000)})


def test_an_outcome_of_a_few_numbers_may_be_a_code(init):
    frame = FRAME.assign(y=FRAME.index % 3 + 1, days=FRAME.index + 1)
    assert "# CHECK: is 'y' (1, 2, 3) a code" in init(frame).out
    for status in (frame.y, frame.y.clip(1, 2), frame.y.map({1: "home", 2: "care", 3: "ward"})):
        ran = init(frame.assign(y=status), "--time", "days", "--horizon", "100")
        assert "y" not in ran.study.levels and "means censored, if any?" in ran.out
        with pytest.raises(tfl.InputError, match="If nobody is censored"):
            load_table(ran.study, "t.csv", "t")
        line = ran.err.partition("write ")[2].partition(", with")[0]
        plan = ran.out.replace("[levels]  #", f"[levels]\n{line}\n#")
        assert load_table(tfl.Study(**tomllib.loads(plan)), "t.csv", "t").columns["y"].all()


@pytest.mark.parametrize("tick", ["1", "x", "Yes"])
@pytest.mark.parametrize("name", ["y", "a", "ckd"])
def test_a_tick_box_is_not_taken_for_missing_values(init, name, tick):
    ran = init(FRAME.assign(**{name: np.where(FRAME[name], tick, "")}))
    assert name in ran.study.variables and "tick box" in ran.err and "missing" not in ran.err


def test_a_blank_time_is_not_offered_for_dropping(init):
    ran = init(FRAME.assign(days=FRAME.age.where(FRAME.y == 1)), "--time", "days", "--horizon", "9")
    assert "Every patient needs 'days'" in ran.err and '"drop"' not in ran.err


def test_every_obstacle_is_told_at_once(init):
    said = init(FRAME, "--covariates", "agee,sexx", "--horizon", "9").err
    assert all(words in said for words in ("'agee'", "'sexx'", "needs --time"))
    said = init(FRAME.assign(sex="F"), "--covariates", "sex", "--control", "7").err
    assert "--control '7'" in said and "'sex' has one value" in said


def test_a_column_that_records_the_treatment_or_the_outcome_again_is_left_out(init):
    frame = FRAME.assign(dose=FRAME.a * (1 + FRAME.ckd), fate=np.where(FRAME.y, "died", "home"))
    ran = init(frame)
    assert set(ran.study.covariates) == {"age", "sex", "ckd", "stage"}
    assert "'dose', which seems to record 'a'" in ran.err and "'fate', which seems" in ran.err
    assert "dose" in init(frame, "--covariates", "dose").study.covariates


RESPONSES = ["much better", "better", "same", "worse"]


def with_ordered_factors(seed):
    rows = patients(seed, family="continuous")
    return rows.assign(
        y=pd.cut(rows.y, [-np.inf, -0.5, 0.2, 1, np.inf], labels=RESPONSES),
        stage=pd.Categorical(rows.stage, ["III", "II", "I"], ordered=True),
    )


def saved_by_r(rows):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    rows.to_csv("home.csv", index=False)
    script = (
        'd <- read.csv("home.csv"); d$stage <- ordered(d$stage, c("III", "II", "I"));'
        f'd$y <- ordered(d$y, c{tuple(RESPONSES)}); saveRDS(d, "home.rds")'
    )
    subprocess.run(["Rscript", "-e", script], check=True)


@pytest.mark.parametrize("file", ["home.parquet", pytest.param("home.rds", marks=pytest.mark.slow)])
def test_an_ordered_factor_is_read_in_its_order(cli, file):
    rows = with_ordered_factors(0)
    rows.to_parquet(file) if file.endswith("parquet") else saved_by_r(rows)
    ran = cli("init", file, "--outcome", "y", "--treatment", "a", "--out", "-")
    drafted = tomllib.loads(ran.out)
    assert drafted["family"] == "continuous" and "is an ordered factor" in ran.err
    assert drafted["levels"]["stage"] == ["III", "II", "I"]
    table = load_table(tfl.Study(**drafted), file, "home")
    assert list(table.columns["y"]) == list(rows.y.cat.codes + 1)

    event = {"family": "binary", "codes": {"y": dict(zip(RESPONSES, [1, 1, 0, 0], strict=True))}}
    table = load_table(tfl.Study(**drafted | event), file, "home")
    assert list(table.columns["y"]) == list(rows.y <= "better")
