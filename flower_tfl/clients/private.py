"""A site's messages by the private exchange: from its ledger, or else drawn once and paid for."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from flower_tfl.clients.site import (
    Site,
    notes_of,
)
from flower_tfl.data.private_table import private_table
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError
from flower_tfl.privacy.held import check_owner
from flower_tfl.privacy.message_rules import refuse_if_any
from flower_tfl.privacy.private.ledger import Budget, Ledger, Question, read_budget
from flower_tfl.privacy.private.noisy_sums import (
    Noise,
    private_answer,
    private_objections,
    private_request,
    rehearsal_noise,
    secure_noise,
)
from flower_tfl.privacy.private.recovery import Recovered, recover
from flower_tfl.privacy.sent_record import SentRecord
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.results.report.advice import explain_locally
from flower_tfl.study.plan import Study, at_the_target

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
    """And a note for the site's own eyes. Raises Refusal."""
    try:
        request, detail = _once(
            site, study, lambda table, noise: private_request(study, table, site.name, noise)
        )
    except Refusal as refusal:
        said = f"{site.name!r} cannot be the target. {explain_locally(refusal, study)}"
        raise Refusal(refusal.reason, said) from None
    assert isinstance(request, Request)
    return request, detail


def private_reply(site: Site, request: Request) -> tuple[Reply, str]:
    """And a note for the site's own eyes. Raises Refusal."""

    def draw(table: Table, noise: Noise) -> Reply:
        answer = private_answer(request, table, site.name, noise)
        return Reply(request.request_id, site.name, answer)

    reply, detail = _once(site, request, draw)
    assert isinstance(reply, Reply)
    return reply, detail


def would_spend(site: Site, asked: Asked) -> bool:
    """Whether answering would draw noise at a real site, as far as can be told without the data."""
    try:
        return site._file is not None and stored(site, asked) is None and bool(secure_noise())
    except Refusal:
        return False


def stored(site: Site, asked: Asked) -> Request | Reply | None:
    """Raises Refusal if today's policy, or the ledger, allows no message."""
    study, settings = study_of(asked), site._settings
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
    if (message := stored(site, asked)) is not None:
        return message, REPEATED
    if site._file is None:
        table = table_for(site, asked)
        return draw(table, rehearsal_noise(site._seed("", table, "", study_of(asked)))), ""
    noise, table = secure_noise(), table_for(site, asked)
    question, budget = _question(site, asked), site._settings.policy.epsilon_budget
    return ledger_of(site).draw_once(question, budget, lambda: draw(table, noise)), notes_of(table)


def _question(site: Site, asked: Asked) -> Question:
    study = study_of(asked)
    key, target = f"study-{study.fingerprint}", site.name
    if isinstance(asked, Request):
        key, target = asked.request_id, asked.target
    name, epsilon = study.name or study.outcome, study.epsilon or 0
    return Question(key=key, site=site.name, target=target, study=name, epsilon=epsilon)
