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
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.files import read_reply, read_request, to_text, write_message
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.storage import file_errors, write_file
from flower_tfl.study.plan import Study

REQUEST = "request.json"
_NEWER_REPLY = ("awaiting_review", "review_rejected")


def folder_for(messages: Path, request: Request) -> Path:
    return messages / request.request_id[:12]


def save_reply(folder: Path, reply: Reply) -> bool:
    """Returns whether an earlier answer keeps its place, this being none."""
    main, later = _files(folder, reply.site)
    outranked = _saved(main).has_answer and not reply.has_answer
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


def saved_answers(folder: Path) -> dict[str, Reply]:
    """The sound answers, by site; but for one whose site has since put a newer one to review."""
    request, found = read_request(folder / REQUEST), {}
    for path in sorted(folder.glob("reply-*.json")):
        with suppress(InputError):
            check_reply(reply := read_reply(path), request)
            since = _saved(_files(folder, reply.site)[1]).content
            is_outdated = isinstance(since, Reason) and since.code in _NEWER_REPLY
            if reply.has_answer and not is_outdated:
                found[reply.site] = reply
    return found


def latest_request(messages: Path, study: Study, target: str) -> Path:
    """The file of the request that was last sent for this study."""
    files = sorted(messages.glob(f"*/{REQUEST}"), key=lambda path: -path.stat().st_mtime_ns)
    for path in files:
        request = read_request(path)
        if (request.study.fingerprint, request.target) == (study.fingerprint, target):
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


def _saved(path: Path) -> Reply:
    """A file that is missing or damaged counts as a failure."""
    try:
        return read_reply(path)
    except InputError:
        return Reply("", "", reason("internal_error"))
