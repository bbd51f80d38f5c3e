"""The `flower-tfl` command. This file has what the commands share: options, output and checks.

`main.py` lists the commands. Their modules import the rest of the package only when a command runs,
so that `--help` is quick.
"""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl.errors import AnalysisError, InputError, printable

if TYPE_CHECKING:
    from flower_tfl.results.result import Result

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
OutFolder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Where to write the results.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip report.html and its figures.")]
Full = Annotated[bool, typer.Option("--full", help="Print every table, and not just the answer.")]
PolicyFile = Annotated[
    Path | None, typer.Option("--policy", metavar="FILE", help="A policy in place of the defaults.")
]
PageFile = Annotated[
    Path | None,
    typer.Option("--page", metavar="FILE", help="Also save an approval page, in HTML."),
]


def show(text: str) -> None:
    """Print a result, on standard output."""
    print(printable(text), flush=True)


def say(text: str) -> None:
    """Print progress, a warning or an error, on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def check_folder(folder: Path) -> None:
    """Raise InputError if --out cannot be written, so that it shows before the work is done."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"--out {folder}: {nearest} is not a folder that can be written. Choose another."
        )


def check_page(page: Path | None) -> None:
    """Raise InputError unless --page names an HTML file."""
    if page is not None and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--page {page}: a page is HTML. Give a name that ends in .html.")


def check_replaceable(path: Path, *marks: bytes) -> None:
    """Raise InputError unless the file is absent, empty, or a message with one of the `marks`.

    A slip in --out must not destroy a data file, a site file or another kind of message.
    """
    from flower_tfl.storage import file_errors

    with file_errors(path, "write"):
        if not path.exists() or not path.stat().st_size:
            return
        with path.open("rb") as file:
            start = file.read(400)
    if b'"format_version"' not in start or not any(mark in start for mark in marks):
        raise InputError(f"--out {path}: that file holds something else. Choose another name.")


def conclude(result: "Result", folder: Path, full: bool) -> None:
    """Print a saved result. Raises AnalysisError if the primary estimator has no estimate."""
    show(result.summary(warnings=False) if full else result._brief(folder))
    say(f"The results are in {folder}.")
    if not result.complete:
        others = ", ".join(result.tidy().estimator.unique())
        raise AnalysisError(
            f"the primary estimator, {result.study.primary}, has no estimate, and the warnings "
            f"say why. The results hold the estimates of {others}."
        )
