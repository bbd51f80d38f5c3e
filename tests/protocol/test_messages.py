"""Nothing that arrives is trusted."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array
from google.protobuf import descriptor_pb2
from helpers import ROOT, sites, study, write_consortium
from hypothesis import given, settings
from hypothesis import strategies as st

import flower_tfl as tfl
from flower_tfl import limits
from flower_tfl.clients.holding import ask, respond
from flower_tfl.protocol import codec, files, flower_records, messages, tfl_pb2
from flower_tfl.protocol import messages as fields
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Matrix
from flower_tfl.results.analyse import analyse
from flower_tfl.results.report.message_text import describe
from flower_tfl.runtime.simulation.given_sites import gather_sites

PLAN = study(6)
_target, _sources = sites(count=1)
HOME, NORTH = gather_sites(PLAN, [("home", _target), *_sources.items()], 0, None)
TARGET = ask(HOME, PLAN)
REQUEST = TARGET.request
REPLY = respond(NORTH, lambda: REQUEST)
FUZZ = settings(max_examples=400, derandomize=True, deadline=None, database=None)


def test_the_generated_code_matches_the_proto_file(tmp_path):
    command = [
        "-m",
        "grpc_tools.protoc",
        "-I.",
        f"-o{tmp_path / 'set'}",
        "flower_tfl/protocol/tfl.proto",
    ]
    subprocess.run([sys.executable, *command], cwd=ROOT, check=True)
    (compiled,) = descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "set").read_bytes()).file
    for message in compiled.message_type:
        for field in message.field:
            field.ClearField("json_name")
    assert compiled == descriptor_pb2.FileDescriptorProto.FromString(
        tfl_pb2.DESCRIPTOR.serialized_pb
    )


def test_files_and_records_carry_the_same_numbers_exactly():
    by_file = files.from_text(files.to_text(REPLY))
    content = flower_records.reply_to_records(REPLY)
    assert content.array_records[flower_records.ARRAYS]["augmentation"].shape == (7, 4)
    for reply in (by_file, flower_records.reply_from_records(content)):
        assert files.to_text(reply) == files.to_text(REPLY)
    request = files.from_text(json.dumps(json.loads(files.to_text(REQUEST)), sort_keys=True))
    assert request.study == PLAN and (request.means.values == REQUEST.means.values).all()


def test_a_receiver_refuses_a_formula_that_is_code(tmp_path):
    message = tfl_pb2.Request.FromString(REQUEST.encoded)
    message.study["models"]["tilting"] = f"open('{tmp_path / 'ran'}', 'w')"
    message.request_id = codec._request_id(message, REQUEST.means)
    with pytest.raises(tfl.InputError, match="'open' is not allowed"):
        codec.request_from_proto(message)
    assert respond(NORTH, lambda: codec.request_from_proto(message)).content.code == "bad_request"
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("means", "words"),
    [
        (replace(REQUEST.means, values=2 * REQUEST.means.values), "intercept are not 1"),
        (replace(REQUEST.means, values=REQUEST.means.values[:-1]), "wrong number of rows"),
        (replace(REQUEST.means, columns=REQUEST.means.columns[::-1]), "has the terms"),
        (None, "means is missing"),
    ],
)
def test_a_requests_means_must_fit_its_study(means, words):
    with pytest.raises(tfl.InputError, match=words):
        files.from_text(files.to_text(codec.make_request(PLAN, "home", means, "")))


def test_combine_refuses_means_that_the_targets_replicates_do_not_give(cli, tmp_path):
    """As after a change in the draws: replicate b would no longer pair across the sites."""
    plan, own = write_consortium(tmp_path, 1)
    cli("request", plan, own["home"], "--out", "request.json")
    made = files.read_request(Path("request.json"))
    swapped = replace(made.means, values=made.means.values[[0, 2, 1, *range(3, 31)]])
    request = codec.make_request(made.study, made.target, swapped, made.commitment)
    files.write_message(Path("request.json"), request)
    assert cli("respond", "request.json", own["north"], "--out", "north.json", "--yes").status == 0
    ran = cli("combine", "request.json", own["home"], "north.json", "--out", "out", "--no-report")
    assert ran.status == 2 and "no longer give this request's means" in ran.err


def with_answer(**changes):
    return replace(REPLY, content=replace(REPLY.content, **changes))


def with_sums(columns=None, values=None):
    sums = REPLY.content.augmentation
    changed = Matrix(columns or sums.columns, sums.values if values is None else values)
    return with_answer(augmentation=changed)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (replace(REPLY, request_id="0" * 64), "another request"),
        (with_sums(columns=("Intercept", "sex[M]", "a", "a:sex[M]")), "has the terms"),
        (with_sums(values=np.zeros((6, 4))), "wrong number of rows"),
        (with_sums(values=np.full((7, 4), np.nan)), "full data"),
        (with_sums(values=np.full((7, 4), 1e200)), "not finite"),
        (with_answer(naive_augmentation=None), "is missing"),
        *(
            (
                with_answer(**{name: Matrix(("other",), np.zeros((7, 1)))}),
                f"its {name} has the terms",
            )
            for name in ("outcome_coefficients", "outcome_relations", "profile")
        ),
        (with_answer(rows=0), "impossible"),
        (with_answer(effective_n=2.0 * REPLY.content.rows), "impossible"),
        (with_answer(cautions=(Reason("free text"),)), "not known"),
        (replace(REPLY, content=Reason("free text")), "not known"),
        (replace(REPLY, site=""), "site name"),
    ],
)
def test_a_reply_is_checked_before_any_arithmetic(reply, words):
    with pytest.raises(tfl.InputError, match=words):
        codec.check_reply(
            flower_records.reply_from_records(flower_records.reply_to_records(reply)), REQUEST
        )


def test_an_array_cannot_claim_more_than_it_holds():
    content = flower_records.reply_to_records(REPLY)
    honest = content.array_records[flower_records.ARRAYS]["augmentation"]
    huge = honest.data.replace(b"(7, 4), }" + b" " * 11, b"(700000000000, 4), }")
    for array in (
        Array("float64", (7, 4), "numpy.ndarray", huge),
        Array(np.full((7, 4), np.inf)),
        Array(np.zeros((7, 4), int)),
    ):
        content.array_records[flower_records.ARRAYS]["augmentation"] = array
        with pytest.raises(tfl.InputError):
            flower_records.reply_from_records(content)


def test_oversized_messages_are_refused(monkeypatch, tmp_path):
    files.write_message(tmp_path / "reply.json", REPLY)
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 500)
    for read in (
        lambda: files.read_reply(tmp_path / "reply.json"),
        lambda: flower_records.reply_from_records(flower_records.reply_to_records(REPLY)),
        lambda: flower_records.request_from_records(flower_records.request_to_records(REQUEST)),
    ):
        with pytest.raises(tfl.InputError, match="limit"):
            read()


def mutations(content):
    edit = st.tuples(st.integers(0, len(content)), st.integers(0, 8), st.binary(max_size=8))

    def apply(edits):
        changed = content
        for start, cut, put in edits:
            changed = changed[:start] + put + changed[start + (len(put) if cut > 4 else cut) :]
        return changed

    return st.lists(edit, min_size=1, max_size=2).map(apply)


@FUZZ
@given(mutations(REQUEST.encoded))
def test_fuzzed_requests(content):
    try:
        request = flower_records.request_from_config({flower_records.REQUEST: content})
    except tfl.TFLError:
        return
    assert request.study == PLAN and (request.means.values == REQUEST.means.values).all()
    assert (request.target, request.commitment) == (REQUEST.target, REQUEST.commitment)


@pytest.mark.slow
@FUZZ
@given(mutations(codec.reply_to_proto(REPLY).SerializeToString()))
def test_fuzzed_replies_even_when_combined(content):
    try:
        reply = codec.reply_from_proto(codec.parse(tfl_pb2.Reply, content))
        assert describe(reply)
        findings = analyse(TARGET, [reply])._findings
    except tfl.TFLError:
        return
    assert "target_only" in findings.estimates
    for estimate in findings.estimates.values():
        assert np.isfinite(estimate.coefficients.values).all()


@FUZZ
@given(
    st.sampled_from([REQUEST, REPLY]).flatmap(lambda one: mutations(files.to_text(one).encode()))
)
def test_a_damaged_file_is_never_taken_for_another(content):
    try:
        message = files.from_text(content.decode(errors="replace"))
    except tfl.TFLError:
        return
    assert files.to_text(message) in (files.to_text(REQUEST), files.to_text(REPLY))


@pytest.mark.slow
@FUZZ
@given(st.data())
def test_files_with_a_valid_checksum_and_any_content(data):
    keys = json.loads(files.to_text(data.draw(st.sampled_from([REQUEST, REPLY]))))
    del keys["checksum"]
    table = keys
    while (
        isinstance(table[key := data.draw(st.sampled_from(sorted(table)))], dict)
        and table[key]
        and data.draw(st.booleans())
    ):
        table = table[key]
    leaf = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
    table[key] = data.draw(
        leaf | st.lists(leaf, max_size=3) | st.dictionaries(st.text(max_size=3), leaf, max_size=2)
    )
    try:
        message = files.from_text(json.dumps(keys | {"checksum": files._checksum(keys)}))
    except tfl.TFLError:
        return
    assert describe(message)


@pytest.mark.parametrize(
    ("declared", "numbered", "envelope"),
    [
        (messages.Answer, tfl_pb2.Answer, set()),
        (
            messages.Request,
            tfl_pb2.Request,
            {
                "format_version",
                "request_id",
                "study",
                "target",
                "commitment",
                "checksum",
                "outcomes",
            },
        ),
    ],
)
def test_every_field_that_can_travel_is_declared(declared, numbered, envelope):
    assert set(fields.declarations(declared)) == set(numbered.DESCRIPTOR.fields_by_name) - envelope
