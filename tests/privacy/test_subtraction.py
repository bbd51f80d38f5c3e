"""Two messages that differ by one patient give that patient away, so a site holds the second."""

import io
import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import OPEN, PENALISED, followed, keys, patients, write_site, write_toml

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.privacy import held as store
from flower_tfl.protocol import files
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy

ROWS = patients(1, 400).assign(bmi=np.random.default_rng(11).normal(27, 4, 400).round(1))
OTHERS = patients(2, 200).assign(bmi=np.random.default_rng(12).normal(27, 4, 200).round(1))
COVARIATES = ["age", "sex", "ckd", "stage", "bmi"]
ONE_MORE = pd.concat([ROWS, OTHERS[:1]])


def plan(**more):
    return tfl.Study(**keys(**{"exchange": "summary", "covariates": COVARIATES} | more))


class North:
    """A real site, whose data can change between questions."""

    def __init__(self, folder, **policy):
        self.file, self.rows = write_site(folder, "north", ROWS, policy=policy), ROWS
        self.site = tfl.Site.load(self.file, data=lambda: self.rows)

    def answer(self, study=None, rows=None, own=OTHERS):
        study, self.rows = study or plan(), self.rows if rows is None else rows
        (home,) = gather_sites(study, [("home", own)], 0, read_policy(OPEN))
        request = ask(home, study).request
        return respond(self.site, lambda: request).content

    def answers(self, *given, **more):
        found = self.answer(*given, **more)
        assert isinstance(found, Answer) or found.code == "awaiting_review", found
        return isinstance(found, Answer)

    def decide(self, decision):
        first = next(one for one in store.all_held(self.file) if "Subtracting" in one.concern)
        store.decide(self.file, first.id, decision)


@pytest.fixture
def north(tmp_path):
    return North(tmp_path)


def changed(rows=ROWS, **values):
    """In the first few rows."""
    rows = rows.copy()
    for column, new in values.items():
        rows.iloc[: len(new), rows.columns.get_loc(column)] = new
    return rows


def test_without_the_record_a_refresh_gives_the_new_patient(tmp_path):
    unguarded = North(tmp_path, min_cell=0)
    sums = [
        one.rows * one.profile.values[0]
        for one in (unguarded.answer(), unguarded.answer(rows=ONE_MORE))
    ]
    names = unguarded.answer().profile.columns
    found = dict(zip(names, (sums[1] - sums[0]).round(), strict=True))
    assert (found["ckd"], found[f"stage[{OTHERS.stage[0]}]"]) == (OTHERS.ckd[0], 1)


UPDATED = changed(y=1 - ROWS.y[:50].to_numpy())
EVENT, NONE = (ROWS.query(f"a == 1 and sex == 'M' and y == {y}").index[0] for y in (1, 0))


@pytest.mark.parametrize(
    "rows",
    [
        ONE_MORE,
        ROWS[2:],
        changed(age=[99.5]),
        changed(y=[1 - ROWS.y[0]]),
        pd.concat([UPDATED, OTHERS[:1]]),
        ROWS.assign(y=ROWS.y.mask(ROWS.index.isin([EVENT, NONE]), 1 - ROWS.y)),
        pd.concat([ROWS, OTHERS.query("a == 0")[:40], OTHERS.query("a == 1")[:1]]),
        pd.concat([ROWS.assign(age=ROWS.age + 1), OTHERS[:1]]),
    ],
    ids=[
        "joined",
        "left",
        "a value",
        "an outcome",
        "beside updates",
        "swapped",
        "in an arm",
        "older",
    ],
)
def test_a_change_of_a_patient_or_two_is_held(north, rows):
    assert north.answers() and not north.answers(rows=rows)
    said = json.loads(north.file.with_suffix(".audit.jsonl").read_text().splitlines()[-1])
    assert "fewer than 3 patients" in said["detail"] and said["names"] == []


@pytest.mark.parametrize(
    "rows",
    [
        ROWS.sample(frac=1, random_state=0),
        pd.concat([ROWS, OTHERS[:80]]),
        UPDATED,
        pd.concat([ROWS[70:], OTHERS[:70]]),
    ],
    ids=["reordered", "many joined", "many updated", "many replaced"],
)
def test_a_repeat_or_a_real_refresh_is_answered(north, rows):
    assert north.answers() and north.answers(rows=rows)


@pytest.mark.parametrize(
    "more",
    [
        {"modifiers": ["age"]},
        {"covariates": ["age", "sex", "stage"], "exchange": "replicates"},
        {"levels": {"sex": ["M", "F"], "stage": ["III", "II", "I"], "ckd": [1, 0]}},
        {"outcome": "bmi", "family": "continuous", "covariates": COVARIATES[:-1]},
        {"caps": {"age": [0, 65]}},
        PENALISED,
    ],
    ids=str,
)
def test_so_is_a_new_question_about_the_same_patients(north, more):
    assert north.answers() and north.answers(plan(**more))


JUST_BELOW = float(ROWS.age.nlargest(2).iloc[1])


@pytest.mark.parametrize(
    "more",
    [{"caps": {"age": [0, JUST_BELOW]}}, {"ranges": {"age": [0, JUST_BELOW]}, "missing": "drop"}],
)
def test_a_bound_moved_past_one_patient_is_held(north, more):
    assert north.answers() and not north.answers(plan(**more))


def test_so_is_a_cap_that_hides_one_new_patient(north):
    assert north.answers() and not north.answers(
        plan(caps={"age": [0, 60], "bmi": [0, 27]}), ONE_MORE
    )


def test_so_is_dropping_the_one_whom_an_indicator_kept(north):
    north.rows = changed(bmi=[np.nan])
    assert north.answers(plan(missing_covariates="indicator"))
    assert not north.answers(plan(missing="drop"))


def test_so_is_a_horizon_moved_past_one_event(north):
    north.rows = rows = followed(1)
    days = rows.days[rows.y == 1].value_counts()
    day = int(min(day for day in days.index[days == 1] if day > 200))

    def at(horizon):
        common = {"outcome": "y", "treatment": "a", "family": "survival", "time": "days"}
        return tfl.Study(**common, horizon=horizon, covariates=["age"], exchange="summary")

    own = followed(0)
    assert north.answers(at(day - 1), own=own) and north.answers(at(day // 2), own=own)
    assert not north.answers(at(day), own=own)


def test_so_are_the_rows_that_only_one_study_sets_aside(north):
    thin = ROWS.query("a == 1 and stage == 'III'").index
    north.rows = ROWS.drop(thin[2:])
    assert north.answers(plan(**PENALISED))
    assert not north.answers(plan(**PENALISED, modifiers=["stage"]))


def test_a_new_patients_many_rows_are_one_patient(north):
    study, own = plan(bootstrap={"cluster": "who"}, modifiers=[]), OTHERS.assign(who=range(200))
    before = ROWS.assign(who=np.arange(400) // 4)
    visits = OTHERS[:8].assign(who=1000, a=1)
    assert north.answers(study, before, own) and not north.answers(
        study, pd.concat([before, visits]), own
    )


def test_until_a_person_decides_every_new_question_waits(north):
    assert north.answers() and not north.answers(rows=ONE_MORE)
    assert not north.answers(plan(modifiers=["age"]), ROWS)
    north.decide("rejected")
    assert north.answers(plan(modifiers=["age"]), ROWS)
    assert north.answer(rows=ONE_MORE).code == "review_rejected"
    assert north.answers(rows=pd.concat([ROWS, OTHERS[:80]]))  # as the message advises


def test_an_approved_change_is_not_held_again(north):
    assert north.answers() and not north.answers(rows=ONE_MORE)
    north.decide("approved")
    assert north.answers() and north.answers() and north.answers(plan(clip=0.02))


def test_a_request_is_held_too(north):
    ask(north.site, plan())
    north.rows = ONE_MORE
    with pytest.raises(Refusal, match=r"fewer than 3 patients.*flower-tfl site review"):
        ask(north.site, plan())
    north.decide("approved")
    assert ask(north.site, plan()).request.means is not None


def test_of_two_at_once_only_one_leaves(tmp_path):
    file = North(tmp_path).file
    request = ask(gather_sites(plan(), [("home", OTHERS)], 0, None)[0], plan()).request
    sites = [tfl.Site.load(file, data=rows) for rows in (ROWS, ONE_MORE)]
    with ThreadPoolExecutor(2) as pool:
        replies = list(pool.map(lambda site: respond(site, lambda: request).content, sites))
    assert sum(isinstance(one, Answer) for one in replies) == 1


@pytest.mark.parametrize("lost", ["folder", "key", "sketch"])
def test_a_lost_record_holds_the_next_message_once(north, lost):
    assert north.answers()
    folder = north.file.with_suffix(".sent")
    {
        "folder": lambda: shutil.rmtree(folder),
        "key": (folder / "key").unlink,
        "sketch": lambda: next(folder.glob("*.sketch")).write_bytes(b"PK"),
    }[lost]()
    assert not north.answers(plan(clip=0.02))
    (held,) = store.all_held(north.file)
    assert "cannot be compared" in held.concern
    store.decide(north.file, held.id, "approved")
    assert north.answers(plan(clip=0.02)) and north.answers(plan(clip=0.03))


@pytest.mark.parametrize(
    ("rows", "answers"),
    [
        (ROWS, True),
        (ONE_MORE, False),
        (changed(age=[99.5]), False),
        (pd.concat([ROWS, OTHERS]), True),
    ],
)
def test_what_an_earlier_release_logged_is_compared_by_its_numbers(north, rows, answers):
    assert north.answers()
    log = north.file.with_suffix(".audit.jsonl")
    log.write_text(log.read_text().replace('"remembered": true, ', ""))
    shutil.rmtree(north.file.with_suffix(".sent"))
    assert north.answers(rows=rows) == answers


def test_the_record_holds_no_value_and_a_rehearsal_keeps_none(north, tmp_path):
    tfl.simulate(plan(), OTHERS, {"north": north.file})
    assert not north.file.with_suffix(".sent").exists()
    north.answer()
    with np.load(next(north.file.with_suffix(".sent").glob("*.sketch"))) as stored:
        assert {stored[name].dtype.kind for name in stored} == {"U", "i"}
        assert stored["counts0"].sum(axis=2).max() == len(ROWS)


def test_by_files_yes_alone_does_not_release_it(cli, tmp_path, monkeypatch):
    study = write_toml(tmp_path / "study.toml", keys(exchange="summary"))
    home, north = write_site(tmp_path, "home", OTHERS), write_site(tmp_path, "north", ROWS)
    cli("request", study, home, "--out", "request.json")
    answering = ("respond", "request.json", north, "--out", "reply.json")
    assert cli(*answering, "--yes").status == 0
    write_site(tmp_path, "north", ONE_MORE)
    ran = cli(*answering, "--yes")
    assert "site review" in ran.err and "Subtracting" in ran.err
    assert files.read_reply(tmp_path / "reply.json").content.code == "awaiting_review"
    (held,) = store.all_held(north)
    assert "Subtracting" in cli("site", "review", north, held.id).err
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n"))
    assert "needs your decision" in cli(*answering).err
    assert files.read_reply(tmp_path / "reply.json").content.rows == 401
    assert not store.all_held(north)
