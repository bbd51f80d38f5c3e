"""The approval page: a message in five short answers, and then every number that it holds."""

import hashlib
from pathlib import Path

from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.results.report.approval import AtTheSender, overview
from flower_tfl.results.report.message_text import blocks, in_parts
from flower_tfl.results.report.templating import render
from flower_tfl.storage import write_file


def write_page(
    path: Path,
    message: Request | Reply,
    asked: Request | None = None,
    local: AtTheSender | None = None,
) -> None:
    """With what is `local`, the page is for the sending site's own files."""
    fewest, is_undrawn = (local.fewest, local.is_undrawn) if local else (None, False)
    if is_undrawn and isinstance(message, Request):
        asked = message
    page = render(
        "message.html",
        kind=type(message).__name__.lower(),
        overview=overview(message, asked, local),
        blocks=[] if is_undrawn else blocks(message, fewest),
        asked=blocks(asked) if asked else [],
        digest=hashlib.sha256(to_text(message).encode()).hexdigest(),
        in_parts=in_parts,
        has_exact_counts=bool(fewest),
        warnings=local.warnings if local else (),
    )
    write_file(path, page, private=local is not None)
