"""Under `review = true`, nothing that comes from the data leaves over Flower until it is approved.

A node never waits for the person. It says at once that review is pending, and sends the approved
message when it is next asked.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from flower_tfl.clients.site import (
    DraftReply,
    Site,
    as_target,
    draft_reply,
    file_of,
    log,
    log_request,
    record,
    release,
    respond,
    settings_of,
)
from flower_tfl.errors import printable
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.privacy import held as store
from flower_tfl.privacy.held import Held
from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.plan import Study

_CODES = {"waiting": "awaiting_review", "rejected": "review_rejected"}


def reply_over_flower(site: Site, read: Callable[[], Request], compute: Compute = BATCHED) -> Reply:
    try:
        request = read()
    except Exception:
        return respond(site, read, compute)  # which logs why, and reads no data
    if not _is_reviewed(site, request.request_id):
        return respond(site, lambda: request, compute)
    try:
        return _reviewed_reply(site, request, compute)
    except Exception:
        log.exception("Site %r could not hold or log its reply, so it sends none.", site.name)
        return Reply(request.request_id, site.name, reason("internal_error"))


def request_over_flower(site: Site, study: Study) -> Request:
    """As a neutral hub's target, whose request holds its means."""
    target, key = as_target(site, study), f"study-{study.fingerprint}"
    if not _is_reviewed(site, key):
        log_request(site, target)
        return target.request
    with store.in_turn(file_of(site)):
        held = _hold(site, _entry(site, key, target.request, target.request))
        if held.state != "approved":
            raise Refusal(reason(_CODES[held.state]))
        with store.saving(file_of(site), held, released=True):
            log_request(site, target)
    return target.request


def _is_reviewed(site: Site, key: str) -> bool:
    """Turning review off releases nothing that is held already. A rehearsal holds nothing."""
    if site._file is None:
        return False
    return settings_of(site).policy.review or store.load(file_of(site), key) is not None


def _reviewed_reply(site: Site, request: Request, compute: Compute) -> Reply:
    key = request.request_id
    entry = store.load(file_of(site), key)
    if entry is None or not _stands(site, entry):
        draft = draft_reply(site, lambda: request, compute)
        if draft.decision == "failed":
            log.warning("Site %r failed: %s", site.name, printable(draft.detail))
            return release(site, draft)
        local = {"detail": draft.detail, "fewest": draft.fewest, "warnings": draft.warnings}
        entry = _entry(site, key, request, draft.reply, **local)
    with store.in_turn(file_of(site)):
        held = _hold(site, entry)
        if held.state != "approved":
            notice = Reply(key, site.name, reason(_CODES[held.state]))
            return release(site, DraftReply(request, notice, f"{held.id} is {held.state}."))
        reply = held.message
        assert isinstance(reply, Reply)
        with store.saving(file_of(site), held, released=True):
            detail = f"{held.id} is approved. {held.detail}".strip()
            return release(site, DraftReply(request, reply, detail))


def _stands(site: Site, held: Held) -> bool:
    """Whether an answer keeps its place, however the data change while it waits for its turn.

    Anything else is computed anew, and keeps its decision only if it comes out the same. So a site
    can mend its data after a refusal or a rejection, and a stricter policy applies at once.
    """
    reply = held.message
    is_answer = isinstance(reply, Reply) and isinstance(reply.content, Answer)
    is_open = held.state != "rejected" and not held.released
    return is_answer and is_open and held.policy == _policy(site)


def _policy(site: Site) -> dict[str, Any]:
    return settings_of(site).policy.model_dump(mode="json", exclude_defaults=True)


def _entry(site: Site, key: str, asked: Request, message: Request | Reply, **local: Any) -> Held:
    since, texts = datetime.now(UTC).isoformat(timespec="seconds"), map(to_text, (asked, message))
    return Held(
        key=key, since=since, asked=next(texts), text=next(texts), policy=_policy(site), **local
    )


def _hold(site: Site, entry: Held) -> Held:
    """What is on file, with its decision, if it says the same. Otherwise `entry`, undecided."""
    known = store.load(file_of(site), entry.key)
    if known is not None and known.text == entry.text:
        return known
    entry = entry.model_copy(update={"decisions": {}, "released": False})
    replaces = "" if known is None else f", in place of {known.id}"
    with store.saving(file_of(site), entry):
        record(site, "held", entry.request, held=entry.message, detail=f"{entry.id}{replaces}")
    log.warning("A message awaits review: flower-tfl site review %s %s", site._file, entry.id)
    return entry
