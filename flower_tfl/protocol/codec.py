"""Request and Reply to and from protobuf. Nothing that arrives is trusted."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError, Message
from google.protobuf.struct_pb2 import Struct

from flower_tfl import limits
from flower_tfl.errors import InputError, quoted
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.messages import (
    Answer,
    Reply,
    Request,
    check_matrices,
    declarations,
    get_fields,
    least_format,
    put_fields,
    reading,
)
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import REFUSAL, Matrix, Summary
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.estimator_table import PipelineName
from flower_tfl.study.plan import Study, flow_steps, format_of, travelling_keys
from flower_tfl.study.settings import at

FORMAT_VERSION = 4
"""The newest. A message is written in the oldest format that can hold it."""

Proto = TypeVar("Proto", proto.Request, proto.Reply, proto.Sealed)


def parse(kind: type[Proto], content: bytes) -> Proto:
    if len(content) > limits.MESSAGE_BYTES:
        raise InputError(f"the message passes the limit of {limits.MESSAGE_BYTES // 2**20} MiB.")
    try:
        return kind.FromString(content)
    except (DecodeError, UnicodeError):
        raise InputError("the message is damaged. Have it sent again.") from None


def check_format(version: object, newest: int = FORMAT_VERSION) -> None:
    if type(version) is not int or version < 1:
        raise InputError("it has no format version, so it is damaged or not from flower-tfl.")
    if version > newest:
        raise InputError(
            f"it is in the newer format {version}, and this flower-tfl reads up to {newest}. "
            "Upgrade flower-tfl."
        )


def digest(value: Any, extra: bytes = b"") -> str:
    """SHA-256 of plain data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode() + extra).hexdigest()


# Requests


def make_request(
    study: Study, target: str, means: Matrix | None, commitment: str, **more: Any
) -> Request:
    """A request, in the oldest format that can hold it. `more` are its other fields."""
    draft = Request("", study, target, commitment, b"", means, **more)
    version = max(least_format(draft), format_of(study))
    message = proto.Request(
        format_version=version, target=target, commitment=commitment, **put_fields(draft)
    )
    for name, further in draft.outcomes.items():
        inner = proto.Request(commitment=further.commitment, **put_fields(further))
        message.outcomes.add(outcome=name, request=inner)
    message.study.update(travelling_keys(study))
    message.request_id = _request_id(message, means)
    return request_from_proto(message)


def request_from_proto(message: proto.Request) -> Request:
    check_format(message.format_version)
    with at("its study"):
        study = _study(_study_text(message.study.SerializeToString(deterministic=True)))
    request = Request(
        message.request_id,
        study,
        _site_name(message.target),
        message.commitment,
        message.SerializeToString(deterministic=True),
        **get_fields(Request, message),
    )
    if message.request_id != _request_id(message, request.means):
        raise InputError("its content does not match its id, so it is damaged. Get it again.")
    further = {
        sent.outcome: Request(
            request.request_id,
            study,
            request.target,
            sent.request.commitment,
            b"",
            **get_fields(Request, sent.request),
        )
        for sent in message.outcomes
    }
    if not further.keys() <= study.outcomes.keys():
        raise InputError("it has means for an outcome that its study does not.")
    request = replace(request, outcomes=further)
    for with_means in (request, *further.values()):
        _check_means(with_means)
    return request


def _check_means(request: Request) -> None:
    study = request.study
    _check_fields(request, compile_analysis(study), request.target)
    if request.means and (np.abs(request.means.values[:, 0] - 1) > 1e-9).any():
        raise InputError("its means of the intercept are not 1.")
    if not set(request.lacking) <= set(study.may_lack):
        raise InputError("it says that the target lacks a column that the study needs.")


def _request_id(message: proto.Request, means: Matrix | None) -> str:
    """A digest of every field that is sent, but for the format and the checksum."""
    study = _study_text(message.study.SerializeToString(deterministic=True))
    header: list[object] = [study, message.target, message.commitment, list(message.means.columns)]
    for field, value in message.ListFields():
        declaration = declarations(Request).get(field.name)
        if declaration is None or field.name == "means":
            continue
        content = _as_hex(value) if isinstance(value, Message) else list(value)
        header.append(content if declaration.since <= 2 else {field.name: content})
    header += [_as_hex(outcome) for outcome in message.outcomes]
    if means is None:
        return digest(header)
    numbers = np.nan_to_num(means.values).astype("<f8").tobytes()
    return digest(header, numbers + finite_rows(means.values).tobytes())


def _as_hex(message: Message) -> str:
    return message.SerializeToString(deterministic=True).hex()


@lru_cache(maxsize=4)
def _study_text(content: bytes) -> str:
    if len(content) > limits.SETTINGS_BYTES:
        raise InputError(f"it passes the limit of {limits.SETTINGS_BYTES // 2**20} MiB.")
    try:
        return json.dumps(json_format.MessageToDict(Struct.FromString(content)), sort_keys=True)
    except (ValueError, DecodeError, json_format.Error):
        raise InputError("it is damaged.") from None


@lru_cache(maxsize=4)
def _study(text: str) -> Study:
    return Study(**json.loads(text))


# Replies


def reply_to_proto(reply: Reply, arrays: dict[str, Floats] | None = None) -> proto.Reply:
    """If `arrays` is given, the matrices' values go there, to travel beside the message."""
    content = reply.content
    version = 1 if isinstance(content, Reason) else least_format(content)
    if reply.outcomes:
        version = 3
    return proto.Reply(
        format_version=version,
        request_id=reply.request_id,
        site=reply.site,
        outcomes=[
            proto.OutcomeReply(outcome=name, **_put_content(further))
            for name, further in reply.outcomes.items()
        ],
        **_put_content(content, arrays),
    )


def _put_content(
    content: Answer | Reason, arrays: dict[str, Floats] | None = None
) -> dict[str, Any]:
    if isinstance(content, Reason):
        return {"refusal": REFUSAL.put(content)}
    return {"answer": proto.Answer(**put_fields(content, arrays))}


def reply_from_proto(message: proto.Reply, arrays: Mapping[str, Floats] | None = None) -> Reply:
    check_format(message.format_version)
    further = {sent.outcome: _get_content(sent) for sent in message.outcomes[: limits.OUTCOMES]}
    site = _site_name(message.site)
    return Reply(message.request_id, site, _get_content(message, arrays), further)


def _get_content(
    message: proto.Reply | proto.OutcomeReply, arrays: Mapping[str, Floats] | None = None
) -> Answer | Reason:
    if message.HasField("refusal"):
        with reading("refusal"):
            why: Reason = REFUSAL.get(message.refusal)
            return why
    answer = Answer(**get_fields(Answer, message.answer, arrays))
    if answer.rows < 1 or (answer.effective_n or 0) > 1.001 * answer.rows:
        raise InputError("its counts of rows are impossible.")
    return answer


def check_reply(reply: Reply, request: Request) -> None:
    """Raise InputError unless a reply belongs to the request, and holds just what it asks for."""
    why = reply.content
    unread = isinstance(why, Reason) and why.code == "bad_request" and not reply.request_id
    if not unread:
        check_request_id(reply.request_id, reply.site, request.request_id)
    lists_them = reply.has_answer or reply.outcomes
    if lists_them and reply.outcomes.keys() != request.study.outcomes.keys():
        raise InputError("its outcomes are not the study's.")
    for name, asked in request.by_outcome().items():
        if isinstance(answer := reply.for_outcome(name).content, Answer):
            _check_answer(answer, reply.site, asked)


def check_request_id(quoted_id: str, site: str, request_id: str) -> None:
    if quoted_id != request_id:
        raise InputError(
            f"it answers another request ({quoted([quoted_id[:12]])}, not {request_id[:12]!r}). "
            f"Ask {quoted([site])} to answer this one."
        )


def _check_answer(answer: Answer, site: str, request: Request) -> None:
    study = request.study
    analysis = compile_analysis(study)
    _check_fields(answer, analysis, site, request.left_out)
    _check_description(answer, analysis)
    if answer.epsilon != study.epsilon:
        raise InputError(
            f"it does not use the study's exchange, {study.exchange!r}, or its epsilon."
        )
    _CHECKS_BY_PIPELINE[analysis.pipeline.name](answer, request, analysis)


def _check_replicates(answer: Answer, request: Request, analysis: Analysis) -> None:
    _check_exact(answer)
    if answer.summary is not None:
        raise _another_exchange(request)


def _check_summary(answer: Answer, request: Request, analysis: Analysis) -> None:
    _check_exact(answer)
    if answer.summary is None:
        raise _another_exchange(request)
    tilted = _width(answer.augmentation) + _width(answer.outcome_coefficients)
    _check_covariances(
        answer.summary, _means_of(request), tilted, _width(answer.naive_augmentation)
    )


def _check_partial(answer: Answer, request: Request, analysis: Analysis) -> None:
    _check_exact(answer)
    if answer.summary is None:
        raise _another_exchange(request)
    assert answer.cell_sizes is not None
    sizes = answer.cell_sizes.values
    most = math.inf if analysis.follow_up == "time" else 4 * answer.rows
    if sizes.min() < 0 or not 0 < sizes.max() <= most:
        raise InputError("its effective sample sizes are impossible.")
    if (answer.dispersion is None) != analysis.kind.is_risk:
        raise InputError("its dispersion is missing, or was not asked for.")
    if answer.summary.model_based:  # its cell sizes then stand alone
        _check_covariances(answer.summary, (), 0, 0)
    else:
        tilted = _width(answer.augmentation)
        untilted = _width(answer.naive_augmentation)
        _check_covariances(answer.summary, _means_of(request), tilted, untilted)


def _check_private(answer: Answer, request: Request, analysis: Analysis) -> None:
    size = 0 if answer.summary is None else len(answer.summary.covariance)
    if size != len(analysis.by_arm.names) or answer.residual_confounding is None:
        raise InputError("its covariance does not fit the study's terms.")


_CHECKS_BY_PIPELINE: dict[PipelineName, Callable[[Answer, Request, Analysis], None]] = {
    "replicates": _check_replicates,
    "summary": _check_summary,
    "partial": _check_partial,
    "private": _check_private,
}


def _check_exact(answer: Answer) -> None:
    """What every answer without noise must hold."""
    if answer.dropped is None or answer.clipped is None:
        raise InputError("its counts of rows are missing.")
    if (answer.outcome_coefficients is None) != (answer.outcome_relations is None):
        raise InputError("its outcome_coefficients or its outcome_relations is missing.")


def _check_covariances(sent: Summary, means: tuple[str, ...], tilted: int, untilted: int) -> None:
    """The Jacobian must be by these means, and the two covariances must have these sizes."""
    shape = sent.jacobian_columns, len(sent.covariance), len(sent.naive_covariance)
    if shape != (means, tilted, untilted):
        raise InputError("its covariance does not fit the study's terms.")


def _another_exchange(request: Request) -> InputError:
    return InputError(f"it does not use the study's exchange, {request.study.exchange!r}.")


def _means_of(request: Request) -> tuple[str, ...]:
    return request.means.columns[1:] if request.means else ()


def _width(matrix: Matrix | None) -> int:
    return len(matrix.columns) if matrix else 0


def _check_fields(
    message: Request | Answer, analysis: Analysis, site: str, not_asked: Sequence[str] = ()
) -> None:
    if least_format(message) > 2 and format_of(analysis.study) <= 2:
        raise InputError("it holds a field that its study does not ask for.")
    left_out = {*message.left_out, *not_asked} - {analysis.structural.names[0]}
    check_matrices(message, analysis, site, left_out)


def _check_description(answer: Answer, analysis: Analysis) -> None:
    study = analysis.study
    arms = len(analysis.arms)
    if bool(answer.description) != study.describe:
        raise InputError("its description of its patients is missing, or was not asked for.")
    sizes = {"flow": 1, "balance": 2} | dict.fromkeys(
        ("arms", "count", "share", "mean", "sd"), arms
    )
    for line in answer.description:
        known = flow_steps(study) if line.figure == "flow" else study.variables
        is_count = line.figure in ("flow", "arms", "count")
        fits_the_study = len(line.values) == sizes.get(line.figure) and line.variable in known
        are_counts = all(value is None or (value >= 0 and value % 1 == 0) for value in line.values)
        if not fits_the_study or (is_count and not are_counts):
            raise InputError("its description of its patients does not fit the study.")


def _site_name(name: str) -> str:
    if not name.strip() or len(name) > limits.NAME_LENGTH:
        raise InputError(f"its site name does not have 1 to {limits.NAME_LENGTH} characters.")
    return name
