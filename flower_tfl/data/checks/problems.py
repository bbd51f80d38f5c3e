"""What keeps a site's data from fitting the study, and how that is told.

In order: the lines of a site file that would mend a site's codes; a `Problem`, and the `Inspection`
that gathers them; and many sites' messages, with each kind told once.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from flower_tfl.data.table import Loss, Table
from flower_tfl.errors import counted, quoted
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
    """Lines for these codes, with `...` for each meaning. Empty if there are too many.

    Only the site knows what its codes mean, so these lines do not parse until it has said.
    """
    listed = list(dict.fromkeys(codes))
    if len(listed) > MOST_CODES:
        return {}
    choices = ", ".join(meanings) if len(meanings) <= MOST_CODES else "a level"
    return dict.fromkeys(listed, f'...  # {choices}, or "NA" for unknown')


def in_one_line(column: str, codes: Codes) -> str:
    """A column's lines, as part of a sentence."""
    lines = "; ".join(f"{toml_text(code)} = {meaning}" for code, meaning in codes.items())
    return f"under [codes.{toml_key(column)}]: {lines}"


@dataclass(frozen=True)
class SiteFileHint:
    """What is known of a site's file, for telling it where to put lines of codes.

    data      the data file's name; none for a data frame
    new_file  the site's name, if it has no site file yet
    """

    data: str = ""
    new_file: str = ""
    many_sites: bool = False

    def text(self, codes: Mapping[str, Codes]) -> str:
        """The advice to add these lines, for each column, to a site file."""
        if not self.data:
            tables = " And ".join(in_one_line(column, mapping) for column, mapping in codes.items())
            return f" In a site file, which Site.load(file, data=frame) takes, put {tables}"
        lead = "Add to the site file"
        lines = []
        if self.new_file:
            file = f"{self.new_file}-site.toml"
            lead = f"Save this site file as {file} beside {self.data}, and give it in its place"
            lines = [f"name = {toml_text(self.new_file)}", f"data = {toml_text(self.data)}"]
        for column, mapping in codes.items():
            lines.append(f"[codes.{toml_key(column)}]")
            lines += [f"{toml_text(code)} = {meaning}" for code, meaning in mapping.items()]
        if any(
            meaning.startswith("...") for mapping in codes.values() for meaning in mapping.values()
        ):
            lead += ", with each ... filled in"
        if self.many_sites:
            lead += ". It holds for every site in the file, so if they differ, correct the cells"
        return "\n      ".join([f"\n  {lead}:", *lines])


# Problems.


@dataclass(frozen=True)
class Problem:
    """One thing that keeps a column from fitting the study.

    `code` and `column`, which is the study's name for it, may leave the site. `detail` and `codes`
    may not.
    """

    code: str
    column: str
    detail: str
    codes: Codes = field(default_factory=dict)


@dataclass
class Inspection:
    """What was found in a site's data.

    `table` holds the rows that are usable in spite of the problems, if any can be told. `eligible`
    counts the rows that are left by the study's criteria, if it has any.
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
        for problem in self.problems:
            if problem.codes:
                codes[problem.column] = {**codes.get(problem.column, {}), **problem.codes}
        if codes:
            details[-1] += self.hint.text(codes)
        return details

    @property
    def incomplete(self) -> list[str]:
        """The columns whose only fault is a missing value that the study does not allow."""
        return [problem.column for problem in self.problems if problem.code == "missing_values"]

    def require(self) -> Table:
        """The table. If there are problems, it raises a Refusal whose detail tells them all."""
        if not self.problems:
            assert self.table is not None
            return self.table
        # Plain missing values come last: the target may answer them by dropping rows.
        code = min(self.problems, key=lambda problem: problem.code == "missing_values").code
        names = [problem.column for problem in self.problems if problem.code == code]
        joint = " " if len(self.details) == 1 else "\n  "
        raise Refusal(reason(code, *names), f"{self.place}:{joint}{joint.join(self.details)}")


# Many sites' messages, with each kind told once.

_NAMES = r"(?<!\w)'[^'\n]*'(?:, '[^'\n]*')*(?: and \d+ more)?"
_NUMBER = r"(?<![\w.])\d+(?:[,.]\d+)*%?(?: (?:row|value|cluster)s?\b)?"
_DETAIL = re.compile(rf"({_NAMES}|{_NUMBER}|(?<=values \()[^()\n]*(?=\))|\(tilting = [^\n]*?\"\))")
_SENTENCE_BREAK = re.compile(r"(?<=\.) (?=[A-Z])")
_OPENING_VERB = re.compile(r"^[A-Z][a-z]+ed (?=\d)")


def words_and_details(text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A message's fixed words, and the names and numbers between them."""
    parts = _DETAIL.split(text)
    return tuple(parts[::2]), tuple(parts[1::2])


def what_differs(text: str, model: str) -> str:
    """The sentences of a message that an earlier one of its kind, the `model`, did not say."""
    earlier = _SENTENCE_BREAK.split(model)
    fresh = [sentence for sentence in _SENTENCE_BREAK.split(text) if sentence not in earlier]
    return " ".join(fresh)


def told_once(messages: Mapping[str, Iterable[str]], most: int | None = None) -> list[str]:
    """Merge the sites' messages that differ only in names and numbers, a line to each variant.

    The first variant is told in full. Past the `most` variants, the other sites are only counted.
    """
    kinds: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for site, texts in messages.items():
        for text in dict.fromkeys(texts):
            words, _ = words_and_details(text)
            kinds.setdefault(words, {}).setdefault(text, []).append(site)
    return [_merged(variants, most) for variants in kinds.values()]


def _merged(variants: Mapping[str, list[str]], most: int | None) -> str:
    """One message from `variants`: each text of one kind, and the sites that gave it."""
    first, *others = list(variants)[:most]
    lines = [f"At {quoted(variants[first], 40)}: {first}"]
    for text in others:
        sites = quoted(variants[text], 40)
        news = what_differs(text, first)
        if _OPENING_VERB.match(news):  # as in "Dropped 3 rows", whose subject is the site
            lines.append(f"Likewise, {sites} {news[0].lower()}{news[1:]}")
        else:
            lines.append(f"Likewise at {sites}: {news}")
    unlisted = sum(len(sites) for sites in list(variants.values())[len(lines) :])
    if unlisted:
        lines.append(f"`flower-tfl check` lists the same for {counted(unlisted, 'more site')}.")
    return "\n      ".join(lines)
