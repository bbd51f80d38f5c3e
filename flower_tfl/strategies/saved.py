"""The folder in which a request and its replies are saved. No reply in it is ever destroyed.

reply-SITE.json   the site's latest answer; or, if it has never answered, its latest refusal
later-SITE.json   a refusal, or a notice of review, that came after that answer
earlier/          whatever those two files held before
"""

import hashlib
import re
from contextlib import suppress
from pathlib import Path

from flower_tfl.errors import InputError
from flower_tfl.protocol.codec import check_reply, check_request_id
from flower_tfl.protocol.files import (
    IN_REVIEW,
    Sealed,
    fingerprint_of,
    read_reply,
    read_request,
    sender_of,
    status_of,
    to_text,
    write_message,
)
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.storage import file_errors, write_file
from flower_tfl.study.plan import Study

REQUEST = "request.json"


def folder_for(messages: Path, request: Request | Sealed) -> Path:
    return messages / request.request_id[:12]


def save_reply(folder: Path, reply: Reply | Sealed) -> bool:
    """Returns whether an earlier answer keeps its place, this being none."""
    main, later = _files(folder, sender_of(reply))
    outranked = _status(main) == "answered" != status_of(reply)
    text = to_text(reply).encode()
    for path in {later, later if outranked else main}:
        with file_errors(path, "read"):
            if path.exists() and (old := path.read_bytes()) != text:
                name = f"{path.stem.partition('-')[2]}-{hashlib.sha256(old).hexdigest()[:12]}.json"
                write_file(folder / "earlier" / name, old)
    write_message(later if outranked else main, reply)
    if not outranked:
        with file_errors(later, "remove"):
            later.unlink(missing_ok=True)
    return outranked


def saved_answers(folder: Path) -> dict[str, Reply | Sealed]:
    """The sound answers, by site; but for one whose site has since put a newer one to review."""
    request, found = read_request(folder / REQUEST), {}
    for path in sorted(folder.glob("reply-*.json")):
        with suppress(InputError):
            check_from_outside(reply := read_reply(path), request)
            since = _status(_files(folder, sender_of(reply))[1])
            if status_of(reply) == "answered" and since not in IN_REVIEW:
                found[sender_of(reply)] = reply
    return found


def check_from_outside(reply: Reply | Sealed, request: Request | Sealed) -> None:
    """That a reply belongs to the request, as far as can be told without a key."""
    if isinstance(reply, Reply) and isinstance(request, Request):
        check_reply(reply, request)
    elif isinstance(reply, Sealed):
        check_request_id(reply.request_id, reply.sender, request.request_id)
    elif reply.has_answer:  # a site that cannot open the request can refuse only in the clear
        raise InputError("it is not signed, and the request was.")


def latest_request(messages: Path, study: Study, target: str) -> Path:
    """The file of the request that was last sent for this study."""
    files = sorted(messages.glob(f"*/{REQUEST}"), key=lambda path: -path.stat().st_mtime_ns)
    for path in files:
        request = read_request(path)
        if (fingerprint_of(request), sender_of(request)) == (study.fingerprint, target):
            return path
    held = "requests only for another study or target" if files else "no request"
    raise InputError(
        f"there is nothing to resume: {messages} holds {held}. Give the study and the --out of "
        "the first launch, or leave out --resume to ask every site."
    )


def _files(folder: Path, site: str) -> tuple[Path, Path]:
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", site)[:40]
    name = f"{plain}-{hashlib.sha256(site.encode()).hexdigest()[:6]}.json"
    return folder / f"reply-{name}", folder / f"later-{name}"


def _status(path: Path) -> str:
    """A file that is missing or damaged counts as a failure."""
    try:
        return status_of(read_reply(path))
    except InputError:
        return "failed"
