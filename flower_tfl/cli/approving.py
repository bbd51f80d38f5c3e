"""What a person is shown, and asked, before a message leaves."""

from pathlib import Path

from flower_tfl.cli.terminal import say, show
from flower_tfl.clients.private import Asked, budget_of, study_of, table_for
from flower_tfl.clients.site import Site
from flower_tfl.errors import InputError
from flower_tfl.estimation.findings.target_warnings import loose_caps
from flower_tfl.protocol.messages import Reply, Request, is_noisy
from flower_tfl.results.report import approval, notice_texts
from flower_tfl.results.report.approval import AtTheSender, write_page
from flower_tfl.results.report.message_text import Block, as_text, blocks


def confirmed(question: str) -> bool:
    say(f"{question} [y/N]")
    try:
        return input().strip().lower() in ("y", "yes")
    except EOFError:
        return False


def present(message: Request | Reply, asked: Request | None, local: AtTheSender) -> None:
    """The request, and then all that would leave."""
    if local.is_undrawn:
        request = message if isinstance(message, Request) else asked
        assert request is not None
        *_, leaving, checks, spent = approval.overview(message, request, local)
        parts = [blocks(request), [leaving, checks, spent]]
    else:
        parts = [blocks(asked) if asked else [], blocks(message, local.fewest)]
        if is_noisy(message):
            parts.append([Block("What is spent", list(approval.spent(message, asked, local)))])
    show("\n\n".join(as_text(part) for part in parts if part))


def save_page(
    page: Path | None, message: Request | Reply, asked: Request | None, local: AtTheSender | None
) -> None:
    if page is not None:
        write_page(page, message, asked, local)
        say(f"Wrote {page}.")


def before_the_draw(site: Site, asked: Asked) -> AtTheSender:
    """With what the reader would drop, which only a person can act on."""
    try:
        table = table_for(site, asked)
        notes = [note.text for note in table.notes]
        notes += map(notice_texts.say, loose_caps(study_of(asked), table))
    except InputError as error:
        notes = [f"The data could not be read here. {error}"]
    return AtTheSender(budget_of(site), warnings=tuple(notes), is_undrawn=True)
