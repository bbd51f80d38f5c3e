"""What a neutral hub hears from two targets whose tables differ by one patient."""

import json
from dataclasses import replace
from functools import partialmethod
from pathlib import Path

import pytest
from helpers import keys, study
from neighbours import (
    ROWS,
    Neighbours,
    combine_step,
    message_of,
    reply_to,
    request_of,
    send,
)
from private_networks import OPTED_IN, PRIVATE

import flower_tfl as tfl
from flower_tfl.privacy import held
from flower_tfl.privacy.audit import AuditLog
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Silence
from flower_tfl.protocol.values import Matrix
from flower_tfl.study.plan import target_keys

SUMMARY = {"exchange": "summary"}
OLDEST = {"eligibility": {"age": [102, 120], "hiv": ["1"]}}
"""Only the one patient is eligible."""


@pytest.fixture
def targets(tmp_path, monkeypatch):
    monkeypatch.setattr(tfl.Result, "save", partialmethod(tfl.Result.save, report=False))
    return lambda policy, **more: Neighbours.write(tmp_path, monkeypatch, policy, **more)


def request_step(plan):
    return flower_records.study_to_records(plan)


def own_requests(both, plan):
    heard = both.each(lambda file: send(file, request_step(plan)))
    return [flower_records.request_from_records(one.content) for one in heard]


def combine_own(both, requests, replies=lambda request: [reply_to(request)], **config):
    """Each site gets the replies to its own request. Returns the code that both give."""
    steps = {
        file: combine_step(request, replies(request), **config)
        for file, request in zip(both.files, requests, strict=True)
    }
    first, second = both.each(lambda file: send(file, steps[file]))
    assert first == second
    return first.code


POLICIES = {
    "private only, under review": OPTED_IN | {"review": True},
    "private only": OPTED_IN,
    "any exchange": {"exchanges": ["private", "summary", "replicates"]},
}


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    "exchange", [SUMMARY, PRIVATE, {}], ids=["summary", "private", "replicates"]
)
def test_no_row_is_read_for_a_request_that_the_site_never_made(targets, policy, exchange):
    both = targets(POLICIES[policy])
    guess = request_of(study(**exchange), rows=ROWS)  # the very means of one of the two
    probe = make_request(study(**exchange | OLDEST), "home", guess.means, guess.commitment)
    for request in (guess, probe):
        assert both.hear(combine_step(request, [reply_to(guess)])).code == "bad_request"
        assert not both.reads


def test_nor_for_one_that_it_only_answered_or_that_was_changed(targets):
    both = targets(OPTED_IN)
    in_its_name = request_of(study(**PRIVATE))
    assert both.hear(flower_records.request_to_records(in_its_name)).code == "answer"
    own, _ = own_requests(both, study(**PRIVATE))
    means = Matrix(own.means.columns, own.means.values * [1, 1.01, 1, 1, 1, 1])
    others = [
        in_its_name,
        make_request(own.study, "home", means, ""),
        make_request(own.study, "west", own.means, ""),
        make_request(study(**PRIVATE | OLDEST), "home", own.means, ""),
    ]
    for request in others:
        assert both.hear(combine_step(request, [reply_to(request)])).code == "bad_request"
        assert not both.reads


def test_nor_for_one_that_is_still_held_or_has_been_rejected(targets):
    both = targets({"review": True})
    assert both.hear(request_step(study(**SUMMARY))).code == "awaiting_review"
    waiting = [held.all_held(file)[0] for file in both.files]
    requests = [one.message for one in waiting]
    assert combine_own(both, requests) == "bad_request" and not both.reads
    for file, one in zip(both.files, waiting, strict=True):
        held.decide(file, one.id, "approved")
    own_requests(both, study(**SUMMARY))
    assert combine_own(both, requests) == "done" and both.decisions() == ["combined"] * 2
    for file, one in zip(both.files, waiting, strict=True):
        held.decide(file, one.id, "rejected")
    assert combine_own(both, requests) == "review_rejected" and not both.reads


@pytest.mark.parametrize(
    ("exchange", "policy", "code"),
    [
        (SUMMARY, OPTED_IN, "exchange_not_allowed"),
        (SUMMARY, {"approved_studies": []}, "study_not_approved"),
        (SUMMARY, {"allowed_columns": ["y", "a"]}, "column_not_allowed"),
        (PRIVATE, {}, "exchange_not_allowed"),
        (PRIVATE, OPTED_IN | {"epsilon_budget": 1}, "over_budget"),
    ],
)
def test_todays_policy_applies_to_a_request_that_it_did_make(targets, exchange, policy, code):
    both = targets(POLICIES["any exchange"])
    requests = own_requests(both, study(**exchange))
    both.set_policy(**policy)
    assert combine_own(both, requests) == code and not both.reads


def test_a_further_outcome_passes_the_policy_before_any_row_is_read(targets):
    both = targets({"allowed_columns": ["y", "a", "age", "sex", "ckd", "stage"]})
    plan = study(**SUMMARY, outcomes={"hiv": {"family": "binary"}})
    assert both.hear(request_step(plan)).code == "column_not_allowed" and not both.reads


@pytest.mark.parametrize(
    ("own_keys", "code"),
    [
        ({"subgroups": {"age": [102]}}, "done"),
        ({"shared_bias": 1e12, "labels": {"age": "Age"}}, "done"),
        (OLDEST | {"exchange": "replicates"}, "done"),
        ({"subgroups": {"hiv": [0.5]}}, "target_unusable"),
        ([], "internal_error"),
    ],
)
@pytest.mark.parametrize("exchange", [SUMMARY, PRIVATE], ids=["summary", "private"])
@pytest.mark.usefixtures("fallbacks")
def test_the_keys_beside_a_request_tell_nothing(targets, exchange, own_keys, code):
    both = targets(POLICIES["any exchange"])
    plan = study(**exchange, modifiers=["age"], primary="fed_adaptive")
    requests = own_requests(both, plan)
    assert combine_own(both, requests, TARGET_KEYS=json.dumps(own_keys)) == code
    if code == "done":
        assert both.decisions() == ["combined"] * 2
    else:
        assert not both.reads


def test_the_site_keeps_those_keys_to_combine_again_by_files(targets):
    both = targets({})
    plan = study(**SUMMARY, modifiers=["age"], subgroups={"age": [65]})
    requests = own_requests(both, plan)
    combine_own(both, requests, TARGET_KEYS=json.dumps(target_keys(plan)))
    assert tfl.Site.load(both.files[0])._study_as_requested(requests[0]) == plan


def test_the_targets_own_keys_take_no_part_in_its_request():
    text = json.dumps(keys(modifiers=["age"], subgroups={"age": [102]})).encode()
    asked = flower_records.study_from_records(message_of(STEP="request", STUDY=text))
    assert asked == study(modifiers=["age"])


@pytest.mark.parametrize(
    "exchange", [SUMMARY, PRIVATE, {}], ids=["summary", "private", "replicates"]
)
def test_combining_again_does_not_tell_what_has_become_of_the_data(targets, exchange):
    both = targets(POLICIES["any exchange"], tables=(ROWS, ROWS))
    requests = own_requests(both, study(**exchange))
    data = both.files[1].with_name("data.csv")
    data.write_text(data.read_text() + "1,1,unknown,M,1,I,1,999\n")
    assert combine_own(both, requests) == "done"
    assert both.decisions() == ["combined", "not combined"]


def test_made_up_replies_do_not_tell_whether_the_estimate_exists(targets):
    """A sum that is out of reach leaves the federated equation without a solution."""
    both = targets({})
    requests = own_requests(both, study(**SUMMARY, primary="fed_ss"))

    def replies(request):
        reply = reply_to(request)
        if request is requests[0]:
            return [reply]
        sums = reply.content.augmentation
        far = replace(reply.content, augmentation=Matrix(sums.columns, sums.values + 50))
        return [replace(reply, content=far)]

    assert combine_own(both, requests, replies) == "done"
    results = [next(file.with_name("results").iterdir()) for file in both.files]
    assert [tfl.Result.load(folder).complete for folder in results] == [True, False]


def test_too_few_answers_are_told_without_reading_a_row(targets):
    both = targets({})
    requests = own_requests(both, study(**SUMMARY))
    stranger = reply_to(request_of(study(**SUMMARY)))
    for outcomes in ([], [Silence("north", "timed_out", "Late.")], [stranger]):
        code = combine_own(both, requests, lambda _, outcomes=outcomes: outcomes)
        assert code == "analysis_incomplete" and not both.reads


def test_a_private_round_is_the_same_at_both_in_any_order(targets):
    both = targets(OPTED_IN)
    asking = request_step(study(**PRIVATE))
    first = both.hear(asking)
    request = flower_records.request_from_records(first.content)
    reply = reply_to(request)
    drawn = both.noise.matched
    for outcomes in ([reply], [reply], [], [reply, reply], [replace(reply, site="home")]):
        assert both.hear(combine_step(request, outcomes)).code == "done"
        assert both.hear(asking) == first and not both.reads
    assert both.noise.matched == drawn > 0


def test_a_private_request_leaves_even_if_one_site_has_nobody_eligible(targets):
    both = targets(OPTED_IN)
    heard = both.hear(request_step(study(**PRIVATE | OLDEST)))
    request = flower_records.request_from_records(heard.content)
    assert both.hear(combine_step(request, [reply_to(request)])).code == "done"


PROBES = {
    "a value out of range at one": {"ranges": {"age": [0, 102]}},
    "a level that one patient has": {
        "covariates": ["age", "sex", "hiv"],
        "levels": {"sex": ["F", "M"], "hiv": ["0", "1"]},
    },
}


@pytest.mark.parametrize("probe", PROBES)
def test_under_review_a_refusal_waits_as_a_request_does(targets, probe):
    both = targets({})
    asking = request_step(study(**SUMMARY | PROBES[probe]))
    unreviewed = both.each(lambda file: send(file, asking))
    assert unreviewed[0].code != unreviewed[1].code
    both.set_policy(review=True)
    assert [both.hear(asking).code for _ in range(2)] == ["awaiting_review"] * 2
    both.each(lambda file: held.decide(file, held.all_held(file)[0].id, "rejected"))
    assert both.hear(asking).code == "review_rejected"
    both.each(lambda file: held.decide(file, held.all_held(file)[0].id, "approved"))
    assert both.each(lambda file: send(file, asking)) == unreviewed


def test_a_hubs_search_for_a_threshold_brings_an_alert(targets):
    file = targets({}).files[1]
    for top in (120, 100, 110, 102):
        send(file, request_step(study(**SUMMARY, ranges={"age": [0, top]})))
    *earlier, last = AuditLog.of(file).entries()
    assert last["study"]["ranges"] == {"age": [0, 102]} and "4 studies" in last["alert"]
    assert not any("alert" in entry for entry in earlier)


def test_a_reviewer_sees_the_study_and_why_the_site_would_refuse(targets, cli):
    both = targets({"review": True})
    for top in (102, 101):
        both.hear(request_step(study(**SUMMARY, ranges={"age": [0, top]})))
    lines = cli("site", "review", both.files[1]).out.splitlines()
    assert len({line.split()[0] for line in lines}) == 2 and "refusal to be the target" in lines[0]
    shown = cli("site", "review", both.files[1], lines[0].split()[0], "--page", "page.html")
    assert "a hub asks 'home' to be the target" in shown.out and "bad_values" in shown.out
    assert "'103'" in shown.err and "receives this refusal" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("config", "code"),
    [
        ({"STEP": "predict"}, "bad_request"),
        ({"STEP": 3}, "bad_request"),
        ({"STEP": "request"}, "target_unusable"),
        ({"STEP": "request", "STUDY": b"{}"}, "target_unusable"),
        ({"STEP": "request", "STUDY": b"\xff"}, "internal_error"),
        ({"STEP": "combine"}, "target_unusable"),
        ({"STEP": "combine", "REQUEST": b"\xff"}, "target_unusable"),
    ],
)
@pytest.mark.usefixtures("fallbacks")
def test_a_step_that_cannot_be_read(targets, config, code):
    both = targets({})
    assert both.hear(message_of(**config)).code == code and not both.reads


def test_a_node_that_has_not_agreed_to_be_a_target(targets):
    both = targets({})
    requests = own_requests(both, study(**SUMMARY))
    for step in (request_step(study()), combine_step(requests[0], [])):
        assert both.hear(step, is_target=False).code == "not_a_target" and not both.reads
