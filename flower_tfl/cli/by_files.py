"""The route by files, for sites that may open no connection."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl.cli import (
    Full,
    NoReport,
    OutFolder,
    PageFile,
    StudyFile,
    check_folder,
    check_page,
    check_replaceable,
    conclude,
    say,
    show,
)
from flower_tfl.errors import AnalysisError, InputError, TFLError, quoted, warn

if TYPE_CHECKING:
    from flower_tfl.clients.site import (
        Site,
    )
    from flower_tfl.estimation.target_fit import Target
    from flower_tfl.privacy.peers import Peers
    from flower_tfl.protocol.files import Sealed
    from flower_tfl.protocol.messages import Reply, Request
    from flower_tfl.study.plan import Study

RequestFile = Annotated[Path, typer.Argument(metavar="REQUEST", help="The target's request.")]
TargetFile = Annotated[Path, typer.Argument(metavar="TARGET_SITE", help="The target's site file.")]
OutFile = Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.")]


@contextmanager
def _sending(site: "Site", asked: "Request", sent: "Request | Reply", out: Path) -> Iterator[None]:
    """The block logs the message: after it has found room on the disk, and before it is `out`."""
    from flower_tfl.protocol.files import to_text
    from flower_tfl.protocol.messages import Reply
    from flower_tfl.storage import staged_file

    peers = site._peers()
    try:
        sealed = (
            peers.seal_reply(sent, asked) if isinstance(sent, Reply) else peers.seal_request(sent)
        )
        with staged_file(out, to_text(sealed)):
            yield
    except InputError as error:
        with suppress(InputError):
            site._record("not sent", asked, detail=str(error))
        raise


def request(study: StudyFile, target: TargetFile, out: OutFile, page: PageFile = None) -> None:
    """As the target: write the request that goes to every source."""
    from flower_tfl.cli.reviewing import present, save_page
    from flower_tfl.clients.site import Site
    from flower_tfl.clients.source import budget_of
    from flower_tfl.results.report.approval import AtTheSender
    from flower_tfl.study.plan import Study, target_keys

    check_page(page)
    check_replaceable(out, b'"study"')
    site, plan = Site.load(target), Study.load(study)
    (peers := site._peers()).check()
    write = _write_private_request if plan.exchange == "private" else _write_request
    asked, warnings = write(site, plan, out)
    present(asked, None, local := AtTheSender(budget_of(site)))
    save_page(page, asked, None, local)
    warn(*warnings)
    sources = f"the peers that it is sealed for ({quoted(peers.listed)})"
    sources = sources if peers.listed else "the sources"
    say(f"Wrote {out}. Send it to {sources}, and keep a copy for `flower-tfl combine`.")
    if own := target_keys(plan):
        say(f"No source sees {quoted(own)}. This site keeps that in its log, for `combine`.")


def _write_request(site: "Site", study: "Study", out: Path) -> tuple["Request", list[str]]:
    from flower_tfl.clients.holding import asking
    from flower_tfl.clients.site import as_target, notes_of

    prepared = as_target(site, study)
    with asking(site, prepared), _sending(site, prepared.request, prepared.request, out):
        site._record_request(prepared.request, study, notes_of(prepared.table))
    return prepared.request, _warnings_about(prepared)


def _write_private_request(site: "Site", study: "Study", out: Path) -> tuple["Request", list[str]]:
    """The target's own fit comes afterwards, and can only warn."""
    from flower_tfl.clients.holding import holding_request
    from flower_tfl.clients.site import as_target
    from flower_tfl.clients.source import noisy_request

    asked, detail = noisy_request(site, study)
    with holding_request(site, asked, reviewed=False), _sending(site, asked, asked, out):
        site._record_request(asked, study, detail)
    try:
        return asked, _warnings_about(as_target(site, study, sent=asked))
    except TFLError as error:
        return asked, [
            "`combine` will fail until this is mended. Mending the data costs nothing, but a "
            f"changed study is paid for again at every site. {error}"
        ]


def _warnings_about(target: "Target") -> list[str]:
    from flower_tfl.estimation.findings.result_warnings import about_target
    from flower_tfl.results.report import notice_texts

    texts = target.table.in_full(
        map(notice_texts.say, about_target(target)), target.policy.min_cell
    )
    further = (
        (name, text) for name, own in target.further.items() for text in _warnings_about(own)
    )
    return texts + [f"Outcome {name!r}: {text}" for name, text in further if text not in texts]


def respond(
    request: RequestFile,
    site: Annotated[Path, typer.Argument(metavar="SITE", help="This site's own site file.")],
    out: OutFile,
    yes: Annotated[bool, typer.Option("--yes", help="Write without asking.")] = False,
    page: PageFile = None,
) -> None:
    """As a source: see what would leave, and write the reply."""
    from flower_tfl.cli.reviewing import confirmed, present, save_page
    from flower_tfl.clients.holding import concern_about, leaving
    from flower_tfl.clients.site import Site
    from flower_tfl.clients.source import budget_of, draft_reply, release, would_spend
    from flower_tfl.protocol.files import read_request
    from flower_tfl.results.report.approval import AtTheSender
    from flower_tfl.study.settings import at

    check_page(page)
    own = Site.load(site)
    try:
        arrived = read_request(request)
        with at(request):
            asked = own._peers().verified_request(arrived)
    except InputError as error:
        own._record("rejected a request", detail=str(error))
        raise
    check_replaceable(out, b'"site"', b'"sealed": "reply"')
    if asked.target == own.name:
        raise InputError(
            f"{site}: this site is named {own.name!r}, as the target is. Give a source's file."
        )
    if asked.study.exchange == "private" and not yes and would_spend(own, asked):
        _ask_before_drawing(own, asked, page)
    draft = draft_reply(own, lambda: asked)
    concern = "" if yes else concern_about(own, draft)
    local = AtTheSender(budget_of(own), draft.fewest, (*filter(None, [concern]), *draft.warnings))
    present(draft.reply, asked, local)
    save_page(page, draft.reply, asked, local)
    if draft.detail:
        say(f"For this site only, and not in the reply: {draft.detail}")
    if concern:
        say(f"This reply needs your decision. {concern}")
    if not yes and not confirmed(f"Write this reply to {out}?"):
        own._record("not released", asked)
        way = "" if concern else ", or give --yes"
        raise AnalysisError(f"nothing was written. Answer y to release the reply{way}.")
    if concern:
        draft = replace(draft, detail=f"A person released it, though: {concern} {draft.detail}")
    with (
        leaving(own, draft, accepted=concern) as outgoing,
        _sending(own, asked, outgoing.reply, out),
    ):
        release(own, outgoing)
    if outgoing.reply is not draft.reply:
        say(f"That reply is held, so {out} says only that it needs review. {outgoing.detail}")
    say(f"Wrote {out}. Send it to {asked.target}.")


def _ask_before_drawing(site: "Site", asked: "Request", page: Path | None) -> None:
    from flower_tfl.cli.reviewing import before_the_draw, confirmed, present, save_page
    from flower_tfl.clients.holding import undrawn_reply

    local, stand_in = before_the_draw(site, asked), undrawn_reply(site, asked)
    present(stand_in, asked, local)
    save_page(page, stand_in, asked, local)
    for text in local.warnings:
        say(f"For this site only: {text}")
    if not confirmed(f"Draw the noise, and spend ε = {asked.study.epsilon:g}?"):
        site._record("not drawn", asked)
        raise AnalysisError("nothing was spent or written. Answer y to go on, or give --yes.")


def combine(
    request: RequestFile,
    target: TargetFile,
    replies: Annotated[
        list[Path], typer.Argument(metavar="REPLY...", help="The sources' replies.")
    ],
    out: OutFolder,
    no_report: NoReport = False,
    study: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The study file, to change the target's own keys."),
    ] = None,
    full: Full = False,
) -> None:
    """As the target: turn the replies into the result."""
    from flower_tfl.clients.site import Site, resume
    from flower_tfl.protocol.files import read_reply, read_request
    from flower_tfl.results.analyse import analyse
    from flower_tfl.results.report.notice_texts import warnings_once
    from flower_tfl.study.settings import at

    arrived, site = read_request(request), Site.load(target)
    with at(request):
        asked = (peers := site._peers()).open_request(arrived)
    if peers.listed and not peers.requires_signatures(asked):
        warn(f"{request} was not sealed, so nothing shows who made its replies.")
    plan = _kept_study(site, asked) if study is None else _given_study(study, asked, request)
    check_folder(out)
    received: list[Reply] = []
    senders = {asked.target: target}
    for path in replies:
        given = read_reply(path)
        with at(path):
            received.append(reply := peers.verified_reply(given, asked))
            if reply.site in senders:
                raise InputError(
                    f"duplicate site {reply.site!r}, which {senders[reply.site]} is from too. "
                    "Give one reply for each source."
                )
        senders[reply.site] = path
    own = resume(site, asked, request, plan)
    result = analyse(own, received, peers.requires_signatures(asked))
    result.save(out, report=not no_report)
    site._record("combined", asked, detail=f"Wrote {out}")
    in_full = own.table.in_full(result.warnings, own.policy.min_cell)
    warn(*warnings_once(result._findings, in_full))
    conclude(result, out, full)


def _kept_study(site: "Site", asked: "Request") -> "Study":
    """The request's, with the keys that stayed at the target."""
    from flower_tfl.study.plan import TARGET_KEYS, target_keys

    if (study := site._study_as_requested(asked)) is None:
        if asked.target == site.name:  # otherwise an error follows
            warn(
                f"This site's log does not say how the study set {quoted(sorted(TARGET_KEYS))}, "
                "which no request holds, so the defaults apply. If it set any, give --study."
            )
        return asked.study
    if own := target_keys(study):
        say(f"Using {quoted(own)} as when this request was last made. --study can change that.")
    return study


def _given_study(file: Path, asked: "Request", request_file: Path) -> "Study":
    from flower_tfl.study.plan import Study, travelling_keys

    study = Study.load(file)
    if study.fingerprint != asked.study.fingerprint:
        then = travelling_keys(asked.study)
        now = travelling_keys(study)
        changed = [key for key in then | now if then.get(key) != now.get(key)]
        raise InputError(
            f"{file}: it differs from the study of {request_file} in {quoted(changed)}, which the "
            "sources have answered. Undo that, or make a new request."
        )
    return study


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A request or a reply.")],
    page: PageFile = None,
    site: Annotated[
        Path | None,
        typer.Option("--site", metavar="SITE", help="Your site file, to open a sealed message."),
    ] = None,
) -> None:
    """Say in plain words what a request or a reply holds."""
    from flower_tfl.cli.reviewing import save_page
    from flower_tfl.protocol.files import Sealed, read_message
    from flower_tfl.results.report.message_text import describe

    check_page(page)
    if isinstance(message := read_message(file), Sealed):
        show(label_text(message))
        message = in_the_clear(message, file, site)
    show(describe(message))
    save_page(page, message, None, None)


# Opening a sealed file, for `inspect` and `check`.


def label_text(sealed: "Sealed") -> str:
    status = f", and its status is {sealed.status.replace('_', ' ')}" if sealed.status else ""
    return (
        f"A sealed {sealed.kind}. Its label, which anyone can read, says that it is from "
        f"{quoted([sealed.sender])}, for {quoted(sealed.recipients, 40)}, in the round "
        f"{sealed.request_id[:12]}{status}."
    )


def peers_in(site_file: Path) -> "Peers":
    from flower_tfl.privacy.peers import Peers
    from flower_tfl.study.site_file import SiteFile

    settings = SiteFile.load(site_file)
    return Peers(settings.name, site_file, settings.peers)


def in_the_clear(sealed: "Sealed", file: Path, site_file: Path | None) -> "Request | Reply":
    """Without a site file, only if a site here or beside the file has it already."""
    from flower_tfl.privacy.peers import opened_before
    from flower_tfl.study.settings import at

    if site_file is not None:
        peers = peers_in(site_file)
        with at(file):
            return peers.open(sealed)
    for folder in (*Path().glob("*.sealed"), *file.parent.glob("*.sealed")):
        if message := opened_before(folder, sealed):
            return message
    raise InputError(f"{file}: only those sites can read it. Give one's site file with --site.")


def request_to_try(file: Path, site_file: Path | None) -> "Request":
    """As `respond` would take it."""
    from flower_tfl.protocol.files import Sealed, read_request
    from flower_tfl.study.settings import at

    arrived = read_request(file)
    if site_file is not None:
        peers = peers_in(site_file)
        with at(file):
            return peers.verified_request(arrived)
    if isinstance(arrived, Sealed):
        raise InputError(f"{file}: it is sealed. Give your site file as DATA, to open it.")
    return arrived
