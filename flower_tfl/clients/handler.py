"""A node's side of Flower's Message API. It uses only Flower's public API.

First comes the handler, which answers as a source, in a ClientApp of its own or in a host's. Then
what a node does as a neutral hub's target.
"""

import os
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from flower_tfl.clients.holding import refusal_as_target, reply_over_flower, request_over_flower
from flower_tfl.clients.site import (
    Site,
    log,
    refuse_unless_allowed,
    resume,
)
from flower_tfl.errors import InputError, TFLError, falling_back, printable, quoted
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.privacy import held as store
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import Sealed, sender_of
from flower_tfl.protocol.messages import Answer, Reply, Request, Silence
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.results.analyse import analyse, shortfall_text
from flower_tfl.results.report.advice import text_of
from flower_tfl.study.plan import Study, target_keys

SITE_KEY = "tfl-site"
RESULTS_KEY = "tfl-results"

SiteLike = Site | str | os.PathLike[str]
SiteSource = SiteLike | Callable[[Context], SiteLike] | None
Handler = Callable[[Message, Context], Message]


def as_site(site: SiteLike) -> Site:
    """The site itself, or the one that a site file describes."""
    return site if isinstance(site, Site) else Site.load(site)


def make_handler(site: SiteSource, compute: Compute = BATCHED) -> Handler:
    """The function that answers a study's messages. It never raises."""

    def handle(message: Message, context: Context) -> Message:
        # Flower would send an exception's text to the server, and it can hold a cell or a path.
        try:
            given = site(context) if callable(site) else site
            if given is None:
                given = str(context.node_config[SITE_KEY])
            this_site = as_site(given)
            if flower_records.STEP in flower_records.config_of(message.content):
                results = context.node_config.get(RESULTS_KEY)
                folder = Path(str(results)) if results else None
                content = act_as_target(this_site, message.content, folder)
            else:
                read = partial(flower_records.request_from_records, message.content)
                reply = reply_over_flower(this_site, read, compute)
                content = flower_records.reply_to_records(reply)
            return Message(content, reply_to=message)
        except Exception as error:
            falling_back(error)
            log.exception("Could not answer. Check the site file (node config %r).", SITE_KEY)
            return Message(Error(2, "flower-tfl: see the site's own log."), reply_to=message)

    return handle


def add_handler(app: ClientApp, site: SiteSource = None) -> None:
    """Let a ClientApp answer studies beside its own work.

    Parameters
    ----------
    app : flwr.clientapp.ClientApp
    site : Site, path or function, optional
        The site, its site file, or a function from Flower's Context to either. By default, the
        path in the node config's key `tfl-site`.

    Examples
    --------
    >>> app = ClientApp()
    >>> add_handler(app, "north.toml")
    """
    app.query(flower_records.ACTION)(make_handler(site))


def tfl_mod(site: SiteSource = None) -> Callable[[Message, Context, Handler], Message]:
    """A mod that answers studies, for `ClientApp(client_fn=...)`, which takes no handlers.

    Mods that are listed after this one never see a study's messages.

    Parameters
    ----------
    site : Site, path or function, optional
        The site, its site file, or a function from Flower's Context to either. By default, the
        path in the node config's key `tfl-site`.

    Examples
    --------
    >>> app = ClientApp(client_fn=client_fn, mods=[tfl_mod("north.toml")])  # doctest: +SKIP
    """
    handle = make_handler(site)

    def mod(message: Message, context: Context, call_next: Handler) -> Message:
        is_study = message.metadata.message_type == flower_records.MESSAGE_TYPE
        if is_study:
            return handle(message, context)
        return call_next(message, context)

    return mod


# A node as the target, under a neutral hub. Its result stays with it.
#
# The hub sends two steps: `request`, with a study, and then `combine`, with the sources' replies.
# It chooses all that is in them, and can send them again and in any order. So the answer to
# `combine` is settled before any row is read.


@dataclass(frozen=True)
class _Round:
    """What the step `combine` holds. `study` is the request's, with the target's own keys."""

    request: Request
    study: Study
    outcomes: list[Reply | Silence]


def act_as_target(site: Site, content: RecordDict, results: Path | None) -> RecordDict:
    """Do the step that the hub asks: give the request, or take the replies.

    A refusal leaves as a fixed code. Without a folder for `results`, the site is nobody's target.
    """
    try:
        if results is None:
            raise Refusal(reason("not_a_target"))
        step = flower_records.config_of(content)[flower_records.STEP]
        if step == "request":
            return _give_request(site, flower_records.study_from_records(content))
        if step != "combine":
            raise Refusal(reason("bad_request"), f"The hub sent the unknown step {quoted([step])}.")
        arrived = _checked_round(site, content)
    except Exception as error:
        why, detail = _explained(error)
        return _decline(site, Reply("", site.name, why), detail)
    _combine(site, arrived, results)
    return RecordDict()


def _give_request(site: Site, study: Study) -> RecordDict:
    """The step `request`. A refusal that rests on the rows is held as a request would be."""
    rests_on_rows = False
    try:
        refuse_unless_allowed(site, study)
        rests_on_rows = study.exchange != "private"
        return flower_records.request_to_records(request_over_flower(site, study))
    except Exception as error:
        why, detail = _explained(error)
    refusal = Reply("", site.name, why)
    if rests_on_rows and why.code not in ("awaiting_review", "review_rejected"):
        refusal, detail = refusal_as_target(site, study, why, detail)
    return _decline(site, refusal, detail, store.unmade_request(study, site.name))


def _checked_round(site: Site, content: RecordDict) -> _Round:
    """Open and verify the step `combine`, raising all that can be refused without reading a row."""
    peers = site._peers()
    arrived = flower_records.request_from_records(content)
    if isinstance(arrived, Sealed):
        request = peers.open_request(arrived)
    else:
        request = peers.verified_request(arrived)
    _require_own(site, request)
    refuse_unless_allowed(site, request.study)
    study = flower_records.whole_study(content, request)
    outcomes = _verified_outcomes(site, content, request)
    if study.exchange != "private":
        _require_answers(study, outcomes)
    return _Round(request, study, outcomes)


def _require_own(site: Site, request: Request) -> None:
    """The log must show that the request left this site, and no person has rejected it since."""
    records = site._records()
    logs = records.logs
    if request.target != site.name or not any(audit.has_requested(request) for audit in logs):
        raise Refusal(
            reason("bad_request"),
            f"The hub sent replies to the request {request.request_id[:12]}, and {logs[0].path} "
            "does not show that this site made it. No data were read. If the log has been "
            "replaced, have the hub's operator launch the study again with --resume.",
        )
    decisions = (store.load(file, store.study_key(request.study)) for file in records.files)
    held = next(filter(None, decisions), None)
    if held and held.state == "rejected" and held.request.request_id == request.request_id:
        raise Refusal(reason("review_rejected"))


def _verified_outcomes(site: Site, content: RecordDict, request: Request) -> list[Reply | Silence]:
    """Verify each reply. One that fails counts as a source that failed.

    The hub could not check sealed replies, and is not trusted to have checked any.
    """
    peers = site._peers()
    outcomes: list[Reply | Silence] = []
    for outcome in flower_records.outcomes_from_records(content):
        if isinstance(outcome, Silence):
            outcomes.append(outcome)
            continue
        try:
            outcomes.append(peers.verified_reply(outcome, request))
        except InputError as error:
            why = f"Its reply was refused: {error}"
            outcomes.append(Silence(sender_of(outcome), "failed", why))
    return outcomes


def _require_answers(study: Study, outcomes: list[Reply | Silence]) -> None:
    """Raise Refusal if too few sources answered.

    That is the one failure of an analysis in which the target's rows have no part.
    """
    absences = []
    for outcome in outcomes:
        if isinstance(outcome, Silence):
            absences.append(f"{outcome.site}: {outcome.status}. {outcome.reason}")
        elif not isinstance(outcome.content, Answer):
            absences.append(f"{outcome.site}: {outcome.content.status}. {text_of(outcome.content)}")
    answers = len(outcomes) - len(absences)
    if answers < study.min_sources:
        shortfall = shortfall_text(answers, study.min_sources)
        raise Refusal(reason("analysis_incomplete"), "\n  ".join([shortfall, *absences]))


def _combine(site: Site, arrived: _Round, results: Path) -> None:
    """Read the rows, and write the result. It never raises: only the site learns how it went."""
    request = arrived.request
    own_keys = target_keys(arrived.study)  # for `combine`, should the site run it again by files
    try:
        target = resume(site, request, "the hub's request", arrived.study)
        result = analyse(target, arrived.outcomes, site._peers().requires_signatures(request))
        folder = results / request.request_id[:12]
        result.save(folder)
        site._record("combined", request, detail=f"Wrote {folder}", target_keys=own_keys)
        log.warning("Wrote the result to %s", folder)
        if not result.complete:
            log.warning("It is incomplete. %s", printable(" ".join(result.warnings)))
    except Exception as error:
        _, detail = _explained(error)
        log.warning("Site %r, as the target: %s", site.name, printable(detail))
        with suppress(Exception):
            site._record("not combined", request, detail=detail, target_keys=own_keys)


def _explained(error: Exception) -> tuple[Reason, str]:
    """The code that may leave for an error that is being handled, and the words that stay here."""
    if isinstance(error, Refusal):
        return error.reason, error.detail or text_of(error.reason)
    if isinstance(error, TFLError):
        return reason("target_unusable"), str(error)
    falling_back(error)
    return reason("internal_error"), traceback.format_exc()


def _decline(site: Site, refusal: Reply, detail: str, asked: Request | None = None) -> RecordDict:
    """Log a refusal, and only then let it go."""
    assert isinstance(refusal.content, Reason)
    log.warning("Site %r, as the target: %s", site.name, printable(detail))
    decision = "pending" if refusal.content.status == "pending" else "declined"
    site._record(f"{decision} as the target", asked, refusal, detail)
    return flower_records.reply_to_records(refusal)


# The ready ClientApp, whose site file the node config names

app = ClientApp()
add_handler(app)
