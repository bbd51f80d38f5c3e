"""A message as one page, which a site files with its approval."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.results.report.message_text import blocks, in_parts
from flower_tfl.results.report.templating import render
from flower_tfl.storage import write_file


def write_page(
    path: Path,
    message: Request | Reply,
    asked: Request | None = None,
    fewest: Mapping[str, int] | None = None,
    warnings: tuple[str, ...] = (),
) -> None:
    """With `fewest`, the sender's exact counts, the page is for that site's own files."""
    page = render(
        "message.html",
        kind=type(message).__name__.lower(),
        blocks=blocks(message, fewest),
        asked=blocks(asked) if asked else [],
        digest=hashlib.sha256(to_text(message).encode()).hexdigest(),
        in_parts=in_parts,
        is_local=bool(fewest),
        warnings=warnings,
    )
    write_file(path, page, private=bool(fewest))
