"""Whom a study is about, in words: its eligibility criteria, population and merged levels."""

from collections.abc import Iterator, Sequence
from datetime import date

from flower_tfl.results.report import wording
from flower_tfl.study.eligibility import Explicit, Listed, as_explicit, value_text
from flower_tfl.study.plan import Study

POPULATIONS = {
    "treated": "The estimand was the effect among the target's treated patients (ATT).",
    "overlap": "The estimand was the effect in the target's overlap population (ATO; Li, Morgan "
    "and Zaslavsky, 2018), in which a patient with the propensity score e has the weight e(1 − e).",
}


MOST_NAMED = 12
"""In a label. The methods, and the page that a site approves, name every value."""


def criterion(study: Study, column: str, most: int | None = MOST_NAMED) -> str:
    """`age of 65 or more`; `stroke_type = ischaemic or unknown`; `dx starting with I63`."""
    rule = as_explicit(study.eligibility[column])
    parts = []
    if rule.bounds:
        parts.append(_range(rule))
    if rule.kept:
        parts.append(f"= {_any_of(rule.kept, most)}")
    if rule.prefixes:
        parts.append(f"starting with {_any_of(rule.prefixes, most)}")
    if rule.barred:
        parts.append(f"other than {_any_of(rule.barred, most)}")
    name = wording.name(study, column)
    return f"{name} {', '.join(parts)}" if parts else f"any {name}"


def _range(rule: Explicit) -> str:
    first = value_text(rule.bounds[0])
    last = value_text(rule.bounds[-1])
    is_period = isinstance(rule.bounds[0], date)
    if rule.greatest is None:
        return f"on or after {first}" if is_period else f"of {first} or more"
    if rule.least is None:
        return f"on or before {last}" if is_period else f"of {last} or less"
    return f"= {first}" if first == last else f"from {first} to {last}"


def _any_of(values: Sequence[Listed], most: int | None) -> str:
    texts = [value_text(value) for value in values]
    if most is not None and len(texts) > most:
        texts[most // 2 :] = [f"{len(texts) - most // 2:,} more"]
    return " or ".join(texts)


def criteria(study: Study) -> str:
    return "; ".join(criterion(study, column, None) for column in study.eligibility)


def definition(study: Study, with_sources: bool = True) -> Iterator[str]:
    if study.eligibility:
        yield (
            f"At every site, eligible patients had {criteria(study)}. A patient without a value "
            "for a criterion was not eligible."
        )
    rules = map(as_explicit, study.eligibility.values())
    if any(isinstance(bound, date) for rule in rules for bound in rule.bounds):
        yield "A period included the whole of its first and last days."
    if study.population != "all":
        refitted = "updated by one Newton step" if study.is_penalised else "refitted"
        yield POPULATIONS[study.population]
        if with_sources:
            yield "The sources were tilted to that population."
        yield f"The target's propensity score was {refitted} in each bootstrap replicate."
    for column, codes in study.codes.items():
        parts = (
            f"{', '.join(code for code in codes if codes[code] == level)} as {level or 'missing'}"
            for level in dict.fromkeys(codes.values())
        )
        yield f"Every site recoded {wording.name(study, column)}: {'; '.join(parts)}."
