"""Messages as Flower records: the request as config, and a reply's arrays as parameters."""

import io
import json
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol import codec
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.files import Sealed, sealed_in
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.study.plan import Study, target_keys, travelling_keys, with_target_keys

ACTION = "tfl"
MESSAGE_TYPE = f"query.{ACTION}"
CONFIG = "tfl.config"
ARRAYS = "tfl.arrays"
REQUEST = "tfl.request"
REPLY = "tfl.reply"

# Between a neutral hub and the target's node
STEP = "tfl.step"
STUDY = "tfl.study"
TARGET_KEYS = "tfl.target-keys"
REPLIES = "tfl.replies"
SILENCES = "tfl.silences"


def config_of(content: RecordDict) -> ConfigRecord:
    return content.config_records.get(CONFIG, ConfigRecord())


def request_to_records(request: Request | Sealed) -> RecordDict:
    return RecordDict({CONFIG: ConfigRecord({REQUEST: request.encoded})})


def request_from_config(config: Mapping[str, object]) -> Request | Sealed:
    return _request(_bytes(config, REQUEST))


@lru_cache(maxsize=1)
def _request(content: bytes) -> Request | Sealed:
    """In a simulation, every source reads the same bytes."""
    sealed = sealed_in(content, "request")
    return sealed or codec.request_from_proto(codec.parse(proto.Request, content))


def request_from_records(content: RecordDict) -> Request | Sealed:
    return request_from_config(config_of(content))


def split_reply(reply: Reply | Sealed) -> tuple[bytes, dict[str, Floats]]:
    """The Reply message without its matrices' values, and those values."""
    if isinstance(reply, Sealed):
        return reply.encoded, {}
    arrays: dict[str, Floats] = {}
    return codec.reply_to_proto(reply, arrays).SerializeToString(deterministic=True), arrays


def join_reply(config: Mapping[str, object], arrays: Mapping[str, bytes]) -> Reply | Sealed:
    """`arrays` are in NumPy's own format, as both of Flower's APIs carry them."""
    if sum(map(len, arrays.values())) > limits.MESSAGE_BYTES:
        raise InputError(f"the message passes the limit of {limits.MESSAGE_BYTES // 2**20} MiB.")
    return _reply(_bytes(config, REPLY), {name: _array(data) for name, data in arrays.items()})


def _reply(content: bytes, arrays: Mapping[str, Floats] | None = None) -> Reply | Sealed:
    sealed = sealed_in(content, "reply")
    return sealed or codec.reply_from_proto(codec.parse(proto.Reply, content), arrays)


def reply_to_records(reply: Reply | Sealed) -> RecordDict:
    header, arrays = split_reply(reply)
    parameters = ArrayRecord(
        {name: Array.from_numpy_ndarray(values) for name, values in arrays.items()}
    )
    return RecordDict({CONFIG: ConfigRecord({REPLY: header}), ARRAYS: parameters})


def reply_from_records(content: RecordDict) -> Reply | Sealed:
    parameters = content.array_records.get(ARRAYS, ArrayRecord())
    return join_reply(config_of(content), {name: array.data for name, array in parameters.items()})


def study_to_records(study: Study) -> RecordDict:
    text = json.dumps(travelling_keys(study)).encode()
    return RecordDict({CONFIG: ConfigRecord({STEP: "request", STUDY: text})})


def study_from_records(content: RecordDict) -> Study:
    """Without the target's own keys, which no fingerprint holds, and so no site has approved."""
    text = _bytes(config_of(content), STUDY)
    if len(text) > limits.SETTINGS_BYTES:
        raise InputError(f"the study passes the limit of {limits.SETTINGS_BYTES // 2**20} MiB.")
    return Study(**travelling_keys(Study(**json.loads(text))))


def outcomes_to_records(
    study: Study, request: Request | Sealed, outcomes: Iterable[Reply | Sealed | Silence]
) -> RecordDict:
    replies = []
    silences = []
    for outcome in outcomes:
        if isinstance(outcome, Sealed):
            replies.append(outcome.encoded)
        elif isinstance(outcome, Reply):
            replies.append(codec.reply_to_proto(outcome).SerializeToString())
        else:
            silences.append(json.dumps([outcome.site, outcome.status, outcome.reason]))
    config = ConfigRecord({STEP: "combine", REQUEST: request.encoded})
    config[TARGET_KEYS] = json.dumps(target_keys(study))
    config[REPLIES] = replies
    config[SILENCES] = silences
    return RecordDict({CONFIG: config})


def outcomes_from_records(content: RecordDict) -> list[Reply | Sealed | Silence]:
    config = config_of(content)
    replies = config[REPLIES]
    silences = config[SILENCES]
    assert isinstance(replies, list) and isinstance(silences, list)
    outcomes: list[Reply | Sealed | Silence] = [
        _reply(_bytes({REPLY: reply}, REPLY)) for reply in replies
    ]
    for silence in silences:
        site, status, why = json.loads(str(silence))
        outcomes.append(
            Silence(str(site), "failed" if status == "failed" else "timed_out", str(why))
        )
    return outcomes


def whole_study(content: RecordDict, request: Request) -> Study:
    """The study, with the keys that concern the target alone, which come beside the replies."""
    keys = json.loads(str(config_of(content).get(TARGET_KEYS, "{}")))
    return with_target_keys(request.study, keys)


def _array(content: bytes) -> Floats:
    """Read NumPy's format without `np.load`, which allocates whatever the header claims."""
    try:
        start = 10 + int.from_bytes(content[8:10], "little")
        if layout := _layout(content[:start]):
            shape, fortran = layout
            values = np.frombuffer(content, np.float64, offset=start)
            return values.reshape(shape, order="F" if fortran else "C")
    except Exception as error:  # the header is a Python literal, and can fail in many ways
        raise InputError("an array in the message is damaged.") from error
    raise InputError("an array in the message does not hold 64-bit numbers.")


@lru_cache(maxsize=16)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool] | None:
    """The shape and order of an array of doubles. Headers are slow to parse, and few differ."""
    stream = io.BytesIO(header)
    if np.lib.format.read_magic(stream) != (1, 0):
        return None
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    return (shape, fortran) if dtype == np.float64 else None


def _bytes(config: Mapping[str, object], key: str) -> bytes:
    value = config.get(key)
    if not isinstance(value, bytes):
        raise InputError(f"the message holds no {key}, so it is not from flower-tfl.")
    return value
