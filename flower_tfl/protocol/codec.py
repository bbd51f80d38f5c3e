"""Request and Reply to and from protobuf. Nothing that arrives is trusted."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.protobuf.struct_pb2 import Struct

from flower_tfl import limits
from flower_tfl.errors import InputError, quoted
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.messages import MATRICES, Answer, Count, Guards, Matrix, Reply, Request
from flower_tfl.protocol.reasons import CAUTIONS, MOST_NAMES, REFUSALS, STAND_INS, Reason
from flower_tfl.protocol.summaries import LARGEST, get_guards, get_summary, put_guards, put_summary
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study, newer_keys, travelling_keys
from flower_tfl.study.settings import at

FORMAT_VERSION = 2
"""The newest. A message is written in the oldest format that can hold it."""

_ALSO = "(also: {})"
"""Further reasons travel among the first one's names, where every release can show them."""
Proto = TypeVar("Proto", proto.Request, proto.Reply)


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
    study: Study,
    target: str,
    means: Matrix | None,
    commitment: str,
    guards: Guards | None = None,
    lacking: Sequence[str] = (),
) -> Request:
    version = 2 if newer_keys(study) else 1
    message = proto.Request(
        format_version=version, target=target, commitment=commitment, lacking=lacking
    )
    message.study.update(travelling_keys(study))
    if means is not None:
        _put_matrix(message.means, means)
    if guards is not None:
        message.guards.CopyFrom(put_guards(guards))
    message.request_id = _request_id(message, means)
    return request_from_proto(message)


def request_from_proto(message: proto.Request) -> Request:
    check_format(message.format_version)
    with at("its study"):
        study = _study(_study_text(message.study.SerializeToString(deterministic=True)))
    means = _get_matrix(message.means, "means") if message.HasField("means") else None
    if message.request_id != _request_id(message, means):
        raise InputError("its content does not match its id, so it is damaged. Get it again.")
    names = study.model("tilting").names if study.needs_tilting else None
    _check_matrix(means, "means", names, compile_analysis(study).rows_sent)
    if means is not None and (np.abs(means.values[:, 0] - 1) > 1e-9).any():
        raise InputError("its means of the intercept are not 1.")
    if not set(message.lacking) <= set(study.may_lack):
        raise InputError("it says that the target lacks a column that the study needs.")
    encoded = message.SerializeToString(deterministic=True)
    target = _site_name(message.target)
    guards = get_guards(message.guards) if message.HasField("guards") else None
    return Request(
        message.request_id,
        study,
        target,
        means,
        message.commitment,
        encoded,
        guards,
        tuple(message.lacking),
    )


def _request_id(message: proto.Request, means: Matrix | None) -> str:
    study = _study_text(message.study.SerializeToString(deterministic=True))
    header = [study, message.target, message.commitment, list(message.means.columns)]
    if message.HasField("guards"):
        header.append(message.guards.SerializeToString(deterministic=True).hex())
    header += [list(message.lacking)] * bool(message.lacking)
    if means is None:
        return digest(header)
    numbers = np.nan_to_num(means.values).astype("<f8").tobytes()
    return digest(header, numbers + finite_rows(means.values).tobytes())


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
    message = proto.Reply(format_version=1, request_id=reply.request_id, site=reply.site)
    content = reply.content
    if isinstance(content, Reason):
        message.refusal.CopyFrom(_put_reason(content))
        return message
    message.answer.CopyFrom(
        proto.Answer(
            rows=content.rows,
            dropped=proto.Count(value=content.dropped.value, fewer_than=content.dropped.fewer_than),
            clipped=proto.Count(value=content.clipped.value, fewer_than=content.clipped.fewer_than),
            clusters=content.clusters,
            effective_n=content.effective_n,
            outcome_sd=content.outcome_sd,
            largest_weight=content.largest_weight,
            tallies=[
                proto.Tally(what=key, count=proto.Count(**vars(count)))
                for key, count in content.tallies.items()
            ],
            cautions=map(_put_reason, content.cautions),
        )
    )
    if content.outcome_sd is not None or content.largest_weight is not None or content.tallies:
        message.format_version = 2
    if content.summary is not None and content.guards is not None:
        message.format_version = 2
        message.answer.summary.CopyFrom(put_summary(content.summary))
        message.answer.guards.CopyFrom(put_guards(content.guards))
    for name in MATRICES:
        if (matrix := getattr(content, name)) is not None:
            values = _put_matrix(getattr(message.answer, name), matrix, inline=arrays is None)
            if arrays is not None:
                arrays[name] = values
    return message


def reply_from_proto(message: proto.Reply, arrays: Mapping[str, Floats] | None = None) -> Reply:
    check_format(message.format_version)
    site = _site_name(message.site)
    if message.HasField("refusal"):
        return Reply(message.request_id, site, _reason(message.refusal, REFUSALS))
    sent = message.answer
    counts = (
        sent.rows,
        sent.dropped.value,
        sent.clipped.value,
        sent.clusters,
        *(one.count.value for one in sent.tallies),
    )
    if sent.rows < 1 or max(counts) > 10**12 or not 0 <= sent.effective_n <= 1.001 * sent.rows:
        raise InputError("its counts of rows are impossible.")
    if not all(0 <= size < LARGEST for size in (sent.outcome_sd, sent.largest_weight)):
        raise InputError("its outcome's SD, or its largest weight, is impossible.")
    answer = Answer(
        rows=sent.rows,
        dropped=Count(sent.dropped.value, sent.dropped.fewer_than),
        clipped=Count(sent.clipped.value, sent.clipped.fewer_than),
        clusters=sent.clusters if sent.HasField("clusters") else None,
        effective_n=sent.effective_n if sent.HasField("effective_n") else None,
        outcome_sd=sent.outcome_sd if sent.HasField("outcome_sd") else None,
        largest_weight=sent.largest_weight if sent.HasField("largest_weight") else None,
        tallies={one.what: Count(one.count.value, one.count.fewer_than) for one in sent.tallies},
        cautions=tuple(_reason(one, CAUTIONS) for one in sent.cautions[: len(CAUTIONS)]),
        summary=get_summary(sent.summary) if sent.HasField("summary") else None,
        guards=get_guards(sent.guards) if sent.HasField("guards") else None,
        **{
            name: _get_matrix(getattr(sent, name), name, (arrays or {}).get(name))
            for name in MATRICES
            if sent.HasField(name)
        },
    )
    return Reply(message.request_id, site, answer)


def check_reply(reply: Reply, request: Request) -> None:
    """That a reply belongs to the request, and holds just what its study asks for."""
    answer, study = reply.content, request.study
    unread = isinstance(answer, Reason) and answer.code == "bad_request" and not reply.request_id
    if reply.request_id != request.request_id and not unread:
        raise InputError(
            f"it answers another request ({quoted([reply.request_id[:12]])}, not "
            f"{request.request_id[:12]!r}). Ask {quoted([reply.site])} to answer this one."
        )
    if isinstance(answer, Reason):
        return
    analysis = compile_analysis(study)
    rows, terms = analysis.rows_sent, analysis.structural.names
    tilted, naive = study.needs_tilting, analysis.needs_untilted
    shared = study.needs_outcome_models and answer.outcome_coefficients is not None
    outcome = study.model("outcome", reply.site).names if shared else None
    profile = study.profile(study.model("tilting").variables).names if tilted else None
    _check_matrix(answer.augmentation, "augmentation", terms if tilted else None, rows)
    _check_matrix(answer.naive_augmentation, "naive_augmentation", terms if naive else None, rows)
    _check_matrix(answer.outcome_coefficients, "outcome_coefficients", outcome, rows)
    _check_matrix(answer.outcome_relations, "outcome_relations", outcome, None)
    _check_matrix(answer.profile, "profile", profile, 2)
    if analysis.sends_replicates != (answer.summary is None):
        raise InputError(f"it does not use the study's exchange, {study.exchange!r}.")
    if (sent := answer.summary) is not None:
        size = (len(terms) + len(outcome or ())) * tilted
        shapes = analysis.tilting.names[1:] * tilted, size, len(terms) * naive
        if (sent.jacobian_columns, len(sent.covariance), len(sent.naive_covariance)) != shapes:
            raise InputError("its covariance does not fit the study's terms.")


# Parts


def _site_name(name: str) -> str:
    if not name.strip() or len(name) > limits.NAME_LENGTH:
        raise InputError(f"its site name does not have 1 to {limits.NAME_LENGTH} characters.")
    return name


def _reason(message: proto.Reason, known: Sequence[str]) -> Reason:
    if message.code not in known or len(message.names) > MOST_NAMES:
        raise InputError(f"its reason {quoted([message.code])} is not known. Upgrade flower-tfl.")
    code, names = message.code, list(message.names)
    for newer, (older, mark) in STAND_INS.items():
        if message.code == older and message.names[-1:] == [mark]:
            code, names = newer, names[:-1]
    marks, found = {_ALSO.format(one): one for one in known}, [(code, list[str]())]
    for name in names:
        if name in marks:
            found.append((marks[name], []))
        else:
            found[-1][1].append(name)
    first, *others = (Reason(code, tuple(names)) for code, names in found)
    return Reason(first.code, first.names, tuple(others))


def _put_reason(why: Reason) -> proto.Reason:
    code, *mark = STAND_INS.get(why.code, (why.code,))
    further = [name for one in why.also for name in (_ALSO.format(one.code), *one.names)]
    return proto.Reason(code=code, names=[*why.names, *further, *mark])


def _put_matrix(message: proto.Matrix, matrix: Matrix, inline: bool = True) -> Floats:
    present = finite_rows(matrix.values)
    values = np.where(present[:, None], matrix.values, 0.0)
    message.columns.extend(matrix.columns)
    message.masked.extend((~present).tolist())
    if inline:
        message.values.extend(values.ravel().tolist())
    return values


def _get_matrix(message: proto.Matrix, name: str, beside: Floats | None = None) -> Matrix:
    shape = (len(message.masked), len(message.columns))
    size = len(message.values) if beside is None else beside.size
    if not shape[1] or shape[0] > limits.REPLICATES + 1 or size != math.prod(shape):
        raise InputError(f"its {name} has the wrong number of values.")
    if beside is not None and (beside.shape != shape or beside.dtype != np.float64):
        raise InputError(f"its {name} has the wrong shape or type.")
    values = np.array(message.values[:]).reshape(shape) if beside is None else beside
    if not (np.abs(values) < LARGEST).all():
        raise InputError(f"its {name} holds a number that is not finite.")
    return Matrix(tuple(message.columns), masked(values, ~np.array(message.masked[:], dtype=bool)))


def _check_matrix(
    matrix: Matrix | None, name: str, columns: tuple[str, ...] | None, rows: int | None
) -> None:
    if matrix is None or columns is None:
        if matrix is not None or columns is not None:
            problem = "is missing" if matrix is None else "was not asked for"
            raise InputError(f"its {name} {problem}.")
        return
    if matrix.columns != columns:
        raise InputError(
            f"its {name} has the terms {quoted(matrix.columns)}, not the study's {quoted(columns)}."
        )
    count = len(matrix.values)
    if count != rows if rows is not None else count > len(columns):
        raise InputError(f"its {name} has the wrong number of rows ({count}).")
    # Only bootstrap replicates can be masked.
    if not finite_rows(matrix.values[: 1 if rows and name != "profile" else None]).all():
        raise InputError(f"its {name} lacks its values for the full data.")
