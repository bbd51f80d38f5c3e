"""A site's messages before they leave: a source's reply, and either end of the private exchange.

The private exchange comes first: a message is taken from the site's ledger, or else drawn once and
paid for. Then `draft_reply` takes any request to a reply, which `holding.py` holds or lets go.
"""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from flower_tfl import memory
from flower_tfl.clients.site import Site, notes_of, usable, with_notes
from flower_tfl.data.inspection import require_rows
from flower_tfl.data.private_table import private_table
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, falling_back
from flower_tfl.estimation.samples.compute import BATCHED, Compute, showing_progress
from flower_tfl.privacy import rules
from flower_tfl.privacy.held import check_owner
from flower_tfl.privacy.message_rules import refuse_if_any
from flower_tfl.privacy.messages import Cleared
from flower_tfl.privacy.private.ledger import Budget, Ledger, Question, read_budget
from flower_tfl.privacy.private.noisy_sums import (
    Noise,
    private_objections,
    rehearsal_noise,
    secure_noise,
)
from flower_tfl.privacy.private.recovery import Recovered, recover
from flower_tfl.privacy.sent_record import SentRecord
from flower_tfl.privacy.sketches import AnsweredOutcomes, RowsBehind, for_one_outcome
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.protocol.reasons import Refusal, reason, together
from flower_tfl.results.report.advice import explain_locally, text_of
from flower_tfl.results.report.local_text import edits
from flower_tfl.round.source import answer_request, answer_with_noise
from flower_tfl.round.target import ask_with_noise, sharing_fits
from flower_tfl.study.plan import Study, at_the_target, by_outcome

# The private exchange


Asked = Study | Request
"""A target is asked for its request by a study, and a source for its reply by a request."""

REPEATED = "It was drawn earlier, and goes again free of charge, whatever the data have become."


def ledger_of(site: Site) -> Ledger:
    return Ledger(site._records())


def budget_of(site: Site) -> Budget:
    return read_budget(ledger_of(site), site._settings.policy)


def recover_records(
    sites: Sequence[Site], adopt: bool, no_others: bool, write_off: bool
) -> tuple[Recovered, int]:
    """Put all that binds these sites where they now keep it, so that their older files may go.

    Also returns how many messages their record of what was sent has gained.
    """
    all_records = [site._records() for site in sites]
    for records in all_records:
        if records.kept_at(".ledger").resolve() != all_records[0].kept_at(".ledger").resolve():
            raise InputError(
                f"{records.file} and {all_records[0].file} do not name one folder as 'records'. "
                "If they are about the same patients, make them. If not, recover each alone."
            )
        check_owner(records.file, ".audit.jsonl")
    if adopt:
        all_records = [records.adopting() for records in all_records]
    budget = max(site._settings.policy.epsilon_budget for site in sites)
    recovered = recover(all_records, budget, no_others, write_off)
    remembered = 0
    for records in all_records:
        records.keep_secret()
        remembered += SentRecord.of(replace(records, unclaimed=())).gather()
    return recovered, remembered


def noisy_request(site: Site, study: Study) -> tuple[Request, str]:
    """A private request, and a note for the site's own eyes. Raises Refusal."""
    try:
        request, detail = _once(
            site, study, lambda table, noise: ask_with_noise(study, table, site.name, noise)
        )
    except Refusal as refusal:
        explanation = f"{site.name!r} cannot be the target. {explain_locally(refusal, study)}"
        raise Refusal(refusal.reason, explanation) from None
    assert isinstance(request, Request)
    return request, detail


def private_reply(site: Site, request: Request) -> tuple[Reply, str]:
    """A private reply, and a note for the site's own eyes. Raises Refusal."""
    reply, detail = _once(
        site, request, lambda table, noise: answer_with_noise(request, table, site.name, noise)
    )
    assert isinstance(reply, Reply)
    return reply, detail


def would_spend(site: Site, asked: Asked) -> bool:
    """Whether answering would draw noise at a real site, as far as can be told without the data."""
    if site._file is None or study_of(asked).exchange != "private":
        return False
    try:
        return stored(site, asked) is None and bool(secure_noise())
    except Refusal:
        return False


def stored(site: Site, asked: Asked) -> Request | Reply | None:
    """The message drawn earlier, if any. Raises Refusal if the policy or the ledger allows none."""
    study = study_of(asked)
    settings = site._settings
    if isinstance(asked, Request) and asked.means is None:
        raise Refusal(
            reason("bad_request"), "The request has no means. Ask its target for another."
        )
    refuse_if_any(private_objections(study, settings, as_target=asked is study))
    if site._file is None:
        return None
    return ledger_of(site).stored(_question(site, asked), settings.policy.epsilon_budget)


def study_of(asked: Asked) -> Study:
    return asked.study if isinstance(asked, Request) else asked


def table_for(site: Site, asked: Asked) -> Table:
    if isinstance(site._data, Table):
        return site._data
    study = asked.study if isinstance(asked, Request) else at_the_target(asked)
    return private_table(study, site._read_data(), site._settings)


def _once(
    site: Site, asked: Asked, draw: Callable[[Table, Noise], Request | Reply]
) -> tuple[Request | Reply, str]:
    """The message that was drawn earlier, or else a new one, charged to the ledger; and a note."""
    earlier = stored(site, asked)
    if earlier is not None:
        return earlier, REPEATED
    if site._file is None:  # a rehearsal, which has no ledger
        table = table_for(site, asked)
        seed = site._seed("", table, "", study_of(asked))
        return draw(table, rehearsal_noise(seed)), ""
    noise = secure_noise()
    table = table_for(site, asked)
    question = _question(site, asked)
    budget = site._settings.policy.epsilon_budget
    message = ledger_of(site).draw_once(question, budget, lambda: draw(table, noise))
    return message, notes_of(table)


def _question(site: Site, asked: Asked) -> Question:
    study = study_of(asked)
    key = f"study-{study.fingerprint}"
    target = site.name
    if isinstance(asked, Request):
        key = asked.request_id
        target = asked.target
    name = study.name or study.outcome
    return Question(key=key, site=site.name, target=target, study=name, epsilon=study.epsilon or 0)


# A site as a source: from a request to a reply that has yet to leave.


@dataclass(frozen=True)
class DraftReply:
    """A reply that has not left yet. All else is for the site's eyes only.

    The draft for a single outcome also has what it came from: `cleared`, or else the `refusal`.
    """

    request: Request | None
    reply: Reply
    detail: str = ""
    fewest: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    sketch: bytes = b""
    cleared: Cleared | None = None
    refusal: Refusal | None = None

    @property
    def decision(self) -> str:
        content = self.reply.content
        if isinstance(content, Answer) or self.reply.has_answer:
            return "answered"
        return content.status


def draft_reply(site: Site, read: Callable[[], Request], compute: Compute = BATCHED) -> DraftReply:
    """Answer a request. It never raises: a fault becomes a fixed code, and its detail stays."""
    request = None
    try:
        request = read()
        if request.study.exchange == "private":
            return DraftReply(request, *private_reply(site, request))
        with showing_progress(compute) as shown:
            drafts, behind = draft_outcomes(site, request, shown)
        return replace(_as_one(request, drafts), sketch=site._sketch(behind) if behind else b"")
    except Exception as error:
        return _declining(site, request, error)


def draft_outcomes(
    site: Site, request: Request, compute: Compute
) -> tuple[dict[str, DraftReply], list[RowsBehind]]:
    """A draft for each outcome, as if it were the only one; and the rows behind the answers."""
    requests = request.by_outcome()
    policy = site._settings.policy
    tables = _tables_for(site, request)
    readable = {name: table for name, table in tables.items() if isinstance(table, Table)}
    shared = sharing_fits(readable, compute)
    answered = AnsweredOutcomes(policy)
    drafts = {}
    behind = []
    for name, asked in requests.items():
        table = None
        try:
            table = usable(tables[name])
            require_rows(table)
            table, its_compute = shared[name]
            seed = site._seed("source", table, request.request_id, asked.study)
            cleared = answer_request(
                asked, table, site.name, for_one_outcome(policy), seed, its_compute
            )
            if len(requests) > 1:
                answered.admit(cleared.rows, table)
        except Exception as error:
            drafts[name] = _declining(site, asked, error, table)
            continue
        warnings = (*map(text_of, cleared.warnings), *edits(cleared.trimmed))
        detail = " ".join([*warnings, notes_of(table)]).strip()
        reply = Reply(request.request_id, site.name, cleared.answer)
        drafts[name] = DraftReply(asked, reply, detail, cleared.fewest, warnings, cleared=cleared)
        behind.append(cleared.rows)
    return drafts, behind


def _tables_for(site: Site, request: Request) -> dict[str, Table | Refusal]:
    """Each outcome's table, or its refusal, for which nothing is read.

    Raises Refusal if the whole study is not approved.
    """
    policy = site._settings.policy
    objections = rules.study_objections(request.study, policy)
    if any(why.code == "study_not_approved" for why in objections):
        refuse_if_any(objections)
    tables: dict[str, Table | Refusal] = {}
    allowed = {}
    for name, study in by_outcome(request.study).items():
        objections = rules.study_objections(study, for_one_outcome(policy))
        if objections:
            tables[name] = Refusal(together(objections))
        else:
            allowed[name] = study
    if allowed:
        tables |= site._read_tables(allowed)
    return tables


def _as_one(request: Request, drafts: dict[str, DraftReply]) -> DraftReply:
    """Join the outcomes' drafts into one reply."""
    primary = drafts.pop(request.study.outcome)
    further = {name: draft.reply.content for name, draft in drafts.items()}
    if all(content == primary.reply.content for content in further.values()):
        return replace(primary, request=request, cleared=None)
    details = [primary.detail]
    warnings = list(primary.warnings)
    for name, draft in drafts.items():
        if draft.detail not in ("", primary.detail):
            details.append(f"For {name!r}: {draft.detail}")
        warnings += [f"For {name!r}: {text}" for text in draft.warnings if text not in warnings]
    reply = replace(primary.reply, outcomes=further)
    return DraftReply(request, reply, " ".join(details).strip(), primary.fewest, tuple(warnings))


def _declining(
    site: Site, request: Request | None, error: Exception, table: Table | None = None
) -> DraftReply:
    """The reply for an error. Only its code can leave the site."""
    falling_back(error)
    if isinstance(error, Refusal):
        explanation = explain_locally(error, request.study) if request else str(error)
        why = error.reason
        detail = with_notes(explanation, table)
    elif isinstance(error, MemoryError):
        why = reason("internal_error")
        detail = f"It ran out of memory. {memory.ADVICE}"
    else:
        why = reason("bad_request" if request is None else "internal_error")
        detail = str(error) if isinstance(error, InputError) else traceback.format_exc()
    reply = Reply(request.request_id if request else "", site.name, why)
    # Without its traceback, which would keep the fits in memory.
    refusal = error.with_traceback(None) if isinstance(error, Refusal) else None
    return DraftReply(request, reply, detail, refusal=refusal)


def release(site: Site, draft: DraftReply) -> Reply:
    """Log a reply, and only then let it go."""
    site._record(draft.decision, draft.request, draft.reply, draft.detail)
    return draft.reply
