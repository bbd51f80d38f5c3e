"""Many sites' messages, with each kind told once."""

import re
from collections.abc import Iterable, Mapping

from flower_tfl.errors import counted, quoted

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
    said = _SENTENCE_BREAK.split(model)
    fresh = [sentence for sentence in _SENTENCE_BREAK.split(text) if sentence not in said]
    return " ".join(fresh)


def told_once(messages: Mapping[str, Iterable[str]], most: int | None = None) -> list[str]:
    """Messages that differ only in names and numbers become one, with a line for each variant.

    The first variant is told in full. Past the `most` variants, the other sites are only counted.
    """
    kinds: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for site, texts in messages.items():
        for text in dict.fromkeys(texts):
            words, _ = words_and_details(text)
            kinds.setdefault(words, {}).setdefault(text, []).append(site)
    return [_merged(variants, most) for variants in kinds.values()]


def _merged(variants: Mapping[str, list[str]], most: int | None) -> str:
    """`variants` has each text of one kind, and the sites that gave it."""
    first, *others = list(variants)[:most]
    lines = [f"At {quoted(variants[first], 40)}: {first}"]
    for text in others:
        sites = quoted(variants[text], 40)
        news = what_differs(text, first)
        if _OPENING_VERB.match(news):  # as in "Dropped 3 rows", whose subject is the site
            lines.append(f"Likewise, {sites} {news[0].lower()}{news[1:]}")
        else:
            lines.append(f"Likewise at {sites}: {news}")
    if untold := sum(len(sites) for sites in list(variants.values())[len(lines) :]):
        lines.append(f"`flower-tfl check` lists the same for {counted(untold, 'more site')}.")
    return "\n      ".join(lines)
