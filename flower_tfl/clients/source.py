"""A site as a source: from a request to a reply that has yet to leave."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, field

from flower_tfl import memory
from flower_tfl.clients.private import private_reply
from flower_tfl.clients.site import (
    Site,
    notes_of,
    read_table,
    record,
    seed_of,
    settings_of,
    sketch_of,
)
from flower_tfl.data.inspection import require_rows
from flower_tfl.errors import InputError
from flower_tfl.estimation.samples.compute import BATCHED, Compute, showing_progress
from flower_tfl.privacy import rules
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.results.report.advice import explain_locally
from flower_tfl.results.report.reason_texts import text_of
from flower_tfl.results.report.trimming_text import edits
from flower_tfl.round.source import answer_request


@dataclass(frozen=True)
class DraftReply:
    """A reply that has not left yet. All else is for the site's eyes only."""

    request: Request | None
    reply: Reply
    detail: str = ""
    fewest: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    sketch: bytes = b""

    @property
    def decision(self) -> str:
        content = self.reply.content
        if isinstance(content, Answer):
            return "answered"
        return content.status


def draft_reply(site: Site, read: Callable[[], Request], compute: Compute = BATCHED) -> DraftReply:
    """Never raises: whatever goes wrong becomes a fixed code, with the detail kept here."""
    request, table, policy = None, None, settings_of(site).policy
    try:
        request = read()
        if request.study.exchange == "private":
            return DraftReply(request, *private_reply(site, request))
        refuse_if_any(rules.study_objections(request.study, policy))
        table = read_table(site, request.study)
        require_rows(table)
        seed = seed_of(site, "source", table, request.request_id, request.study)
        with showing_progress(compute) as shown:
            cleared = answer_request(request, table, site.name, policy, seed, shown)
        reply = Reply(request.request_id, site.name, cleared.answer)
        warnings = (*map(text_of, cleared.warnings), *edits(cleared.trimmed))
        detail = " ".join([*warnings, notes_of(table)]).strip()
        sketch = sketch_of(site, cleared.rows)
        return DraftReply(request, reply, detail, cleared.fewest, warnings, sketch)
    except Refusal as refusal:
        said = explain_locally(refusal, request.study) if request else str(refusal)
        why, detail = refusal.reason, f"{said} {notes_of(table)}".strip()
    except MemoryError:
        why, detail = reason("internal_error"), f"It ran out of memory. {memory.ADVICE}"
    except Exception as error:
        why = reason("bad_request" if request is None else "internal_error")
        detail = str(error) if isinstance(error, InputError) else traceback.format_exc()
    return DraftReply(request, Reply(request.request_id if request else "", site.name, why), detail)


def release(site: Site, draft: DraftReply) -> Reply:
    """Log a reply, and only then let it go."""
    record(site, draft.decision, draft.request, draft.reply, draft.detail)
    return draft.reply
