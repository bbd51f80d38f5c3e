"""The errors and warnings that flower-tfl raises, and help with wording them."""

import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager


class TFLError(Exception):
    """Root of every error that flower-tfl raises on purpose."""

    exit_status = 2


class InputError(TFLError):
    """A study, site file, table or message is wrong. The text says where, and what to do."""


class AnalysisError(TFLError):
    """The input is valid, but the analysis could not be completed."""

    exit_status = 3


class TFLWarning(UserWarning):
    """Root of every warning that flower-tfl gives."""


class Problems:
    """Gathers what is wrong with an input, so that one error tells all of it."""

    MOST_TOLD = 40

    def __init__(self) -> None:
        self.texts: list[str] = []

    def add(self, *texts: str) -> None:
        self.texts += texts

    @contextmanager
    def noted(self) -> Iterator[None]:
        """An InputError inside is noted, and the work goes on after the block."""
        try:
            yield
        except InputError as error:
            self.add(str(error))

    def refuse(self) -> None:
        """Raise one InputError that tells each problem once, if there are any."""
        texts = list(dict.fromkeys(self.texts))
        if not texts:
            return
        untold = len(texts) - self.MOST_TOLD
        if untold > 0:
            texts[self.MOST_TOLD :] = [f"And {untold:,} more."]
        raise InputError("\n  ".join(texts))


FALLBACK_OBSERVERS: list[Callable[[Exception], None]] = []
"""Empty but under test, where one fails the test, so that no fall-back can hide a bug."""


def falling_back(error: Exception) -> None:
    """Call this before turning an error of any kind into a warning or a site's fixed code."""
    for observer in FALLBACK_OBSERVERS:
        observer(error)


def warn(*texts: str) -> None:
    for text in texts:
        warnings.warn(printable(text), TFLWarning, stacklevel=3)


def quoted(values: Iterable[object], most: int = 8) -> str:
    """List values for a message: `'a', 'b' and 3 more`."""
    texts = [repr(shortened(str(value))) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def shortened(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def counted(number: int, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def close_matches(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choices nearest to a misspelt name, or else lists them."""
    options = list(dict.fromkeys(choices))
    folded = [option.casefold() for option in options]
    near = dict.fromkeys(difflib.get_close_matches(name.casefold()[:200], folded))
    matches = [option for key in near for option in options if option.casefold() == key]
    if matches:
        return f"Did you mean {' or '.join(quoted([match]) for match in matches)}?"
    return f"The choices are {quoted(options, 20)}." if options else ""


def printable(text: str) -> str:
    """Spell out control characters, so that a user's text cannot drive a terminal."""
    return "".join(
        char if char.isprintable() or char in "\n\xa0" else char.encode("unicode_escape").decode()
        for char in text
    )
