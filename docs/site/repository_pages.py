"""A MkDocs hook that lays the site out as the repository is, so that one link works in both."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PAGES = ("*.md", "docs/*.md", "clients/README.md", "examples/README.md", "strategies/README.md")
LINK = re.compile(r"\]\((?!https?:)([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the pages, and whatever other files those link to."""
    pages = {page for pattern in PAGES for page in ROOT.glob(pattern)}
    linked = {
        Path(os.path.normpath(page.parent / target))
        for page in pages
        for target in LINK.findall(page.read_text(encoding="utf-8"))
    }
    styles = {ROOT / name for name in config.extra_css}
    own = [
        File(
            path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, use_directory_urls=False
        )
        for path in sorted(pages | linked | styles)
        if path.is_file() and path.is_relative_to(ROOT)
    ]
    return Files([*(file for file in files if file.src_dir != config.docs_dir), *own])
