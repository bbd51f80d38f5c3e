"""`site review`: a person sees what a site holds, and decides."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl.cli.terminal import PageFile, check_page, say, show
from flower_tfl.errors import InputError, quoted

if TYPE_CHECKING:
    from flower_tfl.privacy.held import Held


def site_review(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="This site's own site file.")],
    id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="The message to show or decide on.")
    ] = None,
    approve: Annotated[bool, typer.Option("--approve", help="Release the message.")] = False,
    reject: Annotated[bool, typer.Option("--reject", help="Keep it here.")] = False,
    page: PageFile = None,
) -> None:
    """List the messages held for review; show, approve or reject one."""
    from flower_tfl.clients.site import Site, file_of, settings_of
    from flower_tfl.privacy import held as store

    check_page(page)
    if approve and reject:
        raise InputError("give either --approve or --reject.")
    own = Site.load(site, data=lambda: None)  # a host's app may supply the data
    if id is None:
        if approve or reject or page:
            raise InputError(f"name the message by its id. `flower-tfl site review {site}` has it.")
        show("\n".join(map(_line, store.all_held(file_of(own)))) or "Nothing is held for review.")
        if not settings_of(own).policy.review:
            say(f"New replies are sent unreviewed: {site} lacks review = true under [policy].")
        return
    held = store.find(file_of(own), id)
    if page is not None:
        from flower_tfl.results.report.message_page import write_page

        asked = None if held.asked == held.text else held.request
        write_page(
            page,
            held.message,
            asked,
            held.fewest,
            tuple(filter(None, (held.concern, *held.warnings))),
        )
        say(f"Wrote {page}.")
    if approve:
        store.decide(file_of(own), id, "approved")
        show(f"Approved {id}. It leaves when the site is next asked, so tell the hub's operator.")
    elif reject:
        store.decide(file_of(own), id, "rejected")
        gone = " It was released before, and that cannot be undone." if held.released else ""
        show(f"Rejected {id}. The site declines when it is next asked.{gone}")
    else:
        _show(held)
        say(f"To decide: flower-tfl site review {site} {id} --approve, or --reject.")


def _line(held: "Held") -> str:
    from flower_tfl.protocol.messages import Answer, Reply

    request, message = held.request, held.message
    what = "this site's request"
    if isinstance(message, Reply):
        kind = "an answer" if isinstance(message.content, Answer) else "a refusal"
        what = f"{kind} to {quoted([request.target])}"
    state = "released" if held.released and held.state == "approved" else held.state
    study = quoted([request.study.name or request.study.outcome])
    return f"{held.id}  {state:8}  {held.since}  {what}, on {study}"


def _show(held: "Held") -> None:
    from flower_tfl.results.report.message_text import describe

    if held.asked != held.text:
        show(f"{describe(held.request)}\n")
    show(f"{describe(held.message, held.fewest)}\n\n{_line(held)}")
    if held.concern:
        say(f"Why it is held: {held.concern}")
    if held.detail:
        say(f"For this site only, and not in the reply: {held.detail}")
