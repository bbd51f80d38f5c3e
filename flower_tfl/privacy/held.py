"""The messages that a site holds for a person, each in a file with what was decided about it."""

import getpass
import hashlib
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal

import pydantic

from flower_tfl import limits
from flower_tfl.clients.site import Site, beside, record
from flower_tfl.errors import InputError, warn
from flower_tfl.protocol.files import from_text
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.storage import locked, read_text, staged_file
from flower_tfl.study.settings import Section

Decision = Literal["approved", "rejected"]


class Held(Section):
    """`text` would leave, and `asked` is its request. A target's request is both."""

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
    def message(self) -> Request | Reply:
        return from_text(self.text)

    @property
    def request(self) -> Request:
        request = from_text(self.asked)
        assert isinstance(request, Request)
        return request


def folder_of(site: Site) -> Path:
    return beside(site, ".review")


def in_turn(site: Site) -> AbstractContextManager[None]:
    """The node and the reviewer write the same files."""
    busy = f"{folder_of(site)} is in use by another flower-tfl. Try again."
    return locked(folder_of(site) / "lock", busy, seconds=30)


def _path(site: Site, key: str) -> Path:
    """Not .json, which Flower would pack into the bundle of an app in the same folder."""
    return folder_of(site) / f"{key}.held"


def load(site: Site, key: str) -> Held | None:
    if not (path := _path(site, key)).exists():
        return None
    text = read_text(path, 4 * limits.MESSAGE_BYTES)
    try:
        held = Held.model_validate_json(text)
        _ = held.message, held.request
    except (pydantic.ValidationError, InputError):
        raise InputError(
            f"{path}: it is damaged or edited, so it will not leave. Delete it, and the site will "
            "hold a new message when it is asked again."
        ) from None
    return held


def saving(site: Site, held: Held, **changes: object) -> AbstractContextManager[None]:
    """The change takes effect only if the block, which logs it, ends well."""
    text = held.model_copy(update=changes).model_dump_json()
    return staged_file(_path(site, held.key), text, private=True)


def all_held(site: Site) -> list[Held]:
    """The oldest first."""
    found = []
    for path in folder_of(site).glob("*.held"):
        try:
            found.append(load(site, path.stem))
        except InputError as error:
            warn(str(error))
    return sorted(filter(None, found), key=lambda held: held.since)


def find(site: Site, id: str) -> Held:
    for held in all_held(site):
        if held.id == id:
            return held
    raise InputError(
        f"{folder_of(site)} holds no message {id!r}. A newer one may have replaced it: leave the "
        "id out to list what is there."
    )


def decide(site: Site, id: str, decision: Decision) -> None:
    _check_owner(site)
    with in_turn(site):
        held = find(site, id)
        with saving(site, held, decisions={held.digest: decision}):
            record(site, decision, held.request, held=held.message, detail=f"{id}, by {_user()}")


def _check_owner(site: Site) -> None:
    """Root could decide, and would leave a file that the node cannot read."""
    folder = folder_of(site)
    if os.name == "posix" and folder.exists() and (owner := folder.stat().st_uid) != os.geteuid():
        raise InputError(
            f"{folder} belongs to the account that runs the node. Decide as that account: put "
            f"sudo -u '#{owner}' before the command."
        )


def _user() -> str:
    try:
        account = repr(getpass.getuser())
    except (KeyError, OSError):  # as in a container
        account = f"number {os.getuid()}"
    person = os.environ.get("SUDO_USER")
    return f"the account {account}" + (f", through sudo from {person!r}" if person else "")
