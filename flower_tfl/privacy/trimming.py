"""Under penalised adjustment a site leaves out what its policy would not release, and answers.

It edits its data and its models first, and the usual rules then judge what is left. So its message
is that of a site which never had those patients or values: a count below `min_cell` looks like 0.

`site_sample` prepares any site's rows. `trim_source` and `trim_target` are the two ways in. Then
come their three steps: the rows to set aside, the levels to merge, and the columns to leave out.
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
from flower_tfl.privacy.message_rules import PartialGate, refuse_if_any
from flower_tfl.privacy.patients import Patients, dominated
from flower_tfl.protocol.messages import Request
from flower_tfl.study.design import Columns, Model, Part
from flower_tfl.study.formula import Factor, Term
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

ENOUGH = 20
"""Patients: with a flag, to give it a coefficient; or with a value, to use the column at all."""

COPY_MARGIN = 24
"""Numbers for each row that fitting will still need, once the table has been copied."""

Merges = dict[str, tuple[Floats, int]]
"""For each factor with levels below `min_cell`: their positions, and that of its commonest."""


def site_sample(
    study: Study, table: Table, policy: PolicyTable, seed: int, compute: Compute
) -> Sample:
    """A site's rows, ready to be fitted.

    An incomplete covariate is dropped if too few patients have it, and gets a missing indicator if
    enough lack it.
    """
    with_other_outcomes = dict.fromkeys([*study.variables, *table.columns])
    sample = make_sample(study, table, seed, compute, list(with_other_outcomes))
    if not study.may_lack:
        return sample

    patients = Patients(sample, policy)
    columns = dict(sample.columns)
    outcomes = sample.outcomes
    informative = outcomes.known if sample.analysis.kind.has_events else outcomes.events
    flagged_by_pattern: dict[bytes, list[str]] = {}
    lacking = []
    for name in study.may_lack:
        is_missing = np.isnan(columns[name])
        if not is_missing.any():
            continue
        if patients.among(~is_missing) < max(policy.min_cell, min(ENOUGH, patients.total / 2)):
            columns[name] = np.broadcast_to(np.nan, len(is_missing))
            lacking.append(name)
        elif patients.among(is_missing & informative) >= max(policy.min_cell, ENOUGH):
            flagged_by_pattern.setdefault(is_missing.tobytes(), []).append(name)
    flagged = tuple(tuple(names) for names in flagged_by_pattern.values())
    indicators = MissingIndicators(columns, sample.shares, flagged, tuple(lacking))
    return replace(sample, columns=columns, indicators=indicators)


# At a source


@dataclass(frozen=True)
class Trimmed:
    """What a source changed in its rows. It is for the site's own eyes, and enters no message.

    cells   by cause, the structural cells whose `rows` were set aside
    merged  each level below `min_cell`, and the level that took its patients
    """

    rows: int = 0
    cells: Mapping[str, list[str]] = field(default_factory=dict)
    merged: Mapping[str, str] = field(default_factory=dict)


def trim_source(
    sample: Sample, table: Table, name: str, request: Request, policy: PolicyTable
) -> tuple[Table, Source, Trimmed]:
    """The rows and models that the site may answer with. Raises Refusal if no rows are left."""
    analysis = sample.analysis
    study = sample.study
    covariates = [c for c in study.adjusters if c not in analysis.structural.variables]

    # 1. Set aside the rows of small structural cells.
    keep, cells_by_cause = _rows_to_keep(Patients(sample, policy))
    refuse_if_any(rules.size_objections(int(sample.counts @ keep), 2, policy))

    # 2. Merge the small levels of each covariate into its commonest.
    remaining = Patients(sample if keep.all() else sample.only(keep), policy)
    merges = _levels_to_merge(remaining, covariates)
    trimmed = Trimmed(int(sample.counts @ ~keep), cells_by_cause, _named(sample, merges))
    if merges or not keep.all():
        copied = len(merges) if keep.all() else len(table.columns)
        memory.require(8 * table.rows * (copied + COPY_MARGIN), "leaving out its thin cells")
        table = replace(table, columns=_merged(table.columns, merges))
        table = table.only(keep if sample.merged is None else keep[sample.merged.kind])
        smaller = site_sample(study, table, policy, sample.draws.seed, sample.compute)
        sample = replace(smaller, chunked=sample.chunked, on_rows=sample.on_rows)

    # 3. Leave out columns, until all that would be sent passes the rules.
    patients = Patients(sample, policy)
    models = [analysis.structural, study.model("outcome", name)]
    if study.needs_tilting:
        models += [analysis.tilting, study.profile(analysis.tilting.variables)]
    left_out = constant_columns(sample, models, covariates)
    while True:
        source = make_source(sample, name, request, tuple(left_out))
        more = columns_to_leave_out(patients, PartialGate(source.designs, policy).sent, models)
        if set(more) <= set(left_out):
            return table, source, trimmed
        left_out = list(dict.fromkeys(left_out + more))


def empty_cells(sample: Sample) -> list[str]:
    """The arms that a site lacks, and the subgroups that it lacks in any other arm."""
    arms = crosstab(sample, [sample.study.treatment])
    cells = arms.names(arms.counts == 0)
    for table in structural_tables(sample):
        has_arm = np.repeat(arms.counts > 0, len(table.counts) // len(arms.counts))
        cells += table.names((table.counts == 0) & has_arm)
    return cells


# At the target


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
    """Trim for the request alone: the target fits all its data. One that was `sent` stands."""
    if not (sample.analysis.sources_trim and sample.study.needs_tilting):
        return Described(sample)
    tilting = sample.analysis.tilting
    if sent and sent.guards:
        count = "clusters" if sent.guards.counts_clusters else "rows"
        policy = policy.model_copy(update={"min_cell": sent.guards.min_cell, "count": count})

    merges = _levels_to_merge(Patients(members(sample), policy), tilting.variables)
    merged = _named(sample, merges)
    if merges:
        sample = replace(sample, columns=_merged(sample.columns, merges))
    if sent:
        return Described(sample, sent.left_out, merged)

    population = members(sample)
    patients = Patients(population, policy)
    models = [tilting, sample.study.profile(tilting.variables)]
    left_out = constant_columns(population, models, tilting.variables)
    while True:
        model = tilting.without(left_out)
        more = columns_to_leave_out(patients, {"tilting": (model, population.basis(model))}, models)
        if set(more) <= set(left_out):
            return Described(sample, tuple(left_out), merged)
        left_out = list(dict.fromkeys(left_out + more))


# 1. The rows to set aside


def _rows_to_keep(patients: Patients) -> tuple[Mask, dict[str, list[str]]]:
    """The rows that stay; and by cause, the structural cells that are set aside.

    A cell goes if it is below `min_cell`, or if no outcome in it can be used. A subgroup with too
    few unusual outcomes keeps its rows, and the modifier's terms go instead: to set it aside would
    select patients by their outcome. Only a whole arm leaves no such choice.
    """
    sample = patients.sample
    known = sample.outcomes.known
    arms = crosstab(sample, [sample.study.treatment])
    tables = [table for _, table in crosstabs(sample, sample.analysis.structural.terms)]
    keep = np.ones(len(sample.counts), dtype=bool)
    cells_by_cause: dict[str, list[str]] = {}

    def too_few(table: Crosstab, rows: Mask) -> Mask:
        return patients.is_thin(patients.per_cell(table, rows))

    def set_aside(table: Crosstab, cells: Mask, cause: str) -> None:
        still_has_rows = np.bincount(table.cell, keep, len(cells)) > 0
        cells = cells & still_has_rows
        if cells.any():
            cells_by_cause.setdefault(cause, []).extend(table.names(cells))
            keep[cells[table.cell]] = False

    # Setting aside one table's cell can make another's too small, so repeat until none goes.
    while True:
        kept_before = keep.sum()
        set_aside(arms, ends_early(sample if keep.all() else sample.only(keep)), "ends_early")
        for rows in rules.outcome_groups(sample):
            set_aside(arms, too_few(arms, keep & rows), "thin_outcomes")
        for table in tables:
            few_patients = too_few(table, keep)
            few_outcomes = too_few(table, keep & known)
            no_outcomes = np.bincount(table.cell, keep & known, len(table.counts)) == 0
            set_aside(table, few_patients, "thin")
            set_aside(table, few_outcomes, "thin_outcomes")
            set_aside(table, no_outcomes, "unobserved")
        if keep.sum() in (0, kept_before):
            return keep, cells_by_cause


# 2. The levels to merge


def _levels_to_merge(patients: Patients, columns: Sequence[str]) -> Merges:
    merges = {}
    for column in columns:
        if not is_categorical(patients.sample, Factor(column)):
            continue
        counts = patients.per_cell(crosstab(patients.sample, [column]))
        is_small = patients.is_thin(counts)
        if is_small.any():
            merges[column] = np.flatnonzero(is_small) * 1.0, int(counts.argmax())
    return merges


def _named(sample: Sample, merges: Merges) -> dict[str, str]:
    """The name of each small level, and that of the level that takes its patients."""
    named: dict[str, str] = {}
    for column, (small_levels, commonest) in merges.items():
        table = crosstab(sample, [column])
        names = table.names(table.counts >= 0)
        named |= {names[int(level)]: names[commonest] for level in small_levels}
    return named


def _merged(columns: Columns, merges: Merges) -> Columns:
    changed = {
        name: np.where(np.isin(columns[name], small_levels), commonest, columns[name])
        for name, (small_levels, commonest) in merges.items()
    }
    return {**columns, **changed}


# 3. The columns to leave out


def constant_columns(
    sample: Sample, models: Sequence[Model], covariates: Sequence[str]
) -> list[str]:
    """The columns of a covariate with one value here, or of a level that no patient here has."""
    constant_covariates: set[str] = set()
    absent_levels: set[Part] = set()
    names: list[str] = []
    for covariate in covariates:
        if covariate in sample.lacking:
            continue
        values = sample.columns[covariate]
        if np.fmin.reduce(values) == np.fmax.reduce(values):
            constant_covariates.add(covariate)
        elif covariate in sample.study.levels:
            table = crosstab(sample, [covariate])
            is_absent = table.counts == 0
            absent_levels |= {
                Part(Factor(covariate), int(i), True) for i in np.flatnonzero(is_absent)
            }
            names += table.names(is_absent)
    for model in models:
        for name, parts in zip(model.names, model.parts, strict=True):
            if any(p in absent_levels or p.factor.column in constant_covariates for p in parts):
                names.append(name)
    return list(dict.fromkeys(names))


def columns_to_leave_out(
    patients: Patients, sent: Mapping[str, rules.Released], models: Sequence[Model]
) -> list[str]:
    """The next columns to go from all the `models`. `sent` is what is left of them, by role."""
    sample = patients.sample
    treatment = (Factor(sample.study.treatment),)
    structural: set[frozenset[Factor]] = set()

    # First, any term that fails a rule by itself.
    terms = []
    for role, (model, _) in sent.items():
        terms += _failing_terms(patients, model, with_outcomes=role in ("structural", "outcome"))
    if "structural" in sent:
        structural = set(map(frozenset, sample.analysis.structural.terms))
        slopes = _without_variation(*sent["structural"])
        terms += [term for term in slopes if not is_categorical(sample, term[0])]
    terms = [term for term in terms if term != treatment]

    # Failing that, from the first model that has too many parameters or that isolates a patient.
    for model, basis in sent.values():
        if terms or basis is None:
            continue
        # Covariates go before any term of the structural model does, and the last listed first.
        spare = [term for term in model.terms if term != treatment]
        spare.sort(key=lambda term: frozenset(term) not in structural)
        terms = _past_the_share(patients, model, basis.rank, spare)
        if not terms and (isolating := rules.isolating_terms(patients, model, basis)):
            term = model.term_of[isolating[0]]
            terms = [term] if term and frozenset(term) not in structural else spare[-1:]
    return _with_relatives(terms, models, structural)


def _failing_terms(patients: Patients, model: Model, with_outcomes: bool) -> list[Term]:
    """The terms with a cell below `min_cell`, or a sum that one patient dominates."""

    def fails(part: Model) -> bool:
        if rules.thin_terms(patients, part) or dominated(patients, part):
            return True
        if not with_outcomes:
            return False
        return bool(rules.thin_events(patients, part) or rules.thin_outcomes(patients, part))

    def alone(term: Term) -> Model:
        return model.without({name for name, its in model.term_of.items() if its != term})

    if not fails(model):
        return []
    return [term for term in model.terms if fails(alone(term))]


def _without_variation(model: Model, basis: Basis | None) -> list[Term]:
    """The modifiers with too few values here for their slopes."""
    if basis is None:
        return []
    terms = [model.term_of[model.names[index]] for index in basis.redundant]
    return [term for term in terms if len(term) == 1]


def _past_the_share(patients: Patients, model: Model, rank: int, spare: list[Term]) -> list[Term]:
    """The last of the spare terms, as many as bring the parameters within the policy's share."""
    most = math.floor(patients.policy.max_parameter_share * patients.sample.rows + 1e-9)
    term_of_each_column = list(model.term_of.values())
    leaving = []
    for term in reversed(spare):
        if rank <= most:
            break
        leaving.append(term)
        rank -= term_of_each_column.count(term)
    return leaving


def _with_relatives(
    terms: list[Term], models: Sequence[Model], structural: Collection[frozenset[Factor]]
) -> list[str]:
    """The columns of some terms, and of every term that has all of one's variables.

    A square without its linear term would depend on where the variable's zero lies. A structural
    term goes only with another structural one.
    """

    def goes_with(term: Term, leaving: Term) -> bool:
        has_its_variables = {f.column for f in leaving} <= {f.column for f in term}
        is_protected = frozenset(term) in structural and frozenset(leaving) not in structural
        return has_its_variables and not is_protected

    names = [
        name
        for model in models
        for name, term in model.term_of.items()
        if any(goes_with(term, leaving) for leaving in terms)
    ]
    return list(dict.fromkeys(names))
