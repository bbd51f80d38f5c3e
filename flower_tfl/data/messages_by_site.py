"""Many sites' messages, with each kind told once."""

import re
from collections.abc import Iterable, Mapping

from flower_tfl.errors import counted, quoted

_NAMES = r"(?<!\w)'[^'\n]*'(?:, '[^'\n]*')*(?: and \d+ more)?"
_NUMBER = r"(?<![\w.])\d+(?:[,.]\d+)*%?(?: (?:row|value|cluster)s?\b)?"
_DETAIL = re.compile(rf"({_NAMES}|{_NUMBER}|(?<=values \()[^()\n]*(?=\))|\(tilting = [^\n]*?\"\))")


def words_and_details(text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A message's fixed words, and the names and numbers between them."""
    parts = _DETAIL.split(text)
    return tuple(parts[::2]), tuple(parts[1::2])


def told_once(messages: Mapping[str, Iterable[str]], most: int | None = None) -> list[str]:
    """Messages that differ only in names and numbers become one, with a line for each variant.

    Past the `most` variants, the other sites are only counted.
    """
    kinds: dict[tuple[str, ...], dict[tuple[str, ...], list[str]]] = {}
    for site, texts in messages.items():
        for text in dict.fromkeys(texts):
            words, details = words_and_details(text)
            kinds.setdefault(words, {}).setdefault(details, []).append(site)
    return [_merged(words, variants, most) for words, variants in kinds.items()]


def _merged(
    words: tuple[str, ...], variants: Mapping[tuple[str, ...], list[str]], most: int | None
) -> str:
    slots = [set(values) for values in zip(*variants, strict=True)]
    fillings = [min(slot) if len(slot) == 1 else "…" for slot in slots]
    text = "".join(word + filling for word, filling in zip(words, [*fillings, ""], strict=True))
    if len(variants) == 1:
        return f"At {quoted(next(iter(variants.values())), 40)}: {text}"
    for details, sites in list(variants.items())[:most]:
        own = [detail for detail, slot in zip(details, slots, strict=True) if len(slot) > 1]
        text += f"\n      at {quoted(sites, 40)}: {' | '.join(own)}"
    if most and (rest := sum(map(len, list(variants.values())[most:]))):
        text += f"\n      and at {counted(rest, 'more site')}, which `flower-tfl check` lists"
    return text
