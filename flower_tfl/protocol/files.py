"""Requests and replies as JSON files, which a person or R can read."""

import json
import re
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.protocol import codec
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.sealed import Sealed, sealed_from_proto, sealed_to_proto
from flower_tfl.storage import read_text, write_file
from flower_tfl.study.settings import at


def to_text(message: Request | Reply | Sealed) -> str:
    if isinstance(message, Sealed):
        keys = _as_keys(sealed_to_proto(message))
    elif isinstance(message, Request):
        keys = _as_keys(proto.Request.FromString(message.encoded))
    else:
        keys = _as_keys(codec.reply_to_proto(message))
    text = json.dumps({**keys, "checksum": _checksum(keys)}, indent=1, ensure_ascii=False)
    # One line for each long list of numbers or flags. No string can hold a line break.
    return re.sub(r'\[\n[^"\[\]{}]*\]', lambda run: "".join(run[0].split()), text) + "\n"


def write_message(path: Path, message: Request | Reply | Sealed) -> None:
    write_file(path, to_text(message))


def read_message(path: Path) -> Request | Reply | Sealed:
    text = read_text(path, limits.MESSAGE_BYTES)
    with at(path):
        return _parsed(text)


def read_request(path: Path) -> Request | Sealed:
    if isinstance(message := read_message(path), Reply) or _is_sealed(message, "reply"):
        raise InputError(f"{path}: this is a reply, where a request is needed. Check the order.")
    return message


def read_reply(path: Path) -> Reply | Sealed:
    if isinstance(message := read_message(path), Request) or _is_sealed(message, "request"):
        raise InputError(f"{path}: this is a request, where a reply is needed. Leave it out.")
    return message


def _is_sealed(message: object, kind: str) -> bool:
    return isinstance(message, Sealed) and message.kind == kind


def from_text(text: str) -> Request | Reply:
    """From one of a site's own records, which are in the clear."""
    if isinstance(message := _parsed(text), Sealed):
        raise InputError("it is sealed, where a message in the clear is needed.")
    return message


def _parsed(text: str) -> Request | Reply | Sealed:
    damaged = "so it is damaged, cut off or edited. Get a fresh copy from its sender."
    try:
        keys = json.loads(text)
        codec.check_format(keys.get("format_version") if isinstance(keys, dict) else None)
        if keys.pop("checksum", None) != _checksum(keys):
            raise InputError(f"its content does not match its checksum, {damaged}")
        if "sealed" in keys:
            return sealed_from_proto(json_format.ParseDict(keys, proto.Sealed()))
        message = json_format.ParseDict(keys, proto.Request() if "study" in keys else proto.Reply())
    except (ValueError, TypeError, OverflowError, RecursionError, json_format.Error):
        raise InputError(f"it is not a whole request or reply, {damaged}") from None
    if isinstance(message, proto.Request):
        return codec.request_from_proto(message)
    assert isinstance(message, proto.Reply)
    return codec.reply_from_proto(message)


def _as_keys(message: proto.Request | proto.Reply | proto.Sealed) -> dict[str, Any]:
    keys = json_format.MessageToDict(message, preserving_proto_field_name=True)
    if "study" in keys:  # protobuf gives a Struct's keys in no fixed order
        keys["study"] = json.loads(json.dumps(keys["study"], sort_keys=True))
    return keys


def _checksum(keys: dict[str, Any]) -> str:
    """Of the content, not of its layout: reformatting a file does not damage it."""
    return codec.digest(json.loads(json.dumps(keys), parse_int=float))
