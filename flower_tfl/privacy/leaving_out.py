"""Which columns a message omits under penalised adjustment, so that the rest pass the rules."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from flower_tfl.estimation.samples.cells import crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.basis import Basis
from flower_tfl.privacy import rules
from flower_tfl.privacy.outliers import dominated
from flower_tfl.privacy.patients import Patients
from flower_tfl.study.design import Model, Part
from flower_tfl.study.formula import Factor, Term


def constant_columns(
    sample: Sample, models: Sequence[Model], covariates: Sequence[str]
) -> list[str]:
    """Those of a covariate with one value here, or of a level that no patient here has."""
    constant, absent, names = set[str](), set[Part](), list[str]()
    for name in (one for one in covariates if one not in sample.lacking):
        values = sample.columns[name]
        if np.fmin.reduce(values) == np.fmax.reduce(values):
            constant.add(name)
        elif name in sample.study.levels:
            table = crosstab(sample, [name])
            absent |= {Part(Factor(name), int(i), True) for i in np.flatnonzero(table.counts == 0)}
            names += table.names(table.counts == 0)
    return list(
        dict.fromkeys(names)
        | {
            name: None
            for model in models
            for name, parts in zip(model.names, model.parts, strict=True)
            if any(part in absent or part.factor.column in constant for part in parts)
        }
    )


def columns_to_leave_out(
    patients: Patients, sent: Mapping[str, rules.Released], models: Sequence[Model]
) -> list[str]:
    """The next to go from all the `models`, of which `sent` are what is left, by role."""
    sample, structural = patients.sample, set[frozenset[Factor]]()
    if "structural" in sent:
        structural = set(map(frozenset, sample.analysis.structural.terms))

    def may_go(term: Term) -> bool:
        return term != (Factor(sample.study.treatment),)

    terms = [
        term
        for role, (model, _) in sent.items()
        for term in _thin_or_dominated(patients, model, role in ("structural", "outcome"))
    ]
    if "structural" in sent:
        slopes = _without_variation(*sent["structural"])
        terms += [term for term in slopes if not is_categorical(sample, term[0])]
    terms = list(filter(may_go, terms))
    for model, basis in sent.values():
        if terms or basis is None:
            continue
        # Covariates go before any term of the structural model does, and the last listed first.
        spare = sorted(
            filter(may_go, model.terms), key=lambda one: frozenset(one) not in structural
        )
        terms = _past_the_share(patients, model, basis.rank, spare)
        if not terms and (names := rules.isolating_terms(patients, model, basis)):
            term = model.term_of[names[0]]
            terms = [term] if term and frozenset(term) not in structural else spare[-1:]
    return _with_relatives(terms, models, structural)


def _thin_or_dominated(patients: Patients, model: Model, with_outcomes: bool) -> list[Term]:
    def fails(some: Model) -> bool:
        if rules.thin_terms(patients, some) or dominated(patients, some):
            return True
        return with_outcomes and bool(
            rules.thin_events(patients, some) or rules.thin_outcomes(patients, some)
        )

    def alone(term: Term) -> Model:
        return model.without({name for name, own in model.term_of.items() if own != term})

    return [term for term in model.terms if fails(alone(term))] if fails(model) else []


def _without_variation(model: Model, basis: Basis | None) -> list[Term]:
    """The modifiers with too few values here for their slopes."""
    terms = (model.term_of[model.names[index]] for index in (basis.redundant if basis else ()))
    return [term for term in terms if len(term) == 1]


def _past_the_share(patients: Patients, model: Model, rank: int, spare: list[Term]) -> list[Term]:
    """The last of the spare terms, until the parameters are few enough."""
    most = math.floor(patients.policy.max_parameter_share * patients.sample.rows + 1e-9)
    found, terms = [], list(model.term_of.values())
    for term in reversed(spare):
        if rank <= most:
            break
        found.append(term)
        rank -= terms.count(term)
    return found


def _with_relatives(
    terms: list[Term], models: Sequence[Model], structural: Collection[frozenset[Factor]]
) -> list[str]:
    """The columns of some terms, and of every term that has all of one's variables.

    A square without its linear term would depend on where the variable's zero lies. A structural
    term goes only with another structural one.
    """
    leaving = [({f.column for f in term}, frozenset(term) in structural) for term in terms]
    return list(
        {
            name: None
            for model in models
            for name, term in model.term_of.items()
            for variables, is_structural in leaving
            if variables <= {factor.column for factor in term}
            and (is_structural or frozenset(term) not in structural)
        }
    )
