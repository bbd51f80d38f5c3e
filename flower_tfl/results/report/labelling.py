"""The study's [labels] in place of column names, for the report and its figures."""

import re
from typing import TypeVar

from flower_tfl.estimation.findings.records import Diagnostics, Estimate, Findings, SiteRecord

Described = TypeVar("Described", Diagnostics, SiteRecord)


def without_labels(findings: Findings) -> Findings:
    further = {name: without_labels(one) for name, one in findings.outcomes.items()}
    return findings.but(study=findings.study.model_copy(update={"labels": {}}), outcomes=further)


def with_labels(findings: Findings) -> Findings:
    """Names that come from the study itself are left to `wording.name`."""
    labels, about = findings.study.labels, findings.diagnostics
    if not labels:
        return findings
    names = "|".join(map(re.escape, sorted(findings.study.columns, key=len, reverse=True)))
    in_term = re.compile(rf"(?<![\w\[])(?:{names})(?![\w\]])")

    def name(column: str) -> str:
        return labels.get(column, column)

    def term(text: str) -> str:
        return in_term.sub(lambda found: name(found[0]), text)

    def estimate(one: Estimate) -> Estimate:
        tests = {name(modifier): test for modifier, test in one.modifier_tests.items()}
        return one.but(modifier_tests=tests, curves={name(m): c for m, c in one.curves.items()})

    def described(one: Described) -> Described:
        return one.but(
            baseline=[row.but(column=name(row.column)) for row in one.baseline],
            balance=[row.but(term=term(row.term)) for row in one.balance],
        )

    return findings.but(
        sites=list(map(described, findings.sites)),
        terms=[*findings.terms[:1], *map(term, findings.terms[1:])],
        shift_terms=list(map(term, findings.shift_terms)),
        subgroups=[
            one.but(modifier=None if one.modifier is None else name(one.modifier))
            for one in findings.subgroups
        ],
        grids={name(modifier): grid for modifier, grid in findings.grids.items()},
        estimates={key: estimate(one) for key, one in findings.estimates.items()},
        diagnostics=described(about).but(
            population_means={term(key): mean for key, mean in about.population_means.items()},
            model_checks=[one.but(modifier=name(one.modifier)) for one in about.model_checks],
        ),
    )
