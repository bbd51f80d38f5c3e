"""A person's part at a site: seeing a message before it leaves, deciding on it, and the budget."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl.cli import PageFile, check_page, say, show
from flower_tfl.errors import InputError, counted, quoted

if TYPE_CHECKING:
    from flower_tfl.clients.site import Site
    from flower_tfl.clients.source import Asked
    from flower_tfl.privacy.held import Held
    from flower_tfl.protocol.messages import Reply, Request
    from flower_tfl.results.report.approval import AtTheSender

# Showing a message, and asking


def confirmed(question: str) -> bool:
    """Ask a question at the terminal. Anything but yes is no."""
    say(f"{question} [y/N]")
    try:
        return input().strip().lower() in ("y", "yes")
    except EOFError:
        return False


def present(message: "Request | Reply", asked: "Request | None", at_sender: "AtTheSender") -> None:
    """Print the request, and then all that would leave."""
    from flower_tfl.protocol.messages import Request, is_noisy
    from flower_tfl.results.report import approval
    from flower_tfl.results.report.message_text import Block, as_text, blocks

    if at_sender.is_undrawn:
        request = message if isinstance(message, Request) else asked
        assert request is not None
        *_, leaving, checks, spent = approval.overview(message, request, at_sender)
        parts = [blocks(request), [leaving, checks, spent]]
    else:
        parts = [blocks(asked) if asked else [], blocks(message, at_sender.fewest)]
        if is_noisy(message):
            parts.append([Block("What is spent", list(approval.spent(message, asked, at_sender)))])
    show("\n\n".join(as_text(part) for part in parts if part))


def save_page(
    page: Path | None,
    message: "Request | Reply",
    asked: "Request | None",
    at_sender: "AtTheSender | None",
) -> None:
    """Write the approval page, if --page was given."""
    from flower_tfl.results.report.approval import write_page

    if page is not None:
        write_page(page, message, asked, at_sender)
        say(f"Wrote {page}.")


def before_the_draw(site: "Site", asked: "Asked") -> "AtTheSender":
    """What a person should know before paying for a private message.

    That includes the rows that reading would drop, which only a person can act on.
    """
    from flower_tfl.clients.source import budget_of, study_of, table_for
    from flower_tfl.estimation.findings.target_warnings import loose_caps
    from flower_tfl.results.report import notice_texts
    from flower_tfl.results.report.approval import AtTheSender

    try:
        table = table_for(site, asked)
        notes = [note.text for note in table.notes]
        notes += map(notice_texts.say, loose_caps(study_of(asked), table))
    except InputError as error:
        notes = [f"The data could not be read here. {error}"]
    return AtTheSender(budget_of(site), warnings=tuple(notes), is_undrawn=True)


# The commands `site review`, `site budget` and `site recover`


OwnSiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="This site's own site file.")]


def site_review(
    site: OwnSiteFile,
    id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="The message to show or decide on.")
    ] = None,
    approve: Annotated[bool, typer.Option("--approve", help="Release the message.")] = False,
    reject: Annotated[bool, typer.Option("--reject", help="Keep it here.")] = False,
    draw: Annotated[
        bool, typer.Option("--draw", help="Pay for a private message, to see it before deciding.")
    ] = False,
    page: PageFile = None,
) -> None:
    """List the messages held for review; show, approve or reject one."""
    from flower_tfl.clients.site import Site
    from flower_tfl.privacy import held as store

    check_page(page)
    if approve + reject + draw > 1:
        raise InputError("give either --approve or --reject, or else --draw.")
    loaded = Site.load(site, data=lambda: None)  # a host's app may supply the data
    if id is None:
        if approve or reject or draw or page:
            raise InputError(f"name the message by its id. `flower-tfl site review {site}` has it.")
        show(
            "\n".join(map(_line, store.all_held(loaded._site_file())))
            or "Nothing is held for review."
        )
        if not loaded._settings.policy.review:
            say(f"New replies are sent unreviewed: {site} lacks review = true under [policy].")
        return
    held = store.find(loaded._site_file(), id)
    if draw:
        held = _drawn(site, held)
    asked = None if held.asked == held.text else held.request
    at_sender = _at_the_sender(loaded, held)
    save_page(page, held.message, asked, at_sender)
    if approve:
        store.decide(loaded._site_file(), id, "approved")
        goes = "is drawn, and leaves," if held.is_undrawn else "leaves"
        show(f"Approved {id}. It {goes} when the site is next asked, so tell the hub's operator.")
    elif reject:
        store.decide(loaded._site_file(), id, "rejected")
        if_released = " It was released before, and that cannot be undone." if held.released else ""
        show(f"Rejected {id}. The site declines when it is next asked.{if_released}")
    else:
        present(held.message, asked, at_sender)
        show(f"\n{_line(held)}")
        if held.concern:
            say(f"Why it is held: {held.concern}")
        detail = " ".join(at_sender.warnings) if held.is_undrawn else held.detail
        if detail:
            say(f"For this site only, and not in the reply: {detail}")
        say(f"To decide: flower-tfl site review {site} {held.id} --approve, or --reject.")
        if held.is_undrawn:
            say("To see its numbers first, give --draw, which spends the budget.")


def _drawn(site: Path, held: "Held") -> "Held":
    """Pay for a private message that is held undrawn, and return it as it is now held."""
    from flower_tfl.clients.holding import draw_for_review
    from flower_tfl.clients.site import Site
    from flower_tfl.privacy.held import check_owner

    if not held.is_undrawn or held.state != "waiting":
        raise InputError(
            f"--draw is for a private message that is undrawn and waiting. {held.id} is not."
        )
    check_owner(site)
    return draw_for_review(Site.load(site), held)


def _at_the_sender(site: "Site", held: "Held") -> "AtTheSender":
    """What the site alone may see beside a held message: its budget, counts and warnings."""
    from flower_tfl.clients.site import Site
    from flower_tfl.clients.source import budget_of
    from flower_tfl.results.report.approval import AtTheSender

    if held.is_undrawn and (site._settings.data or site._settings.database):
        asked = held.request.study if held.asked == held.text else held.request
        return before_the_draw(Site.load(site._site_file()), asked)
    warnings = tuple(filter(None, (held.concern, *held.warnings)))
    return AtTheSender(budget_of(site), held.fewest, warnings, held.is_undrawn)


def _line(held: "Held") -> str:
    """One line on a held message: its id, its state, and what it is."""
    from flower_tfl.protocol.messages import Reply

    request = held.request
    message = held.message
    what = "this site's request"
    if held.is_refusal_as_target:
        what = "a refusal to be the target"
    elif isinstance(message, Reply):
        kind = "an answer" if message.has_answer or held.is_undrawn else "a refusal"
        what = f"{kind} to {quoted([request.target])}"
    if held.is_undrawn:
        what += " (not yet drawn)"
    state = "released" if held.released and held.state == "approved" else held.state
    study = quoted([request.study.name or request.study.outcome])
    return f"{held.id}  {state:8}  {held.since}  {what}, on {study}"


def site_budget(site: OwnSiteFile) -> None:
    """Show what the site has spent on private messages, and what is left."""
    from flower_tfl.clients.site import Site
    from flower_tfl.clients.source import budget_of
    from flower_tfl.results.report.approval import spending
    from flower_tfl.results.report.message_text import as_text

    loaded = Site.load(site, data=lambda: None)
    budget = budget_of(loaded)
    if budget.fault:
        raise InputError(budget.fault)
    show(as_text([spending(budget)]).strip())
    if namesakes := [file.name for file in loaded._records().namesakes]:
        say(
            f"That counts the records of {quoted(namesakes)} too, which are under this site's "
            "name. A site with other patients needs a name or a folder of its own."
        )


def site_recover(
    sites: Annotated[
        list[Path],
        typer.Argument(metavar="SITE...", help="Your site file, and any that share its records."),
    ],
    adopt: Annotated[
        bool, typer.Option("--adopt", help="Take over the records whose site file is gone.")
    ] = False,
    no_others: Annotated[
        bool, typer.Option("--no-others", help="No other site file has shared these records.")
    ] = False,
    write_off: Annotated[
        bool, typer.Option("--write-off", help="Count the whole budget as spent, for good.")
    ] = False,
) -> None:
    """Gather a site's records after a move, or rebuild its ledger from the audit log."""
    from flower_tfl.clients.site import Site
    from flower_tfl.clients.source import recover_records

    loaded = [Site.load(site, data=lambda: None) for site in sites]
    recovered, remembered = recover_records(loaded, adopt, no_others, write_off)
    if recovered.moved:
        show(f"Copied {counted(recovered.moved, 'charge')} to {recovered.path}.")
    if recovered.rebuilt:
        show(f"Rebuilt {counted(recovered.rebuilt, 'charge')} from the logs.")
    if remembered:
        show(f"Copied the record of {counted(remembered, 'message')} that left without noise.")
    show("The rest of the budget is written off." if write_off else "The ledger is whole.")
    site_budget(sites[0])
