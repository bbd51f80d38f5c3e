"""The lines of a site file that map a site's own codes, ready to be copied."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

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
        lead, lines = "Add to the site file", []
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
