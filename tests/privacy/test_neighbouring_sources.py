"""What a requester hears from two sources whose tables differ by one patient."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import RecordDict
from helpers import PENALISED, study
from neighbours import ONE_MORE, ROWS, Neighbours, message_of, reply_to, request_of, send
from private_networks import OPTED_IN, PRIVATE

from flower_tfl.clients import LegacyClient, source
from flower_tfl.privacy import held
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.files import read_reply, to_text
from flower_tfl.protocol.values import Matrix

SUMMARY = {"exchange": "summary"}
OLDEST = {"eligibility": {"age": [102, 120], "hiv": ["1"]}}
"""Only the one patient is eligible."""


@pytest.fixture
def sources(tmp_path, monkeypatch):
    return lambda policy, **more: Neighbours.write(tmp_path, monkeypatch, policy, name="n", **more)


def asking(exchange, seed=0, **changes):
    """A request whose study has any changes, though no target could have made it so."""
    usual = request_of(study(**exchange), seed=seed)
    request = make_request(study(**exchange | changes), "home", usual.means, usual.commitment)
    return flower_records.request_to_records(request)


def test_requests_in_any_order_are_drawn_once_until_the_budget_ends(sources):
    both = sources(OPTED_IN)
    first_heard = {}
    for seed in (0, 1, 0, 2, 3, 1, 3, 0):
        heard = both.hear(asking(PRIVATE, seed))
        assert heard.code == ("over_budget" if seed == 3 else "answer")
        assert bool(both.reads) == (seed != 3 and seed not in first_heard)
        assert heard == first_heard.setdefault(seed, heard)


def test_by_files_and_by_the_legacy_api(sources, cli):
    both = sources(OPTED_IN)
    Path("request.json").write_text(to_text(request_of(study(**PRIVATE))))
    config = {flower_records.REQUEST: request_of(study(**PRIVATE), seed=1).encoded}

    def by_files(file):
        ran = cli("respond", "request.json", file, "--yes", "--out", "reply.json")
        assert read_reply(Path("reply.json")).has_answer
        return ran.status, Path("reply.json").read_bytes()

    def by_legacy_api(file):
        arrays, examples, metrics = LegacyClient(file).fit([], config)
        assert arrays
        return [array.tobytes() for array in arrays], examples, metrics

    for route in (by_files, by_legacy_api) * 2:
        without, with_patient = both.each(route)
        assert without == with_patient


LINES = {
    "text for a number": b"1,1,unknown,M,1,I,1,999",
    "an unknown level": b"1,1,60,X,1,IV,1,999",
    "an impossible outcome": b"7,2,60,M,1,I,1,999",
    "nothing but an identifier": b",,,,,,,999",
    "no identifier": b"1,1,60,M,1,I,1,",
    "infinity": b"1,1,inf,M,-inf,I,1,999",
    "a vast number": b"1,1,1e308,M,1e999,I,1," + b"9" * 400,
    "a decimal comma": b'1,1,"60,5",M,1,I,1,999',
    "a date": b"1,1,0001-01-01,M,9999-12-31T23:59:59-23:00,I,1,999",
    "too few cells": b"1,1",
    "too many cells": b"1,1,60,M,1,I,1,999,5,6",
    "an open quote": b'1,1,60,"M,1,I,1,999',
    "another delimiter": b"1;1;60;M;1;I;1;999",
    "the header again": b"y,a,age,sex,ckd,stage,hiv,mrn",
    "no Unicode": b"1,1,60,\xff\x81,1,I,1,999",
    "a zero byte": b"1,1,6\x000,M,1,I,1,999",
    "a very long cell": b"1,1,60," + b"M" * 200_000 + b",1,I,1,999",
    "more rows than a block": b"\n".join([b"1,1,103,M,1,I,1,999"] * 4100),
}


@pytest.mark.parametrize("is_first", [True, False], ids=["first", "last"])
@pytest.mark.parametrize("patient", LINES)
def test_whatever_a_patients_lines_hold(sources, patient, is_first):
    both = sources(OPTED_IN | {"patient_id": "mrn"}, tables=(ROWS, ROWS))
    data = both.files[1].with_name("data.csv")
    header, *lines = data.read_bytes().splitlines()
    lines.insert(0 if is_first else len(lines), LINES[patient])
    data.write_bytes(b"\n".join([header, *lines, b""]))
    assert both.hear(asking(PRIVATE)).code == "answer"


def for_both_models(formula):
    return {"models": {"propensity": formula, "outcome": f"a * sex + {formula}"}}


STUDIES = {
    "only that patient is eligible": OLDEST,
    "only that patient is out of range": {"ranges": {"age": [0, 102]}},
    "only that patient is missing": {"missing_values": ["103"]},
    "a term that singles them out": for_both_models("rcs(age, knots=[100, 102, 104])"),
    "a term that is infinite for them": for_both_models("I((age - 103)**-5)"),
    "a term that is undefined for them": for_both_models("sqrt(age * -1 + 102)"),
    "terms that magnify rounding": for_both_models("I(age + 1e12) + I(age * 1.1 + 1e12)"),
}


@pytest.mark.parametrize("probe", STUDIES)
def test_whatever_a_study_asks_about_that_patient(sources, probe):
    both = sources(OPTED_IN)
    assert both.hear(asking(PRIVATE, **STUDIES[probe])).code == "answer"


@pytest.mark.parametrize("age", [103, 1e6, -1e12])
def test_whatever_means_a_request_holds(sources, age):
    both = sources(OPTED_IN)
    usual = request_of(study(**PRIVATE))
    values = np.where(np.array(usual.means.columns) == "age", age, usual.means.values)
    crafted = make_request(usual.study, "home", Matrix(usual.means.columns, values), "")
    assert both.hear(flower_records.request_to_records(crafted)).code == "answer"


def test_a_table_of_one_patient_beside_an_empty_one(sources):
    both = sources(OPTED_IN, tables=(ROWS[:0], pd.DataFrame([ONE_MORE])))
    assert both.hear(asking(PRIVATE)).code == "answer"


def test_a_refusal_for_the_header_is_the_same(sources):
    tables = [table.drop(columns="ckd") for table in (ROWS[:0], pd.DataFrame([ONE_MORE]))]
    assert sources(OPTED_IN, tables=tables).hear(asking(PRIVATE)).code == "missing_column"


@pytest.mark.parametrize(
    ("exchange", "policy", "code"),
    [
        ({}, {}, "exchange_not_allowed"),
        (SUMMARY, {}, "exchange_not_allowed"),
        (PENALISED | {"describe": True}, {}, "exchange_not_allowed"),
        (PRIVATE, {"exchanges": ["summary"]}, "exchange_not_allowed"),
        (PRIVATE, {"approved_studies": []}, "study_not_approved"),
        (
            PRIVATE,
            {"allowed_columns": ["y", "a", "age", "sex", "ckd", "stage"]},
            "column_not_allowed",
        ),
        (PRIVATE, {"epsilon_budget": 1}, "over_budget"),
        (PRIVATE, {"share_outcome_model": False}, "needs_outcome_model"),
        (PRIVATE, {"review": True}, "awaiting_review"),
    ],
)
def test_the_policy_refuses_before_any_row_is_read(sources, exchange, policy, code):
    both = sources(OPTED_IN | policy)
    for _ in range(2):
        assert both.hear(asking(exchange, **OLDEST)).code == code and not both.reads


def test_so_does_a_damaged_ledger(sources):
    both = sources(OPTED_IN)
    both.each(lambda file: file.with_suffix(".ledger").write_text("{"))
    assert both.hear(asking(PRIVATE)).code == "ledger_unusable" and not both.reads


def test_and_a_site_with_peers_for_a_request_that_none_signed(sources):
    both = sources(OPTED_IN)
    both.each(lambda file: file.write_text(file.read_text() + '[peers]\nhome = "home.pub"\n'))
    assert both.hear(asking(PRIVATE)).code == "unverified_request" and not both.reads


def test_a_message_that_is_no_request(sources):
    both = sources(OPTED_IN)
    request = request_of(study(**PRIVATE))
    reply = flower_records.reply_to_records(reply_to(request))
    messages = [
        RecordDict(),
        reply,
        message_of(REQUEST=flower_records.config_of(reply)[flower_records.REPLY]),
        message_of(REQUEST=request.encoded[:-20]),
        message_of(REQUEST="text"),
        flower_records.request_to_records(make_request(request.study, "home", None, "")),
    ]
    for message in messages:
        assert both.hear(message).code == "bad_request" and not both.reads


def decide_all(both, decision):
    for file in both.files:
        for waiting in held.all_held(file):
            held.decide(file, waiting.id, decision)


def test_a_private_answer_under_review(sources):
    both = sources(OPTED_IN | {"review": True})
    message = asking(PRIVATE, **OLDEST)
    assert both.hear(message).code == "awaiting_review"
    decide_all(both, "rejected")
    assert both.hear(message).code == "review_rejected" and not both.reads
    decide_all(both, "approved")
    assert [both.hear(message).code for _ in range(2)] == ["answer"] * 2


@pytest.mark.parametrize("exchange", [{}, SUMMARY, PENALISED], ids=["replicates", "glm", "ridge"])
def test_under_review_an_exact_answer_and_a_refusal_sound_alike(sources, exchange):
    both = sources({"review": True})
    message = asking(exchange, ranges={"age": [0, 102]})
    assert [both.hear(message).code for _ in range(2)] == ["awaiting_review"] * 2
    decide_all(both, "rejected")
    assert both.hear(message).code == "review_rejected"
    decide_all(both, "approved")
    assert both.each(lambda file: send(file, message).code) == ["answer", "bad_values"]


@pytest.mark.usefixtures("fallbacks")
def test_and_so_does_a_failure_that_one_patient_causes(sources, monkeypatch):
    def failing_for_the_oldest(request, table, *more, answer=source.answer_request):
        assert table.columns["age"].max() < 102
        return answer(request, table, *more)

    monkeypatch.setattr(source, "answer_request", failing_for_the_oldest)
    both = sources({"review": True})
    assert both.hear(asking(SUMMARY)).code == "awaiting_review"
    decide_all(both, "approved")
    codes = both.each(lambda file: send(file, asking(SUMMARY)).code)
    assert codes == ["answer", "internal_error"]
