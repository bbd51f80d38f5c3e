"""The messages that a site holds for a person, each in a file with what was decided about it."""

import getpass
import hashlib
import json
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal

import pydantic

from flower_tfl import limits
from flower_tfl.errors import InputError, warn
from flower_tfl.privacy.audit import AuditLog
from flower_tfl.protocol.files import from_text, sender_of
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.storage import file_errors, locked, read_text, staged_file
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import Section

Decision = Literal["approved", "rejected"]


class Held(Section):
    """`text` would leave, and `asked` is its request. A target's request is both.

    A target that refuses a study has made no request, so `asked` is then the study, as JSON.

    sketch      of the rows behind it, in base64, for the record of what was sent
    concern     why it is held, if that is not just the policy's `review`
    uncompared  the earlier messages that approving it clears
    is_undrawn  a private message has yet to be drawn, and `text` only stands in for it
    """

    key: str
    since: str
    asked: str
    text: str
    policy: dict[str, Any]
    detail: str = ""
    fewest: dict[str, int] = pydantic.Field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    decisions: dict[str, Decision] = pydantic.Field(default_factory=dict)
    released: bool = False
    sketch: str = ""
    concern: str = ""
    uncompared: tuple[str, ...] = ()
    is_undrawn: bool = False

    @property
    def id(self) -> str:
        """Of the content, so that a decision can never apply to other numbers."""
        return self.digest[:12]

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    @property
    def state(self) -> Decision | Literal["waiting"]:
        return self.decisions.get(self.digest) or "waiting"

    @property
    def is_open(self) -> bool:
        """Whether it may yet leave."""
        return self.state != "rejected" and not self.released

    @property
    def message(self) -> Request | Reply:
        return from_text(self.text)

    @property
    def is_refusal_as_target(self) -> bool:
        return self.key.startswith("study-") and self.asked != self.text

    @property
    def request(self) -> Request:
        if self.is_refusal_as_target:
            return unmade_request(Study(**json.loads(self.asked)), sender_of(self.message))
        request = from_text(self.asked)
        assert isinstance(request, Request)
        return request


def unmade_request(study: Study, target: str) -> Request:
    """What a target's refusal answers. It holds only the study, and has no id and no encoding."""
    return Request("", study, target, "", b"")


def study_key(study: Study) -> str:
    """The key of a target's message for a study. A source's has the request's id as its key."""
    return f"study-{study.fingerprint}"


def folder_of(site_file: Path) -> Path:
    return site_file.with_suffix(".review")


def in_turn(site_file: Path) -> AbstractContextManager[None]:
    """A lock, since the node and the reviewer write the same files."""
    busy = f"{folder_of(site_file)} is in use by another flower-tfl. Try again."
    return locked(folder_of(site_file) / "lock", busy, seconds=30)


def _path(site_file: Path, key: str) -> Path:
    """Not .json, which Flower would pack into the bundle of an app in the same folder."""
    return folder_of(site_file) / f"{key}.held"


def load(site_file: Path, key: str) -> Held | None:
    """The message held under a key, if any. Raises InputError if its file is damaged."""
    path = _path(site_file, key)
    if not path.exists():
        return None
    text = read_text(path, 4 * limits.MESSAGE_BYTES)
    try:
        held = Held.model_validate_json(text)
        _ = held.message, held.request  # both must be readable
    except (ValueError, TypeError, InputError):
        raise InputError(
            f"{path}: it is damaged or edited, so it will not leave. Delete it, and the site will "
            "hold a new message when it is asked again."
        ) from None
    return held


def saving(site_file: Path, held: Held, **changes: object) -> AbstractContextManager[None]:
    """Store a held message with some changes, but only if the block, which logs it, ends well."""
    text = held.model_copy(update=changes).model_dump_json()
    return staged_file(_path(site_file, held.key), text, private=True)


def discard(site_file: Path, held: Held) -> None:
    """Remove a waiting message that another has made needless."""
    path = _path(site_file, held.key)
    with in_turn(site_file), file_errors(path, "remove"):
        path.unlink(missing_ok=True)


def all_held(site_file: Path) -> list[Held]:
    """Every held message, the oldest first. A damaged one is passed over, with a warning."""
    messages = []
    for path in folder_of(site_file).glob("*.held"):
        try:
            messages.append(load(site_file, path.stem))
        except InputError as error:
            warn(str(error))
    return sorted(filter(None, messages), key=lambda held: held.since)


def find(site_file: Path, id: str) -> Held:
    """The held message with this id. Raises InputError if there is none."""
    for held in all_held(site_file):
        if held.id == id:
            return held
    raise InputError(
        f"{folder_of(site_file)} holds no message {id!r}. A newer one may have replaced it: "
        "leave the id out to list what is there."
    )


def decide(site_file: Path, id: str, decision: Decision) -> None:
    """Record a person's decision on a held message, in its file and in the log."""
    check_owner(site_file)
    with in_turn(site_file):
        held = find(site_file, id)
        with saving(site_file, held, decisions={held.digest: decision}):
            AuditLog.of(site_file).record(
                decision, held.request, held=held.message, detail=f"{id}, by {_user()}"
            )


def check_owner(site_file: Path, suffix: str = ".review") -> None:
    """Raise InputError unless this account owns the site's records.

    Root could write to them, and would leave a file that the node cannot read.
    """
    path = site_file.with_suffix(suffix)
    if os.name != "posix" or not path.exists():
        return
    owner = path.stat().st_uid
    if owner != os.geteuid():
        raise InputError(
            f"{path} belongs to the account that runs the node. Do this as that account: put "
            f"sudo -u '#{owner}' before the command."
        )


def _user() -> str:
    """Who is deciding, for the log."""
    try:
        account = repr(getpass.getuser())
    except (KeyError, OSError):  # as in a container
        account = f"number {os.getuid()}"
    person = os.environ.get("SUDO_USER")
    return f"the account {account}" + (f", through sudo from {person!r}" if person else "")
