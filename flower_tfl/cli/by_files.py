"""The route by files, for sites that may open no connection. It needs no Flower.

The commands come in the order of a round: `request`, `respond` and `combine`. Then `inspect`, and
the opening of sealed files.
"""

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
    """Seal a message and write it to `out`, around a block that must log it.

    The block runs once the message has found room on the disk, and before it appears as `out`.
    """
    from flower_tfl.protocol.files import to_text
    from flower_tfl.protocol.messages import Reply
    from flower_tfl.storage import staged_file

    peers = site._peers()
    try:
        if isinstance(sent, Reply):
            sealed: Reply | Request | Sealed = peers.seal_reply(sent, asked)
        else:
            sealed = peers.seal_request(sent)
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
    site = Site.load(target)
    plan = Study.load(study)
    peers = site._peers()
    peers.check()
    write = _write_private_request if plan.exchange == "private" else _write_request
    asked, warnings = write(site, plan, out)
    at_sender = AtTheSender(budget_of(site))
    present(asked, None, at_sender)
    save_page(page, asked, None, at_sender)
    warn(*warnings)
    sources = "the sources"
    if peers.listed:
        sources = f"the peers that it is sealed for ({quoted(peers.listed)})"
    say(f"Wrote {out}. Send it to {sources}, and keep a copy for `flower-tfl combine`.")
    if own_keys := target_keys(plan):
        say(f"No source sees {quoted(own_keys)}. This site keeps that in its log, for `combine`.")


def _write_request(site: "Site", study: "Study", out: Path) -> tuple["Request", list[str]]:
    """Fit the target, and write its request. Also returns the warnings about the target."""
    from flower_tfl.clients.holding import asking
    from flower_tfl.clients.site import as_target, notes_of

    prepared = as_target(site, study)
    with asking(site, prepared), _sending(site, prepared.request, prepared.request, out):
        site._record_request(prepared.request, study, notes_of(prepared.table))
    return prepared.request, _warnings_about(prepared)


def _write_private_request(site: "Site", study: "Study", out: Path) -> tuple["Request", list[str]]:
    """Draw a private request and write it. Also returns the warnings about the target.

    The target's own fit comes afterwards and can only warn, lest it decide whether a request
    leaves.
    """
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
    """The warnings about the target's own data and fit, for each of its outcomes."""
    from flower_tfl.estimation.findings.target_warnings import about_target
    from flower_tfl.results.report import notice_texts

    texts = target.table.in_full(
        map(notice_texts.say, about_target(target)), target.policy.min_cell
    )
    further = (
        (name, text)
        for name, further_target in target.further.items()
        for text in _warnings_about(further_target)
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
    source = Site.load(site)
    try:
        arrived = read_request(request)
        with at(request):
            asked = source._peers().verified_request(arrived)
    except InputError as error:
        source._record("rejected a request", detail=str(error))
        raise
    check_replaceable(out, b'"site"', b'"sealed": "reply"')
    if asked.target == source.name:
        raise InputError(
            f"{site}: this site is named {source.name!r}, as the target is. Give a source's file."
        )
    if not yes and would_spend(source, asked):
        _ask_before_drawing(source, asked, page)
    draft = draft_reply(source, lambda: asked)
    concern = "" if yes else concern_about(source, draft)
    warnings = (concern, *draft.warnings) if concern else draft.warnings
    at_sender = AtTheSender(budget_of(source), draft.fewest, warnings)
    present(draft.reply, asked, at_sender)
    save_page(page, draft.reply, asked, at_sender)
    if draft.detail:
        say(f"For this site only, and not in the reply: {draft.detail}")
    if concern:
        say(f"This reply needs your decision. {concern}")
    if not yes and not confirmed(f"Write this reply to {out}?"):
        source._record("not released", asked)
        or_with_yes = "" if concern else ", or give --yes"
        raise AnalysisError(f"nothing was written. Answer y to release the reply{or_with_yes}.")
    if concern:
        draft = replace(draft, detail=f"A person released it, though: {concern} {draft.detail}")
    with (
        leaving(source, draft, accepted=concern) as outgoing,
        _sending(source, asked, outgoing.reply, out),
    ):
        release(source, outgoing)
    if outgoing.reply is not draft.reply:
        say(f"That reply is held, so {out} says only that it needs review. {outgoing.detail}")
    say(f"Wrote {out}. Send it to {asked.target}.")


def _ask_before_drawing(site: "Site", asked: "Request", page: Path | None) -> None:
    """Show what a private reply would hold and cost. Raises AnalysisError if not agreed."""
    from flower_tfl.cli.reviewing import before_the_draw, confirmed, present, save_page
    from flower_tfl.clients.holding import undrawn_reply

    at_sender = before_the_draw(site, asked)
    stand_in = undrawn_reply(site, asked)
    present(stand_in, asked, at_sender)
    save_page(page, stand_in, asked, at_sender)
    for text in at_sender.warnings:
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

    arrived = read_request(request)
    site = Site.load(target)
    with at(request):
        peers = site._peers()
        asked = peers.open_request(arrived)
    if peers.listed and not peers.requires_signatures(asked):
        warn(f"{request} was not sealed, so nothing shows who made its replies.")
    plan = _kept_study(site, asked) if study is None else _given_study(study, asked, request)
    check_folder(out)
    received: list[Reply] = []
    senders = {asked.target: target}
    for path in replies:
        arrived_reply = read_reply(path)
        with at(path):
            reply = peers.verified_reply(arrived_reply, asked)
            if reply.site in senders:
                raise InputError(
                    f"duplicate site {reply.site!r}, which {senders[reply.site]} is from too. "
                    "Give one reply for each source."
                )
        received.append(reply)
        senders[reply.site] = path
    prepared = resume(site, asked, request, plan)
    result = analyse(prepared, received, peers.requires_signatures(asked))
    result.save(out, report=not no_report)
    site._record("combined", asked, detail=f"Wrote {out}")
    in_full = prepared.table.in_full(result.warnings, prepared.policy.min_cell)
    warn(*warnings_once(result._findings, in_full))
    conclude(result, out, full)


def _kept_study(site: "Site", asked: "Request") -> "Study":
    """The request's study, with the target's own keys as the site's log has them."""
    from flower_tfl.study.plan import TARGET_KEYS, target_keys

    study = site._study_as_requested(asked)
    if study is None:
        if asked.target == site.name:  # otherwise an error follows
            warn(
                f"This site's log does not say how the study set {quoted(sorted(TARGET_KEYS))}, "
                "which no request holds, so the defaults apply. If it set any, give --study."
            )
        return asked.study
    if own_keys := target_keys(study):
        say(
            f"Using {quoted(own_keys)} as when this request was last made. --study can change that."
        )
    return study


def _given_study(file: Path, asked: "Request", request_file: Path) -> "Study":
    """The study of --study, which may differ from the request's only in the target's own keys."""
    from flower_tfl.study.plan import Study, travelling_keys

    study = Study.load(file)
    if study.fingerprint != asked.study.fingerprint:
        answered_keys = travelling_keys(asked.study)
        given_keys = travelling_keys(study)
        changed = [
            key
            for key in answered_keys | given_keys
            if answered_keys.get(key) != given_keys.get(key)
        ]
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
    message = read_message(file)
    if isinstance(message, Sealed):
        show(label_text(message))
        message = in_the_clear(message, file, site)
    show(describe(message))
    save_page(page, message, None, None)


# Opening a sealed file, for `inspect` and `check`


def label_text(sealed: "Sealed") -> str:
    """Say what anyone can read on the outside of a sealed message."""
    status = f", and its status is {sealed.status.replace('_', ' ')}" if sealed.status else ""
    return (
        f"A sealed {sealed.kind}. Its label, which anyone can read, says that it is from "
        f"{quoted([sealed.sender])}, for {quoted(sealed.recipients, 40)}, in the round "
        f"{sealed.request_id[:12]}{status}."
    )


def peers_in(site_file: Path) -> "Peers":
    """The peers that a site file lists. The file need name no data."""
    from flower_tfl.privacy.peers import Peers
    from flower_tfl.study.site_file import SiteFile

    settings = SiteFile.load(site_file)
    return Peers(settings.name, site_file, settings.peers)


def in_the_clear(sealed: "Sealed", file: Path, site_file: Path | None) -> "Request | Reply":
    """Open a sealed message with the site file's key.

    Without a site file, it opens only if a site in this folder or beside the file has it already.
    """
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
    """Read a request for `check`, verified and opened as `respond` would."""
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
