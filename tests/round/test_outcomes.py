"""Further outcomes in one round give what separate studies do, and disclose no more."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    PENALISED,
    assert_same,
    followed,
    keys,
    patients,
    row,
    sites,
    study,
    with_own_secrets,
    write_site,
    write_toml,
)
from private_networks import PRIVATE
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.numerics import solver
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.files import from_text, read_reply, read_request, to_text
from flower_tfl.protocol.messages import Answer, Reply
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.runtime.simulation.given_sites import gather_sites
from flower_tfl.study.plan import by_outcome

FURTHER = {"bleed": {}, "cost": {"family": "continuous"}, "falls": {"role": "negative_control"}}
SUMMARY = {"exchange": "summary"}


def with_more(frame, gaps=0):
    random, rows = np.random.default_rng(len(frame)), len(frame)
    more = {
        "bleed": random.binomial(1, expit(0.6 * frame.a - 1)),
        "cost": random.normal(frame.age / 10 + frame.a).round(2),
        "falls": random.binomial(1, expit((frame.age - 60) / 20)),
    }
    frame = frame.assign(**more)
    return frame.assign(bleed=frame.bleed.mask(np.arange(rows) < gaps))


def network(gaps=0):
    target, sources = sites()
    return with_more(target, gaps), {name: with_more(one, gaps) for name, one in sources.items()}


@pytest.mark.parametrize("gaps", [0, 40])
@pytest.mark.parametrize(
    "more", [{}, SUMMARY, PENALISED, {"population": "overlap"}, {"missing_outcome": "weight"}]
)
def test_each_is_what_a_study_of_its_own_gives(more, gaps):
    data, more = network(gaps), more | {"missing": "drop"}
    result = tfl.simulate(study(outcomes=FURTHER, **more), *data)
    assert list(result.outcomes) == list(FURTHER) and result.study.outcomes
    for name, own in ({"y": result} | result.outcomes).items():
        family = "continuous" if name == "cost" else "binary"
        alone = tfl.simulate(study(outcome=name, family=family, **more), *data)
        assert_same(own, alone, 1e-5)  # fed_adaptive inherits the replicates' single precision
        assert list(own.sites().n) == list(alone.sites().n)


def test_an_outcome_takes_the_keys_that_suit_it():
    survival = {"family": "survival", "time": "days", "horizon": 300, "link": "log"}
    plan = study(
        **survival,
        models={"follow_up": "age"},
        caps={"cost": [0, 9]},
        outcomes={
            "relapse": {"time": "days2", "measure": "rmst"},
            "bleed": {"family": "binary"},
            "cost": {"family": "continuous", "link": "identity"},
            "falls": {"family": "count"},
            "visits": {"family": "count", "time": ""},
        },
    )
    found = {
        name: (one.family, one.time, one.horizon, one.link, one.models.follow_up, list(one.caps))
        for name, one in by_outcome(plan).items()
    }
    assert found == {
        "y": ("survival", "days", 300, "log", "age", []),
        "bleed": ("binary", None, None, "log", None, []),
        "cost": ("continuous", None, None, None, None, ["cost"]),
        "falls": ("count", "days", None, None, "age", []),
        "relapse": ("survival", "days2", 300, "log", "age", []),
        "visits": ("count", None, None, None, None, []),
    }


def test_survival_with_a_binary_outcome_beside_it():
    target, north = (with_more(followed(seed)) for seed in (0, 1))
    plan = {"treatment": "a", "covariates": ["age"], "bootstrap": {"replicates": 30}}
    survival = {"outcome": "y", "family": "survival", "time": "days", "horizon": 400}
    both = tfl.Study(**plan, **survival, outcomes={"bleed": {"family": "binary"}})
    result = tfl.simulate(both, target, {"north": north})
    for own, alone in (
        (result, survival),
        (result.outcomes["bleed"], {"outcome": "bleed", "family": "binary"}),
    ):
        assert_same(own, tfl.simulate(tfl.Study(**plan, **alone), target, {"north": north}), 1e-5)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"outcomes": {"y": {}}}, "names the primary outcome"),
        (
            {"outcomes": {"age": {"family": "continuous"}}},
            "for 'outcomes.age': column 'age' has two",
        ),
        ({"outcomes": {"b": {"family": "survival"}}}, "for 'outcomes.b': key 'time' is missing"),
        ({"outcomes": {"b": {"rol": "secondary"}}}, "'role'"),
        ({"outcomes": {"b": {}}, "eligibility": {"b": [0]}}, "select patients by their outcome"),
        ({"outcomes": {"b": {}}, **PRIVATE}, "does not support 'outcomes'"),
    ],
)
def test_what_cannot_be_meant_is_refused_when_the_study_is_read(more, words):
    with pytest.raises(tfl.InputError, match=re.escape(words)):
        study(**more)


def request(gaps=0, **more):
    plan = study(**{"outcomes": FURTHER} | more)
    home = with_more(patients(0), gaps).assign(twin=lambda rows: rows.falls[::-1].to_numpy())
    return ask(gather_sites(plan, [("home", home)], 0, None)[0], plan).request


def reply_of(folder, rows, asked, **more):
    return respond(tfl.Site.load(write_site(folder, "north", rows, **more)), lambda: asked)


def fates(reply):
    parts = {"y": reply.content, **reply.outcomes}
    return {
        name: "answered" if isinstance(one, Answer) else one.code for name, one in parts.items()
    }


@pytest.mark.parametrize("more", [{}, SUMMARY])
def test_a_source_solves_for_pi_and_rho_once(tmp_path, monkeypatch, more):
    def solves(asked, folder):
        calls.clear()
        assert reply_of(tmp_path / folder, with_more(patients(1)), asked).has_answer
        return len(calls)

    calls, real = [], solver.solve
    one, four = request(outcomes={}, **more), request(**more)
    monkeypatch.setattr(solver, "solve", lambda *given: calls.append(1) or real(*given))
    alone = solves(one, "one")  # π, ρ, and g with ρ and without
    assert solves(four, "four") == alone + 3 * alone // 2


def test_a_site_that_cannot_answer_for_one_outcome_answers_the_others(tmp_path):
    asked, rows = request(**SUMMARY), with_more(patients(1))
    allowed = {"policy": {"allowed_columns": [*study().columns, "bleed", "falls"]}}
    reply = reply_of(tmp_path, rows.drop(columns="y").assign(falls=0), asked, **allowed)
    assert fates(reply) == {
        "y": "missing_column",
        "bleed": "answered",
        "cost": "column_not_allowed",
        "falls": "constant_outcome",
    }
    check_reply(again := from_text(to_text(reply)), asked)
    assert fates(again) == fates(reply)
    logged = json.loads((tmp_path / "north" / "site.audit.jsonl").read_text())
    assert logged["decision"] == "answered" and logged["remembered"]
    with pytest.raises(tfl.InputError, match="its outcomes are not the study's"):
        check_reply(Reply(asked.request_id, "north", reply.outcomes["bleed"]), asked)


def test_a_site_approves_the_whole_study(tmp_path):
    asked, rows = request(**SUMMARY), with_more(patients(1))
    policy = {"approved_studies": [asked.study.fingerprint]}
    assert set(fates(reply_of(tmp_path, rows, asked, policy=policy)).values()) == {"answered"}
    policy = {"approved_studies": [study(**SUMMARY).fingerprint]}
    assert fates(reply_of(tmp_path / "b", rows, asked, policy=policy)) == {
        "y": "study_not_approved"
    }


def test_a_rehearsal_goes_on_without_a_sources_outcome_and_stops_without_the_targets():
    (target, sources), plan = network(), study(outcomes=FURTHER)
    sources = {name: one.drop(columns="cost") for name, one in sources.items()}
    sources["north"] = sources["north"].drop(columns="bleed")
    with pytest.warns(tfl.TFLWarning, match="For the outcome 'bleed'.*no column 'bleed'"):
        result = tfl.simulate(plan, target, sources)
    assert list(result.outcomes) == ["bleed", "falls"]
    assert row(result.outcomes["bleed"], "north").reason_code == "missing_column"
    assert any("'cost': There is no result, since 0 sources" in one for one in result.warnings)
    with pytest.raises(tfl.InputError, match="no column 'cost'"):
        tfl.simulate(plan, target.drop(columns="cost"), sources)
    assert pickle.loads(pickle.dumps(Refusal(reason("one_arm", "a")))).reason.names == ("a",)


def test_a_negative_control_that_shows_an_effect_is_a_warning_and_changes_nothing():
    data = network()
    plain = tfl.simulate(study(outcomes={"cost": {"family": "continuous"}}), *data)
    control = {"cost": {"family": "continuous", "role": "negative_control"}}
    result = tfl.simulate(study(outcomes=FURTHER | control), *data)
    (said,) = (one for one in result.warnings if "negative control" in one)
    assert said.startswith("Outcome 'cost'") and "confounding" in said
    assert not any("negative control" in one for one in plain.warnings)
    assert_same(result.outcomes["cost"], plain.outcomes["cost"], 1e-5)


def one_changed(values):
    return values.mask(values.index == 7, 1 - values)


def test_subtracting_two_outcomes_would_give_a_patients_age(tmp_path):
    """Which is why the tests below find such a pair refused."""
    rows = with_more(patients(1)).assign(twin=lambda rows: one_changed(rows.y))
    asked = request(outcomes={"twin": {}}, family="continuous", **SUMMARY)
    reply = reply_of(tmp_path, rows, asked, policy={"min_cell": 0})
    gap = reply.outcomes["twin"].naive_augmentation.values - reply.content.naive_augmentation.values
    psi = (
        reply.outcomes["twin"].outcome_coefficients.values
        - reply.content.outcome_coefficients.values
    )
    names = reply.content.outcome_coefficients.columns
    design = {
        "Intercept": 1,
        "a": rows.a,
        "sex[M]": rows.sex == "M",
        "age": rows.age,
        "ckd": rows.ckd,
    }
    design |= {f"stage[{one}]": rows.stage == one for one in ("II", "III")}
    design["a:sex[M]"] = rows.a * design["sex[M]"]
    z = pd.DataFrame(design)[list(names)].to_numpy(float)
    sums = z.T @ z @ psi[0]  # a recipient who knows the other patients' covariates has z'z
    assert gap.any() and sums[names.index("age")] / sums[0] == pytest.approx(rows.age[7], abs=2)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("more", [{}, PENALISED])
def test_an_outcome_that_differs_by_two_patients_is_declined(tmp_path, more, reverse):
    rows = with_more(patients(1))
    twin = rows.y.mask(rows.index < 2, 1 - rows.y)
    asked = request(outcomes={"twin": {}, "bleed": {}}, **more)
    reply = reply_of(tmp_path, rows.assign(twin=1 - twin if reverse else twin), asked)
    assert fates(reply) == {"y": "answered", "bleed": "answered", "twin": "near_outcome"}


def test_so_is_a_composite_where_one_patient_had_both_events(tmp_path):
    rows = with_more(patients(1))
    rows["bleed"] *= (rows.y == 0) | (
        rows.index == rows.index[(rows.y & rows.bleed.astype(int)) > 0][0]
    )
    asked = request(outcomes={"twin": {}, "bleed": {}}, **SUMMARY)
    reply = reply_of(tmp_path, rows.assign(twin=np.maximum(rows.y, rows.bleed)), asked)
    assert fates(reply) == {"y": "answered", "bleed": "answered", "twin": "near_outcome"}


def test_asking_for_the_twin_in_a_second_study_is_held(tmp_path):
    rows = with_more(patients(1)).assign(twin=lambda rows: one_changed(rows.bleed))
    assert reply_of(tmp_path, rows, request(**SUMMARY)).has_answer
    second = request(outcome="twin", outcomes={}, **SUMMARY)
    assert fates(reply_of(tmp_path, rows, second)) == {"y": "awaiting_review"}
    assert reply_of(tmp_path / "fresh", rows, second).has_answer


def test_rows_that_differ_by_one_patient_are_declined_and_the_advice_mends_it(tmp_path):
    rows = with_more(patients(1), gaps=1)
    reply = reply_of(tmp_path, rows, request(missing="drop", **SUMMARY))
    assert fates(reply)["bleed"] == "near_rows" and fates(reply)["cost"] == "answered"
    mended = reply_of(tmp_path / "b", rows, request(missing_outcome="weight", **SUMMARY))
    assert set(fates(mended).values()) == {"answered"}


@pytest.mark.parametrize("more", [{}, PENALISED])
def test_the_target_sends_no_two_means_that_differ_by_one_patient(more):
    assert not request(gaps=0, missing="drop", **more).outcomes
    assert not request(gaps=1, missing="drop", **more).outcomes
    assert list(request(gaps=40, missing="drop", **more).outcomes) == ["bleed"]
    plan, (_, sources) = study(outcomes=FURTHER, missing="drop", **more), network()
    result = tfl.simulate(plan, with_more(patients(0), 1), sources)
    assert row(result.outcomes["bleed"], "target").n == 299
    assert sum("tilted to that outcome's means" in one for one in result.warnings) == 1


@pytest.mark.parametrize("more", [{}, PENALISED])
def test_by_files_from_check_to_the_folders(cli, more):
    target, sources = network(gaps=40)
    sources["south"] = sources["south"].drop(columns="cost")
    files = {n: write_site(Path(), n, rows) for n, rows in ({"home": target} | sources).items()}
    plan = write_toml(Path("study.toml"), keys(outcomes=FURTHER, missing="drop", **more))
    assert "The same for the outcome cost" in cli("check", plan).out
    assert "For the outcome 'cost': there is no column" in cli("check", plan, files["south"]).out
    assert "can take part" in cli("check", plan, files["home"], "--as-target").out
    cli("request", plan, files["home"], "--out", "request.json")
    for name in sources:
        cli(
            "respond",
            "request.json",
            files[name],
            "--out",
            f"{name}.json",
            "--yes",
            "--page",
            "p.html",
        )
    assert "For the outcome 'bleed', it holds" in cli("inspect", "request.json").out
    assert "A refusal (missing_column)" in cli("inspect", "south.json").out
    assert list(read_request(Path("request.json")).outcomes) == ["bleed"]
    assert fates(read_reply(Path("north.json")))["cost"] == "answered"
    combine = "combine", "request.json", files["home"], "north.json", "south.json"
    cli(*combine, "--out", "out", "--no-report")
    expected = with_own_secrets(plan, files)
    for name in FURTHER:
        assert_same(tfl.Result.load(f"out/outcomes/{name}"), expected.outcomes[name], 1e-9)
        assert_same(tfl.Result.load("out").outcomes[name], expected.outcomes[name], 1e-9)
    tfl.simulate(study(), *sites()).save("out", report=False)
    assert not Path("out/outcomes").exists()


def test_one_file_of_many_sites(cli):
    target, sources = network()
    sources["south"]["cost"] = np.nan
    pd.concat({"home": target} | sources, names=["site"]).reset_index(0).to_csv(
        "all.csv", index=False
    )
    plan = write_toml(Path("study.toml"), keys(outcomes=FURTHER))
    given = plan, "all.csv", "--site-column", "site", "--target", "home"
    assert re.search(r"For the outcome 'cost'.*'south'", cli("check", *given).out)
    cli("run", *given, "--out", "out", "--no-report")
    assert list(pd.read_csv("out/outcomes/cost/sites.csv").status)[2] == "declined"


def test_a_name_that_is_no_folders_stays_inside_the_output(tmp_path):
    names = {"bleed": "../up", "falls": "NUL"}
    (target, sources), plan = network(), study(outcomes={name: {} for name in names.values()})
    renamed = {name: one.rename(columns=names) for name, one in sources.items()}
    tfl.simulate(plan, target.rename(columns=names), renamed).save(tmp_path / "out", report=False)
    assert [one.name for one in tmp_path.iterdir()] == ["out"]
    assert len(list(tmp_path.glob("out/outcomes/*-*/result.json"))) == 2
