"""A site as a source: from a request to a reply that has yet to leave."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from flower_tfl import memory
from flower_tfl.clients.private import private_reply
from flower_tfl.clients.site import (
    Site,
    notes_of,
    usable,
    with_notes,
)
from flower_tfl.data.inspection import require_rows
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, falling_back
from flower_tfl.estimation.samples.compute import BATCHED, Compute, showing_progress
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import refuse_if_any
from flower_tfl.privacy.sketches import AnsweredOutcomes, RowsBehind, for_one_outcome
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.protocol.reasons import Refusal, reason, together
from flower_tfl.results.report.advice import explain_locally, text_of
from flower_tfl.results.report.local_text import edits
from flower_tfl.round.outcomes import sharing_fits
from flower_tfl.round.source import answer_request
from flower_tfl.study.plan import by_outcome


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
        return (
            "answered" if isinstance(content, Answer) or self.reply.has_answer else content.status
        )


def draft_reply(site: Site, read: Callable[[], Request], compute: Compute = BATCHED) -> DraftReply:
    """Never raises: whatever goes wrong becomes a fixed code, with the detail kept here."""
    request = None
    try:
        request = read()
        if request.study.exchange == "private":
            return DraftReply(request, *private_reply(site, request))
        with showing_progress(compute) as shown:
            drafts, behind = _each_outcome(site, request, shown)
        return replace(_as_one(request, drafts), sketch=site._sketch(behind) if behind else b"")
    except Exception as error:
        return _declining(site, request, error)


def _each_outcome(
    site: Site, request: Request, compute: Compute
) -> tuple[dict[str, DraftReply], list[RowsBehind]]:
    """A draft for each, as if it were the study's only one; and the rows behind the answers."""
    asked, policy = request.by_outcome(), site._settings.policy
    found = _tables_for(site, request)
    shared = sharing_fits({n: one for n, one in found.items() if isinstance(one, Table)}, compute)
    drafts, behind, answered = {}, [], AnsweredOutcomes(policy)
    for name, one in asked.items():
        table = None
        try:
            require_rows(table := usable(found[name]))
            table, own = shared[name]
            seed = site._seed("source", table, request.request_id, one.study)
            cleared = answer_request(one, table, site.name, for_one_outcome(policy), seed, own)
            if len(asked) > 1:
                answered.admit(cleared.rows, table)
        except Exception as error:
            drafts[name] = _declining(site, one, error, table)
            continue
        warnings = (*map(text_of, cleared.warnings), *edits(cleared.trimmed))
        detail = " ".join([*warnings, notes_of(table)]).strip()
        reply = Reply(request.request_id, site.name, cleared.answer)
        drafts[name] = DraftReply(one, reply, detail, cleared.fewest, warnings)
        behind.append(cleared.rows)
    return drafts, behind


def _tables_for(site: Site, request: Request) -> dict[str, Table | Refusal]:
    """Nothing is read for an outcome that the policy refuses. Raises Refusal for a whole study."""
    policy, studies = site._settings.policy, by_outcome(request.study)
    objections = rules.study_objections(request.study, policy)
    if any(one.code == "study_not_approved" for one in objections):
        refuse_if_any(objections)
    found: dict[str, Table | Refusal] = {
        name: Refusal(together(own))
        for name, study in studies.items()
        if (own := rules.study_objections(study, for_one_outcome(policy)))
    }
    allowed = {name: study for name, study in studies.items() if name not in found}
    return found | site._read_tables(allowed) if allowed else found


def _as_one(request: Request, drafts: dict[str, DraftReply]) -> DraftReply:
    primary = drafts.pop(request.study.outcome)
    further = {name: one.reply.content for name, one in drafts.items()}
    if all(one == primary.reply.content for one in further.values()):
        return replace(primary, request=request)
    details, warnings = [primary.detail], list(primary.warnings)
    for name, one in drafts.items():
        if one.detail not in ("", primary.detail):
            details.append(f"For {name!r}: {one.detail}")
        warnings += [f"For {name!r}: {text}" for text in one.warnings if text not in warnings]
    reply = replace(primary.reply, outcomes=further)
    return DraftReply(request, reply, " ".join(details).strip(), primary.fewest, tuple(warnings))


def _declining(
    site: Site, request: Request | None, error: Exception, table: Table | None = None
) -> DraftReply:
    falling_back(error)
    if isinstance(error, Refusal):
        said = explain_locally(error, request.study) if request else str(error)
        why, detail = error.reason, with_notes(said, table)
    elif isinstance(error, MemoryError):
        why, detail = reason("internal_error"), f"It ran out of memory. {memory.ADVICE}"
    else:
        why = reason("bad_request" if request is None else "internal_error")
        detail = str(error) if isinstance(error, InputError) else traceback.format_exc()
    return DraftReply(request, Reply(request.request_id if request else "", site.name, why), detail)


def release(site: Site, draft: DraftReply) -> Reply:
    """Log a reply, and only then let it go."""
    site._record(draft.decision, draft.request, draft.reply, draft.detail)
    return draft.reply
