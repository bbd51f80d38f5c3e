"""Every request and reply leaves through here, or is held for a person.

A message is held if it differs from an earlier one by a few patients; and over Flower, if the
policy has `review = true`. A node never waits for the person. It says at once that review is
pending, and sends the approved message when it is next asked. A private message is compared
with no other, and under review it is held before it is drawn, so that refusing it costs nothing.
"""

import base64
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from flower_tfl.clients.site import (
    Site,
    as_target,
    log,
    notes_of,
)
from flower_tfl.clients.source import (
    DraftReply,
    draft_reply,
    noisy_request,
    private_reply,
    release,
    would_spend,
)
from flower_tfl.errors import InputError, falling_back, printable
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.estimation.target_fit import Target
from flower_tfl.privacy import held as store
from flower_tfl.privacy.held import Held
from flower_tfl.privacy.messages import rows_behind_outcomes
from flower_tfl.privacy.sent_record import SentRecord
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.files import Sealed, to_text
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.results.report.local_text import BEHIND_ANOTHER, explain_concern
from flower_tfl.study.plan import Study, travelling_keys

_CODES = {"waiting": "awaiting_review", "rejected": "review_rejected"}


def reply_over_flower(
    site: Site, read: Callable[[], Request | Sealed], compute: Compute = BATCHED
) -> Reply | Sealed:
    """Only a peer's request, if the site has peers, gets as far as its data or its records."""
    peers = site._peers()
    arrived = None
    try:
        arrived = read()
        request = peers.verified_request(arrived)
    except Exception as error:
        return _turned_away(site, arrived, error)
    reply = respond(site, lambda: request, compute, site._settings.policy.review)
    return peers.seal_reply(replace(reply, request_id=request.request_id), request)


def _turned_away(site: Site, arrived: Request | Sealed | None, error: Exception) -> Reply:
    """The logged refusal of a request that could not be read, or is not a peer's."""

    def fail() -> Request:
        if arrived is None or not isinstance(error, InputError):
            raise error
        raise Refusal(reason("unverified_request"), f"The request was refused: {error}")

    return replace(respond(site, fail), request_id=arrived.request_id if arrived else "")


def respond(
    site: Site, read: Callable[[], Request], compute: Compute = BATCHED, reviewed: bool = False
) -> Reply:
    """Answer with nobody watching. If the site's records cannot be written, no number leaves."""
    request_id = ""
    try:
        notice = _before_the_draw(site, read, reviewed)
        if notice is not None:
            request_id = notice.reply.request_id
            return release(site, notice)
        draft = _waiting_answer(site, read) or draft_reply(site, read, compute)
        request_id = draft.reply.request_id
        if draft.decision == "failed" or (draft.detail and site._file is not None):
            log.warning("Site %r %s: %s", site.name, draft.decision, printable(draft.detail))
        with leaving(site, draft, reviewed) as outgoing:
            return release(site, outgoing)
    except Exception as error:
        falling_back(error)
        log.exception("Site %r could not write its audit log, so it sends no answer.", site.name)
        return Reply(request_id, site.name, reason("internal_error"))


@contextmanager
def leaving(
    site: Site, draft: DraftReply, reviewed: bool = False, accepted: str | None = None
) -> Iterator[DraftReply]:
    """Yield what the block must log and send: the draft, or word that it is held.

    `accepted` is the concern that a person has just seen and overruled, if one is present.
    """
    # Rows can cause a failure too, so under review it waits like any other refusal.
    if site._file is None or draft.request is None or (draft.decision == "failed" and not reviewed):
        yield draft
        return
    with _passing(site, _entry_of(site, draft), reviewed, accepted) as held:
        if held is None:
            yield draft
        elif held.state == "approved":
            yield replace(draft, detail=f"{held.id} is approved. {draft.detail}".strip())
        else:
            yield _notice(site, held)


def _notice(site: Site, held: Held) -> DraftReply:
    notice = Reply(held.key, site.name, reason(_CODES[held.state]))
    return DraftReply(held.request, notice, _what_to_do(site, held))


def _before_the_draw(site: Site, read: Callable[[], Request], reviewed: bool) -> DraftReply | None:
    """Word that a private request is held, unless the site may now pay for an answer."""
    request = _readable(read) if site._file else None
    if request is None or not would_spend(site, request):
        return None
    stand_in = undrawn_reply(site, request)
    entry = _entry(site, request.request_id, request, stand_in, b"", is_undrawn=True)
    with _passing(site, entry, reviewed) as held:
        return None if held is None or held.state == "approved" else _notice(site, held)


def undrawn_reply(site: Site, request: Request) -> Reply:
    return Reply(request.request_id, site.name, reason("awaiting_review"))


def draw_for_review(site: Site, held: Held) -> Held:
    """Pay for a message that was held undrawn, and hold the message itself in its place."""
    asked = held.request
    if held.asked == held.text:
        asked, detail = noisy_request(site, asked.study)
        message: Request | Reply = asked
    else:
        message, detail = private_reply(site, asked)
    with store.in_turn(site._site_file()):
        return _hold(site, _entry(site, held.key, asked, message, b"", detail=detail))


def _readable(read: Callable[[], Request]) -> Request | None:
    try:
        return read()
    except Exception:
        return None  # drafting logs why, and reads no data


def concern_about(site: Site, draft: DraftReply) -> str:
    """Why a reply would be held, for a person who can decide at once. Empty if it would not."""
    if site._file is None or draft.request is None or draft.decision == "failed":
        return ""
    with _compared(site, _entry_of(site, draft)) as entry:
        return entry.concern


def ask(site: Site, study: Study, compute: Compute = BATCHED, reviewed: bool = False) -> Target:
    """Make the request, and log that it leaves. Raises Refusal if it is held."""
    target = as_target(site, study, compute)
    with asking(site, target, reviewed):
        site._record_request(target.request, study, notes_of(target.table))
    return target


def request_over_flower(site: Site, study: Study) -> Request | Sealed:
    """Make and seal the request, as a neutral hub's target."""
    reviewed = site._settings.policy.review
    peers = site._peers()
    peers.check()
    if study.exchange == "private":
        return peers.seal_request(ask_privately(site, study, reviewed))
    return peers.seal_request(ask(site, study, reviewed=reviewed).request)


def refusal_as_target(site: Site, study: Study, why: Reason, detail: str) -> tuple[Reply, str]:
    """What a neutral hub may hear of a refusal that rests on the rows, and a note for the log.

    It is held whenever a request would be, since it too tells something of the patients.
    """
    refusal = Reply(study.fingerprint, site.name, why)
    entry = Held(
        key=store.study_key(study),
        since=_now(),
        asked=json.dumps(travelling_keys(study)),
        text=to_text(refusal),
        policy=_policy(site),
        detail=detail,
    )
    with _passing(site, entry, site._settings.policy.review) as held:
        if held is None or held.state == "approved":
            return refusal, detail
        return Reply("", site.name, reason(_CODES[held.state])), _what_to_do(site, held)


def ask_privately(site: Site, study: Study, reviewed: bool = False) -> Request:
    """The target's own fit comes later, so that it cannot decide whether the request leaves."""
    if would_spend(site, study):
        stand_in = make_request(study, site.name, None, "")
        with holding_request(site, stand_in, reviewed, is_undrawn=True):
            pass
    request, detail = noisy_request(site, study)
    with holding_request(site, request, reviewed):
        site._record_request(request, study, detail)
    return request


@contextmanager
def asking(site: Site, target: Target, reviewed: bool = False) -> Iterator[None]:
    """The block must log and send the request. Raises Refusal if it is held."""
    sketch = site._sketch(rows_behind_outcomes(target)) if site._file else b""
    with holding_request(site, target.request, reviewed, sketch):
        yield


@contextmanager
def holding_request(
    site: Site, request: Request, reviewed: bool, sketch: bytes = b"", is_undrawn: bool = False
) -> Iterator[None]:
    """The block may send the request. Raises Refusal if it is held for a person."""
    if site._file is None:
        yield
        return
    key = store.study_key(request.study)
    entry = _entry(site, key, request, request, sketch, is_undrawn=is_undrawn)
    with _passing(site, entry, reviewed) as held:
        if held is not None and held.state != "approved":
            advice = _what_to_do(site, held) if held.concern else ""
            raise Refusal(reason(_CODES[held.state]), advice)
        yield


@contextmanager
def _passing(
    site: Site, entry: Held, reviewed: bool, accepted: str | None = None
) -> Iterator[Held | None]:
    """Yield the message as held, or None if it needs no person. It is remembered if it goes."""
    file = site._site_file()
    sent = site._sent_record()
    with _compared(site, entry) as entry:
        on_file = store.load(file, entry.key)
        # Turning review off releases nothing that it holds already. By files a person sees all.
        was_held_for_review = on_file is not None and not on_file.concern and accepted is None
        is_under_review = reviewed or was_held_for_review
        if not is_under_review and entry.concern in ("", accepted):
            _remember(sent, entry)
            yield None
            if on_file is not None and on_file.concern and on_file.state == "waiting":
                store.discard(file, on_file)
            return
        with store.in_turn(file):
            held = _hold(site, entry)
            if held.state != "approved":
                yield held
                return
            _remember(sent, held)
            with store.saving(file, held, released=True):
                yield held


@contextmanager
def _compared(site: Site, entry: Held) -> Iterator[Held]:
    """Yield the entry with any concern about it, while no other message can be sent.

    A private message is compared with no other, and so need not wait.
    """
    if entry.request.study.exchange == "private":
        yield entry
        return
    with site._sent_record().in_turn():
        yield _judged(site, entry)


def _judged(site: Site, entry: Held) -> Held:
    """The entry, with the reason why it needs a person if there is one."""
    sent = site._sent_record()
    policy = site._settings.policy
    all_held = store.all_held(site._site_file())
    others = [held for held in all_held if held.key != entry.key and held.is_open]
    if sent.has(entry.message):
        return entry

    sketch = base64.b64decode(entry.sketch)
    held_sketches = [
        (f"held as {held.id}", base64.b64decode(held.sketch)) for held in others if held.sketch
    ]
    if sketch:
        concern = sent.concern(entry.message, entry.request, sketch, policy, held_sketches)
        if concern:
            text = explain_concern(concern, policy.min_cell)
            return entry.model_copy(update={"concern": text, "uncompared": concern.without_sketch})
    for held in others:
        if held.state == "waiting" and held.concern not in ("", BEHIND_ANOTHER):
            return entry.model_copy(update={"concern": BEHIND_ANOTHER})
    return entry


def _remember(sent: SentRecord, entry: Held) -> None:
    """Record a message before it leaves, so that a crash can only leave too much remembered."""
    if entry.sketch:
        sent.remember(entry.message, base64.b64decode(entry.sketch), entry.uncompared)


def _what_to_do(site: Site, held: Held) -> str:
    if not held.concern:
        return f"{held.id} is {held.state}."
    decide = f"To decide, run `flower-tfl site review {site._file} {held.id}`, and then try again."
    return f"The message {held.id} is {held.state}. {held.concern} {decide}"


def _waiting_answer(site: Site, read: Callable[[], Request]) -> DraftReply | None:
    """The answer that is held for this request, if it keeps its place."""
    request = _readable(read) if site._file else None
    if request is None or request.study.exchange == "private":  # whose answer the ledger keeps
        return None
    held = store.load(site._site_file(), request.request_id)
    if held is None or not _keeps_its_place(site, held):
        return None
    reply = held.message
    assert isinstance(reply, Reply)
    sketch = base64.b64decode(held.sketch)
    return DraftReply(request, reply, held.detail, held.fewest, held.warnings, sketch)


def _keeps_its_place(site: Site, held: Held) -> bool:
    """Whether an answer keeps its place, however the data change while it waits for its turn.

    Anything else is computed anew, and keeps its decision only if it comes out the same. So a site
    can mend its data after a refusal or a rejection, and a stricter policy applies at once.
    """
    reply = held.message
    is_answer = isinstance(reply, Reply) and reply.has_answer
    is_mended_by_waiting = bool(held.concern) and held.state == "waiting"  # for more patients
    return is_answer and held.is_open and not is_mended_by_waiting and held.policy == _policy(site)


def _policy(site: Site) -> dict[str, Any]:
    return site._settings.policy.model_dump(mode="json", exclude_defaults=True)


def _entry_of(site: Site, draft: DraftReply) -> Held:
    assert draft.request is not None
    local = {"detail": draft.detail, "fewest": draft.fewest, "warnings": draft.warnings}
    return _entry(site, draft.request.request_id, draft.request, draft.reply, draft.sketch, **local)


def _entry(
    site: Site, key: str, asked: Request, message: Request | Reply, sketch: bytes, **local: Any
) -> Held:
    return Held(
        key=key,
        since=_now(),
        asked=to_text(asked),
        text=to_text(message),
        policy=_policy(site),
        sketch=base64.b64encode(sketch).decode(),
        **local,
    )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _hold(site: Site, entry: Held) -> Held:
    """Hold a message for a person, and return it as held.

    One on file keeps its decision if it says the same, and no new concern has arisen.
    """
    on_file = store.load(site._site_file(), entry.key)
    is_same = on_file is not None and on_file.text == entry.text
    if (
        on_file
        and is_same
        and (on_file.state == "rejected" or entry.concern in ("", on_file.concern))
    ):
        return on_file
    if on_file and on_file.is_undrawn and on_file.state == "approved":  # whatever would be drawn
        return entry.model_copy(update={"decisions": {entry.digest: "approved"}})
    entry = entry.model_copy(update={"decisions": {}, "released": False})
    replaces = "" if on_file is None else f", in place of {on_file.id}"
    detail = f"{entry.id}{replaces} {entry.concern}".strip()
    with store.saving(site._site_file(), entry):
        site._record("held", entry.request, held=entry.message, detail=detail)
    log.warning("A message awaits review: flower-tfl site review %s %s", site._file, entry.id)
    return entry
