"""Whom a study is about, in words: its eligibility criteria, population and merged levels."""

from collections.abc import Iterator

from flower_tfl import limits
from flower_tfl.results.report import wording
from flower_tfl.study.eligibility import is_range
from flower_tfl.study.factors import number_text
from flower_tfl.study.plan import Study

POPULATIONS = {
    "treated": "The estimand was the effect among the target's treated patients (ATT).",
    "overlap": "The estimand was the effect in the target's overlap population (ATO; Li, Morgan "
    "and Zaslavsky, 2018), in which a patient with the propensity score e has the weight e(1 − e).",
}


def criterion(study: Study, column: str) -> str:
    """`age 65 or more`; `stroke_type ischaemic or unknown`."""
    name, rule = wording.name(study, column), study.eligibility[column]
    if not is_range(rule):
        return f"{name} = {' or '.join(map(str, rule))}"
    low, high = map(number_text, rule)
    match tuple(abs(end) < limits.MAGNITUDE for end in rule):
        case True, True:
            return f"{name} = {low}" if low == high else f"{name} from {low} to {high}"
        case True, False:
            return f"{name} of {low} or more"
        case False, True:
            return f"{name} of {high} or less"
    return f"any {name}"


def criteria(study: Study) -> str:
    return "; ".join(criterion(study, column) for column in study.eligibility)


def definition(study: Study) -> Iterator[str]:
    if study.eligibility:
        yield (
            f"At every site, eligible patients had {criteria(study)}. A patient without a value "
            "for a criterion was not eligible."
        )
    if study.population != "all":
        refitted = "updated by one Newton step" if study.is_penalised else "refitted"
        yield (
            f"{POPULATIONS[study.population]} The sources were tilted to that population. The "
            f"target's propensity score was {refitted} in each bootstrap replicate."
        )
    for column, codes in study.codes.items():
        parts = (
            f"{', '.join(code for code in codes if codes[code] == level)} as {level or 'missing'}"
            for level in dict.fromkeys(codes.values())
        )
        yield f"Every site recoded {wording.name(study, column)}: {'; '.join(parts)}."
