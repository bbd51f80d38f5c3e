"""Under penalised adjustment a site leaves out what its policy would not release, and answers.

It edits its data and its models first, and the usual rules then judge what is left. So its message
is that of a site which never had those patients or values, and it names too few as it names none.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl import memory
from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability import ends_early
from flower_tfl.estimation.population import members
from flower_tfl.estimation.samples.compute import Compute
from flower_tfl.estimation.samples.designs import (
    Crosstab,
    crosstab,
    crosstabs,
    is_categorical,
    structural_tables,
)
from flower_tfl.estimation.samples.sample import MissingIndicators, Sample, make_sample
from flower_tfl.estimation.source_fit import Source, make_source
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.basis import Basis
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import ReplyGate, refuse_if_any
from flower_tfl.privacy.patients import Patients, dominated
from flower_tfl.protocol.messages import Request
from flower_tfl.study.design import Columns, Model, Part
from flower_tfl.study.formula import Factor, Term
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

# Which incomplete covariates a site may use, and which get a missing indicator.


ENOUGH = 20
"""Patients: with a flag, to give it a coefficient; or with a value, to use the column at all."""


def site_sample(
    study: Study, table: Table, policy: PolicyTable, seed: int, compute: Compute
) -> Sample:
    """A site's rows with all the study's columns, ready to be fitted."""
    columns_too = dict.fromkeys([*study.variables, *table.columns])  # those of other outcomes
    sample = make_sample(study, table, seed, compute, list(columns_too))
    if not study.may_lack:
        return sample
    patients, columns, outcomes = Patients(sample, policy), dict(sample.columns), sample.outcomes
    telling = outcomes.known if sample.analysis.kind.has_events else outcomes.events
    flagged: dict[bytes, list[str]] = {}
    lacking = []
    for name in study.may_lack:
        if not (gaps := np.isnan(columns[name])).any():
            continue
        if patients.among(~gaps) < max(policy.min_cell, min(ENOUGH, patients.total / 2)):
            columns[name] = np.broadcast_to(np.nan, len(gaps))
            lacking.append(name)
        elif patients.among(gaps & telling) >= max(policy.min_cell, ENOUGH):
            flagged.setdefault(gaps.tobytes(), []).append(name)
    found = MissingIndicators(
        columns, sample.shares, tuple(map(tuple, flagged.values())), tuple(lacking)
    )
    return replace(sample, columns=columns, indicators=found)


# Which columns a message omits under penalised adjustment, so that the rest pass the rules.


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


COPY_MARGIN = 24
"""Numbers for each row that fitting will still need, once the table has been copied."""


@dataclass(frozen=True)
class Trimmed:
    """What a source changed in its rows. It is for the site's own eyes, and enters no message.

    cells   by cause, the structural cells whose `rows` were set aside
    merged  each thin level, and the level that took its patients
    """

    rows: int = 0
    cells: Mapping[str, list[str]] = field(default_factory=dict)
    merged: Mapping[str, str] = field(default_factory=dict)


def trim_source(
    sample: Sample, table: Table, name: str, request: Request, policy: PolicyTable
) -> tuple[Table, Source, Trimmed]:
    """The rows and models that the site may answer with. Raises Refusal if no rows are left."""
    analysis = sample.analysis
    if not analysis.is_penalised:
        return table, make_source(sample, name, request), Trimmed()
    keep, cells = _rows_to_keep(Patients(sample, policy))
    refuse_if_any(rules.size_objections(int(sample.counts @ keep), 2, policy))
    remaining = Patients(sample if keep.all() else sample.only(keep), policy)
    covariates = [one for one in sample.study.adjusters if one not in analysis.structural.variables]
    merges = _thin_levels(remaining, covariates)
    trimmed = Trimmed(int(sample.counts @ ~keep), cells, _named(sample, merges))
    if merges or not keep.all():
        copied = len(merges) if keep.all() else len(table.columns)
        memory.require(8 * table.rows * (copied + COPY_MARGIN), "leaving out its thin cells")
        table = replace(table, columns=_merged(table.columns, merges))
        table = table.only(keep if sample.merged is None else keep[sample.merged.kind])
        smaller = site_sample(sample.study, table, policy, sample.draws.seed, sample.compute)
        sample = replace(smaller, chunked=sample.chunked, on_rows=sample.on_rows)

    study, patients = sample.study, Patients(sample, policy)
    models = [analysis.structural, study.model("outcome", name)]
    if study.needs_tilting:
        models += [analysis.tilting, study.profile(analysis.tilting.variables)]
    left_out = constant_columns(sample, models, covariates)
    while True:
        source = make_source(sample, name, request, tuple(left_out))
        more = columns_to_leave_out(patients, ReplyGate(source.designs, policy).sent, models)
        if set(more) <= set(left_out):
            return table, source, trimmed
        left_out = list(dict.fromkeys(left_out + more))


def empty_cells(sample: Sample) -> list[str]:
    """The arms that a site lacks, and the subgroups that it lacks in any other arm."""
    arms = crosstab(sample, [sample.study.treatment])
    found = arms.names(arms.counts == 0)
    for table in structural_tables(sample):
        has_arm = np.repeat(arms.counts > 0, len(table.counts) // len(arms.counts))
        found += table.names((table.counts == 0) & has_arm)
    return found


def _rows_to_keep(patients: Patients) -> tuple[Mask, dict[str, list[str]]]:
    """Not those of a structural cell that is thin, or in which no outcome can be used; and why.

    A subgroup with too few unusual outcomes keeps its rows, and the modifier's terms go instead:
    to set it aside would select patients by their outcome. Only a whole arm leaves no such choice.
    """
    sample, outcomes = patients.sample, patients.sample.outcomes
    tables = [table for _, table in crosstabs(sample, sample.analysis.structural.terms)]
    keep, causes = np.ones(len(sample.counts), dtype=bool), dict[str, list[str]]()

    def set_aside(table: Crosstab, cells: Mask, cause: str) -> None:
        if (cells := cells & (np.bincount(table.cell, keep, len(cells)) > 0)).any():
            causes.setdefault(cause, []).extend(table.names(cells))
            keep[cells[table.cell]] = False

    arms = crosstab(sample, [sample.study.treatment])
    while True:
        before = keep.sum()
        set_aside(arms, ends_early(sample if keep.all() else sample.only(keep)), "ends_early")
        for rows in rules.outcome_groups(sample):
            set_aside(arms, patients.is_thin(patients.per_cell(arms, keep & rows)), "thin_outcomes")
        for table in tables:
            thin, few_known = (
                patients.is_thin(patients.per_cell(table, rows))
                for rows in (keep, keep & outcomes.known)
            )
            unobserved = np.bincount(table.cell, keep & outcomes.known, len(table.counts)) == 0
            set_aside(table, thin, "thin")
            set_aside(table, few_known, "thin_outcomes")
            set_aside(table, unobserved, "unobserved")
        if keep.sum() in (0, before):
            return keep, causes


def _thin_levels(patients: Patients, columns: Sequence[str]) -> dict[str, tuple[Floats, int]]:
    """For each factor with thin levels: their positions, and that of its commonest level."""
    found = {}
    for column in (name for name in columns if is_categorical(patients.sample, Factor(name))):
        counts = patients.per_cell(crosstab(patients.sample, [column]))
        if (thin := patients.is_thin(counts)).any():
            found[column] = np.flatnonzero(thin) * 1.0, int(counts.argmax())
    return found


def _named(sample: Sample, merges: Mapping[str, tuple[Floats, int]]) -> dict[str, str]:
    found = dict[str, str]()
    for column, (thin, commonest) in merges.items():
        table = crosstab(sample, [column])
        names = table.names(table.counts >= 0)
        found |= {names[int(level)]: names[commonest] for level in thin}
    return found


def _merged(columns: Columns, merges: Mapping[str, tuple[Floats, int]]) -> Columns:
    changed = {
        name: np.where(np.isin(columns[name], thin), commonest, columns[name])
        for name, (thin, commonest) in merges.items()
    }
    return {**columns, **changed}


@dataclass(frozen=True, eq=False)
class Described:
    """The target's rows as its request describes them, and the columns that it leaves out."""

    sample: Sample
    left_out: tuple[str, ...] = ()
    merged: Mapping[str, str] = field(default_factory=dict)

    @property
    def behind(self) -> Sample:
        """The rows that its means rest on."""
        return members(self.sample)


def trim_target(sample: Sample, policy: PolicyTable, sent: Request | None) -> Described:
    """For the request alone: the target fits all its data. A request that was `sent` stands."""
    tilting = sample.analysis.tilting
    if not (sample.analysis.sources_trim and sample.study.needs_tilting):
        return Described(sample)
    if sent and sent.guards:
        count = "clusters" if sent.guards.counts_clusters else "rows"
        policy = policy.model_copy(update={"min_cell": sent.guards.min_cell, "count": count})
    merges = _thin_levels(Patients(members(sample), policy), tilting.variables)
    merged = _named(sample, merges)
    sample = replace(sample, columns=_merged(sample.columns, merges)) if merges else sample
    if sent:
        return Described(sample, sent.left_out, merged)
    behind = members(sample)
    patients, models = Patients(behind, policy), [tilting, sample.study.profile(tilting.variables)]
    left_out = constant_columns(behind, models, tilting.variables)
    while True:
        model = tilting.without(left_out)
        more = columns_to_leave_out(patients, {"tilting": (model, behind.basis(model))}, models)
        if set(more) <= set(left_out):
            return Described(sample, tuple(left_out), merged)
        left_out = list(dict.fromkeys(left_out + more))
