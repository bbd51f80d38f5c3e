"""Under penalised adjustment a site leaves out what its policy would not release, and answers.

It edits its data and its models first, and the usual rules then judge what is left. So its message
is that of a site which never had those patients or values, and it names too few as it names none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl import memory
from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability.data_checks import ends_early
from flower_tfl.estimation.population import members
from flower_tfl.estimation.samples.cells import (
    Crosstab,
    crosstab,
    crosstabs,
    is_categorical,
    structural_tables,
)
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.source_fit import Source, make_source
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.privacy import rules
from flower_tfl.privacy.leaving_out import columns_to_leave_out, constant_columns
from flower_tfl.privacy.missing_values import site_sample
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.privacy.reply_rules import ReplyGate
from flower_tfl.protocol.messages import Request
from flower_tfl.study.design import Columns
from flower_tfl.study.formula import Factor
from flower_tfl.study.site_file import PolicyTable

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
