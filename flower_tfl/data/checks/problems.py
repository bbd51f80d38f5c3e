"""What keeps a site's data from fitting the study, and the lines of a site file that mend it."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from flower_tfl.data.table import Loss, Table
from flower_tfl.protocol.reasons import Refusal, reason

# The lines of a site file that map a site's own codes, ready to be copied.


MOST_CODES = 12

Codes = Mapping[str, str]
"""A site's code -> the right-hand side of its line, in TOML."""


def toml_text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_text(name)


def to_fill_in(codes: Iterable[str], meanings: Sequence[str]) -> Codes:
    """Only the site knows what its codes mean, so these lines do not parse until it has said."""
    listed = list(dict.fromkeys(codes))
    if len(listed) > MOST_CODES:
        return {}
    choices = ", ".join(meanings) if len(meanings) <= MOST_CODES else "a level"
    return dict.fromkeys(listed, f'...  # {choices}, or "NA" for unknown')


def in_one_line(column: str, codes: Codes) -> str:
    lines = "; ".join(f"{toml_text(code)} = {meaning}" for code, meaning in codes.items())
    return f"under [codes.{toml_key(column)}]: {lines}"


@dataclass(frozen=True)
class SiteFileHint:
    """
    data      the data file's name; none for a data frame
    new_file  the site's name, if it has no site file yet
    """

    data: str = ""
    new_file: str = ""
    many_sites: bool = False

    def text(self, codes: Mapping[str, Codes]) -> str:
        if not self.data:
            tables = " And ".join(in_one_line(column, own) for column, own in codes.items())
            return f" In a site file, which Site.load(file, data=frame) takes, put {tables}"
        lead = "Add to the site file"
        lines = []
        if self.new_file:
            file = f"{self.new_file}-site.toml"
            lead = f"Save this site file as {file} beside {self.data}, and give it in its place"
            lines = [f"name = {toml_text(self.new_file)}", f"data = {toml_text(self.data)}"]
        for column, own in codes.items():
            lines.append(f"[codes.{toml_key(column)}]")
            lines += [f"{toml_text(code)} = {meaning}" for code, meaning in own.items()]
        if any(meaning.startswith("...") for own in codes.values() for meaning in own.values()):
            lead += ", with each ... filled in"
        if self.many_sites:
            lead += ". It holds for every site in the file, so if they differ, correct the cells"
        return "\n      ".join([f"\n  {lead}:", *lines])


# What keeps a site's data from fitting the study, and how that is told.


@dataclass(frozen=True)
class Problem:
    """`code` and `column` (the study's name) may leave the site; `detail` and `codes` may not."""

    code: str
    column: str
    detail: str
    codes: Codes = field(default_factory=dict)


@dataclass
class Inspection:
    """`table` holds the rows that are usable in spite of the problems, if any can be told.

    `eligible` counts the rows that are left by the study's criteria, if it has any.
    """

    place: str
    table: Table | None = None
    problems: list[Problem] = field(default_factory=list)
    hint: SiteFileHint = field(default_factory=SiteFileHint)
    eligible: Loss | None = None

    @property
    def details(self) -> list[str]:
        """Every problem once, the last with the lines of a site file that mend the codes."""
        details = list(dict.fromkeys(problem.detail for problem in self.problems))
        codes: dict[str, Mapping[str, str]] = {}
        for one in self.problems:
            if one.codes:
                codes[one.column] = {**codes.get(one.column, {}), **one.codes}
        if codes:
            details[-1] += self.hint.text(codes)
        return details

    @property
    def incomplete(self) -> list[str]:
        """The columns whose only fault is a missing value that the study does not allow."""
        return [one.column for one in self.problems if one.code == "missing_values"]

    def require(self) -> Table:
        if not self.problems:
            assert self.table is not None
            return self.table
        # Plain missing values come last: the target may answer them by dropping rows.
        code = min(self.problems, key=lambda one: one.code == "missing_values").code
        names = [problem.column for problem in self.problems if problem.code == code]
        joint = " " if len(self.details) == 1 else "\n  "
        raise Refusal(reason(code, *names), f"{self.place}:{joint}{joint.join(self.details)}")
