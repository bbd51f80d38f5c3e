"""Requests and replies as JSON files, in the clear or signed and sealed."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from google.protobuf import json_format

from flower_tfl import limits
from flower_tfl.errors import InputError, quoted
from flower_tfl.protocol import codec
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.protocol.reasons import Reason
from flower_tfl.storage import read_text, write_file
from flower_tfl.study.settings import at

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ec import (
        EllipticCurvePrivateKey,
        EllipticCurvePublicKey,
    )

# A message that is signed by its sender, and that only its recipients can read.
#
# The content is encrypted under a new key, and that key for each recipient by HPKE. HPKE does not
# say who sent it, so all of it is signed. The label is bound to the ciphertext too, so that a peer
# cannot put its own name and signature on another's content.


FORMAT = 3
IN_REVIEW = ("awaiting_review", "review_rejected")
_STATUSES = ("answered", "declined", "failed", *IN_REVIEW)
_NONCE = bytes(12)  # each key encrypts one content


@dataclass(frozen=True)
class Sealed:
    """`kind` is "request" or "reply". tfl.proto describes the rest."""

    kind: str
    sender: str
    request_id: str
    study: str
    status: str
    recipients: tuple[str, ...]
    keys: tuple[bytes, ...] = ()
    content: bytes = b""
    signature: bytes = b""

    @property
    def label(self) -> bytes:
        parts = [self.kind, self.sender, self.request_id, self.study, self.status, self.recipients]
        return json.dumps(["flower-tfl sealed message", FORMAT, *parts]).encode()

    @property
    def signed(self) -> bytes:
        return self.label + json.dumps([key.hex() for key in self.keys]).encode() + self.content

    @property
    def encoded(self) -> bytes:
        return sealed_to_proto(self).SerializeToString(deterministic=True)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.encoded).hexdigest()


def sender_of(message: Request | Reply | Sealed | Silence) -> str:
    if isinstance(message, Sealed):
        return message.sender
    return message.target if isinstance(message, Request) else message.site


def fingerprint_of(request: Request | Sealed) -> str:
    """The fingerprint of a request's study."""
    return request.study if isinstance(request, Sealed) else request.study.fingerprint


def status_of(reply: Reply | Sealed) -> str:
    """All that a hub needs to know, so as to resume a round."""
    if isinstance(reply, Sealed):
        return reply.status
    why = reply.content
    if reply.has_answer or not isinstance(why, Reason):
        return "answered"
    return why.code if why.code in IN_REVIEW else why.status


def _unfilled(message: Request | Reply, recipients: Iterable[str]) -> Sealed:
    """A message's label, without its content."""
    sender = sender_of(message)
    names = tuple(recipients)
    if isinstance(message, Request):
        return Sealed("request", sender, message.request_id, fingerprint_of(message), "", names)
    return Sealed("reply", sender, message.request_id, "", status_of(message), names)


def seal(
    message: Request | Reply,
    private_key: "EllipticCurvePrivateKey",
    recipients: Mapping[str, "EllipticCurvePublicKey"],
) -> Sealed:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    if isinstance(message, Request):
        content = message.encoded
    else:
        content = codec.reply_to_proto(message).SerializeToString(deterministic=True)
    sealed = _unfilled(message, recipients)
    key = AESGCM.generate_key(256)
    sealed = replace(
        sealed,
        keys=tuple(hpke().encrypt(key, public, _context(sealed)) for public in recipients.values()),
        content=AESGCM(key).encrypt(_NONCE, content, sealed.label),
    )
    return replace(sealed, signature=private_key.sign(sealed.signed, _ecdsa()))


def unseal(
    sealed: Sealed,
    sender: "EllipticCurvePublicKey",
    name: str,
    private_keys: Iterable["EllipticCurvePrivateKey"],
) -> Request | Reply:
    """Verify and open a message, as the recipient `name`, who has or had each of these keys."""
    from cryptography.exceptions import InvalidSignature

    try:
        sender.verify(sealed.signature, sealed.signed, _ecdsa())
    except InvalidSignature:
        raise InputError(
            f"its signature is not that of {quoted([sealed.sender])}, so it was changed, or made "
            "with another key. Get it again from that site. If it has a new key, get its .pub "
            "file from a person whom you know there."
        ) from None
    if name not in sealed.recipients:
        raise InputError(
            f"it is sealed for {quoted(sealed.recipients)}, and not for {name!r}. If it should be, "
            f"{quoted([sealed.sender])} must list this site under [peers], and make it again."
        )
    content = _decrypted(sealed, sealed.keys[sealed.recipients.index(name)], private_keys)
    message: Request | Reply
    if sealed.kind == "request":
        message = codec.request_from_proto(codec.parse(proto.Request, content))
    else:
        message = codec.reply_from_proto(codec.parse(proto.Reply, content))
    if _unfilled(message, sealed.recipients).label != sealed.label:
        raise InputError(
            f"{quoted([sealed.sender])} signed it, and its content is not what its label says. "
            "Leave it out, and ask that site why."
        )
    return message


def _decrypted(
    sealed: Sealed, wrapped: bytes, private_keys: Iterable["EllipticCurvePrivateKey"]
) -> bytes:
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    for private in private_keys:
        with suppress(InvalidTag, ValueError):
            key = hpke().decrypt(wrapped, private, _context(sealed))
            return AESGCM(key).decrypt(_NONCE, sealed.content, sealed.label)
    raise InputError(
        f"this site's key does not open it. Send {quoted([sealed.sender])} this site's present "
        ".pub file, and have it made again."
    )


def _context(sealed: Sealed) -> bytes:
    return hashlib.sha384(sealed.label).digest()


def _ecdsa() -> Any:
    from cryptography.hazmat.primitives.asymmetric.ec import ECDSA
    from cryptography.hazmat.primitives.hashes import SHA384

    return ECDSA(SHA384())


def hpke() -> Any:
    try:
        from cryptography.hazmat.primitives.hpke import AEAD, KDF, KEM, Suite

        return Suite(KEM.P384, KDF.HKDF_SHA384, AEAD.AES_256_GCM)
    except (ImportError, AttributeError):
        raise InputError(
            "[peers] needs version 47 or later of the package cryptography, which an older Flower "
            "holds back. Install flower-tfl in a fresh environment."
        ) from None


def sealed_to_proto(sealed: Sealed) -> proto.Sealed:
    fields = dict(vars(sealed))
    return proto.Sealed(format_version=FORMAT, sealed=fields.pop("kind"), **fields)


def sealed_from_proto(message: proto.Sealed) -> Sealed:
    """Its label is only a claim until it is unsealed, but is safe to print and to name files by."""
    codec.check_format(message.format_version)
    is_request = message.sealed == "request"
    digests = [message.request_id, message.study] if is_request else [message.request_id]
    if (
        message.format_version != FORMAT
        or not (is_request or (message.sealed == "reply" and message.status in _STATUSES))
        or not 0 < len(message.sender) <= limits.NAME_LENGTH
        or len(message.keys) != len(message.recipients)
        or any(len(text) != 64 or text.strip("0123456789abcdef") for text in digests)
    ):
        raise InputError("its label is damaged. Get a fresh copy from its sender.")
    return Sealed(
        message.sealed,
        message.sender,
        message.request_id,
        message.study,
        message.status,
        tuple(message.recipients),
        tuple(message.keys),
        message.content,
        message.signature,
    )


def sealed_in(content: bytes, kind: str) -> Sealed | None:
    """None if these bytes are a message in the clear."""
    message = codec.parse(proto.Sealed, content)
    if not message.sealed:
        return None
    if message.sealed != kind:
        raise InputError(f"the message is not a {kind}.")
    return sealed_from_proto(message)


# Requests and replies as JSON files, which a person or R can read.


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
    message = read_message(path)
    if isinstance(message, Reply) or _is_sealed(message, "reply"):
        raise InputError(f"{path}: this is a reply, where a request is needed. Check the order.")
    return message


def read_reply(path: Path) -> Reply | Sealed:
    message = read_message(path)
    if isinstance(message, Request) or _is_sealed(message, "request"):
        raise InputError(f"{path}: this is a request, where a reply is needed. Leave it out.")
    return message


def _is_sealed(message: object, kind: str) -> bool:
    return isinstance(message, Sealed) and message.kind == kind


def from_text(text: str) -> Request | Reply:
    """From one of a site's own records, which are in the clear."""
    message = _parsed(text)
    if isinstance(message, Sealed):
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
    """A digest of the content, not of its layout: reformatting a file does not damage it."""
    return codec.digest(json.loads(json.dumps(keys), parse_int=float))
