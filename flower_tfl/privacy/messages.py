"""What leaves a site by an exact exchange: the only code that fills a request or an answer."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.errors import InputError
from flower_tfl.estimation.estimability import clipped_rows, tallies, too_few_clusters
from flower_tfl.estimation.findings.diagnostics import balance_table, baseline_table, in_each_arm
from flower_tfl.estimation.findings.records import Balance, Characteristic
from flower_tfl.estimation.population import members
from flower_tfl.estimation.samples.designs import Crosstab, Designs, crosstab, crosstabs, grouped
from flower_tfl.estimation.samples.sample import Sample, seen_means
from flower_tfl.estimation.site_fit import SiteFit, Tilt
from flower_tfl.estimation.source_fit import PSI, SourceFit, Unreleased
from flower_tfl.estimation.structural import tilting_means
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.privacy import message_rules, rules
from flower_tfl.privacy.message_rules import ReplyGate, refuse_if_any
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.rules import for_display
from flower_tfl.privacy.sketches import RowsBehind
from flower_tfl.privacy.table_rules import (
    Hidden,
    blanked,
    count_tables,
    missing_tables,
    release_baseline,
    release_flow,
    withheld,
)
from flower_tfl.privacy.trimming import Described, Trimmed, empty_cells, trim_target
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Answer, Request, declarations, is_noisy, missing_in_arm
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.protocol.values import Count, Line, Matrix
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

# The one-way digest by which a target knows its own data and draws again.


def commitment(sample: Sample) -> str:
    """A one-way digest of the target's draws, if their replicates leave; otherwise empty."""
    if not sample.analysis.sends_replicates:
        return ""
    changed = sample.draws.bayesian and sample.study.bootstrap.scheme != "bayesian"
    return _digest(sample.draws.seed, changed)


def is_commitment_to(request: Request, seed: int) -> bool:
    return request.commitment in (_digest(seed, False), _digest(seed, True))


def _digest(seed: int, made_continuous: bool) -> str:
    text = f"flower-tfl commitment {seed}{' continuous' if made_continuous else ''}"
    return hashlib.sha256(text.encode()).hexdigest()


def as_it_was(sample: Sample, sent: Request, policy: PolicyTable, place: str) -> Sample:
    """The rows with the draws that made a request. Raises InputError if the data have changed."""
    schemes = {commitment(scheme): scheme for scheme in (sample.with_continuous_weights(), sample)}
    if sent.commitment not in schemes:
        raise InputError(
            f"the target's data ({place}) or its secret have changed since this request was "
            "made. Restore them, or make a new request and ask the sources again."
        )
    sample = schemes[sent.commitment]
    if sent.means is None or is_noisy(sent):  # noisy means stand, whatever the data become
        return sample

    then = sent.means.values
    described = trim_target(sample, policy, sent)
    now = tilting_means(described.sample, described.left_out)[: len(then)]
    differs = np.abs(then - now) > 1e-9 * np.abs(now).max(axis=0)  # a masked replicate does not
    if not differs.any():
        return sample
    if sent.commitment:  # which has shown the data to be the same
        raise InputError(
            "the target's replicates no longer give this request's means. Use the NumPy "
            "version that made it, or make a new request."
        )
    raise InputError(
        f"the target's data ({place}) have changed since this request was made. "
        "Restore them, or make a new request and ask the sources again."
    )


# What leaves the target before the round: the only code that fills a request.


def cleared_to_ask(sample: Sample, described: Described, policy: PolicyTable) -> Sample:
    """The target's rows, with draws whose means may leave. Raises Refusal if no means may."""
    patients = Patients(described.behind, policy)
    model = _tilting(described)
    t = patients.sample.basis(model) if sample.study.needs_tilting else None
    objections = message_rules.objections(patients, model, t)
    refuse_if_any(too_few_clusters(sample) + objections, patients)
    if message_rules.needs_continuous_weights(patients, t):
        return sample.with_continuous_weights()
    return sample


def release_request(
    sample: Sample, described: Described, name: str, policy: PolicyTable, R: Floats | None
) -> Request:
    """Fill the request. Unless replicates are exchanged, those of R stay here."""
    analysis = sample.analysis
    model = _tilting(described)
    means = None if R is None else Matrix(model.names, R[: analysis.rows_sent])
    guards = None
    if not analysis.sends_replicates:
        guards = rules.passed(Patients(described.behind, policy), [model] if means else [])
    tilted = analysis.tilting.variables if means else ()
    lacking = tuple(column for column in sample.lacking if column in tilted)
    return make_request(
        sample.study,
        name,
        means,
        commitment(sample),
        guards=guards,
        lacking=lacking,
        left_out=described.left_out,
    )


def _tilting(described: Described) -> Model:
    return described.sample.analysis.tilting.without(described.left_out)


def with_outcomes(study: Study, primary: Request, further: Mapping[str, Request]) -> Request:
    """One request for all of a study's outcomes. `further` are those with means of their own."""
    fields = {name: getattr(primary, name) for name in declarations(Request)}
    return make_request(
        study, primary.target, commitment=primary.commitment, outcomes=further, **fields
    )


def rows_behind_outcomes(target: Target) -> list[RowsBehind]:
    """The rows that each set of means in the request rests on."""
    targets = [target, *(target.further[name] for name in target.request.outcomes)]
    return list(filter(None, map(rows_behind_request, targets)))


def rows_behind_request(target: Target) -> RowsBehind | None:
    """The rows that the request's means rest on; None if it holds no means."""
    if target.request.means is None:
        return None
    model = target.sample.analysis.tilting.without(target.request.left_out)
    crossed = tuple(term for term in model.terms if len(term) > 1)
    behind = members(target.as_sent)
    tables = [table for _, table in crosstabs(behind, crossed)]
    return RowsBehind(behind, model.variables, tables)


# What a source tells of its patients under `describe`: its flow, baseline table and balance.


@dataclass(frozen=True)
class Description:
    """`tallies` count each arm's patients who lack an amount, where that is not withheld.

    They travel among the answer's tallies, since an older target passes over any that it does not
    know, and would take a line for a level that its own patients never have.
    """

    lines: tuple[Line, ...] = ()
    tallies: dict[str, Count] = field(default_factory=dict)


def release_description(gate: ReplyGate, table: Table, fit: SourceFit[SiteFit]) -> Description:
    """A source's description. No small count is in it, or follows from the whole answer."""
    sample = replace(gate.sample, chunked=False)  # one variable's columns at a time are few
    patients = Patients(sample, gate.policy)
    study = sample.study
    flow = release_flow(study, table, gate.policy, gate.is_trimmed and bool(empty_cells(sample)))

    rows = baseline_table(sample, with_outcome=True)
    arms = crosstab(sample, [study.treatment])
    tables = {("arms", ""): arms} | count_tables(sample, rows) | missing_tables(sample, rows)
    hidden_cells = withheld(patients, _told_already(gate, fit), list(tables.values()))
    hide = dict(zip(tables, hidden_cells, strict=True))
    if gate.is_trimmed:
        _hide_merged_levels(hide, tables, study.adjusters, len(arms.counts))
    baseline, closed = release_baseline(rows, patients, hide)
    missing = {
        missing_in_arm(study, row.column, arm): Count(count)
        for row in baseline
        for arm, count in enumerate(row.missing)
        if count is not None
    }
    lines = (
        *(Line("flow", step, "", (count,)) for step, count in flow.items()),
        Line("arms", study.treatment, "", tuple(blanked(arms.counts.tolist(), hide["arms", ""]))),
        *(line for row in baseline for line in _lines(row, len(arms.counts))),
        *(
            Line("balance", str(row.column), row.term, _rounded([row.before, row.after]))
            for row in _balance(patients, fit)
            if row.column not in closed
        ),
    )
    return Description(lines, missing)


def _told_already(gate: ReplyGate, fit: SourceFit[SiteFit]) -> list[Crosstab]:
    """The counts that the rest of an answer gives, or all but gives by its rounded means."""
    sample = gate.sample
    known = [crosstab(sample, [])]
    if fit.tilt:
        known += [table for _, table in crosstabs(sample, gate.profile.terms)]
    counted = tallies(sample, fit.shared.follow_up).values()
    exact = (rows for rows in counted if sample.counts @ rows >= gate.policy.min_cell)
    return known + [grouped(sample, rows * 1, ("", "")) for rows in exact]


def _hide_merged_levels(
    hide: Hidden, tables: dict[tuple[str, str], Crosstab], covariates: Sequence[str], arms: int
) -> None:
    """A level that seems absent may have joined the commonest, so neither count would be true."""
    for key, table in tables.items():
        totals = table.counts.reshape(arms, -1).sum(axis=0)
        if key[0] == "baseline" and key[1] in covariates and not totals.all():
            hide[key] |= np.tile((totals == 0) | (totals == totals.max()), arms)


def _balance(patients: Patients, fit: SourceFit[SiteFit]) -> list[Balance]:
    """By 1/π. There is none after weighting if an arm's weight rests on a few patients."""
    sample = patients.sample
    members = in_each_arm(sample)
    if not members.any(axis=1).all():
        return []
    weighted = members * sample.shares / fit.shared.propensity.in_data
    rows = balance_table(sample, weighted)
    if min(map(patients.effective, weighted)) < patients.policy.min_cell:
        return [row.but(after=None) for row in rows]
    return rows


def _lines(row: Characteristic, arms: int) -> Iterator[Line]:
    if row.level is not None:
        yield Line("count", row.column, row.level, tuple(row.counts))
        if row.weighted_shares:
            yield Line("share", row.column, row.level, _rounded(row.weighted_shares))
        return
    nothing = (None,) * arms
    means = tuple(map(for_display, row.means, [sd or math.inf for sd in row.sds]))
    yield Line("mean", row.column, "", means or nothing)
    yield Line("sd", row.column, "", _rounded(row.sds) or nothing)


def _rounded(values: Sequence[float | None]) -> tuple[float | None, ...]:
    return tuple(None if value is None else for_display(round(value, 12)) for value in values)


# What leaves a source: the only code that fills an answer.


@dataclass(frozen=True)
class Cleared:
    """An answer that may leave, and what is for the site's own eyes first."""

    answer: Answer
    warnings: list[Reason]
    fewest: dict[str, int]
    rows: RowsBehind
    trimmed: Trimmed = field(default_factory=Trimmed)


def release_reply(
    gate: ReplyGate, table: Table, fit: SourceFit[SiteFit], numbers: Unreleased
) -> Cleared:
    """Fill the answer: the pipeline's numbers, with counts and sizes guarded or rounded."""
    site = gate.source
    sample = gate.sample
    policy = gate.policy
    follow_up = fit.shared.follow_up
    W = follow_up.W[0] if follow_up else np.ones(len(sample.shares))

    sends_psi = PSI in numbers.arrays
    models = [model for model, _ in gate.released]
    if sends_psi:
        models.append(site.models["outcome"])
    matrices: dict[str, Any] = {
        key: Matrix(site.models["outcome" if key == PSI else "structural"].names, values)
        for key, values in numbers.arrays.items()
    }
    if sends_psi and fit.outcome_model:
        relations = fit.outcome_model.relations
        matrices["outcome_relations"] = Matrix(site.models["outcome"].names, relations)

    lacking_cells = empty_cells(sample) if gate.is_trimmed else []
    counts = {
        key: rules.guarded_count(float(sample.counts @ rows), policy)
        for key, rows in tallies(sample, follow_up).items()
    }
    description = release_description(gate, table, fit) if sample.study.describe else Description()
    answer = Answer(
        rows=table.rows,
        dropped=rules.guarded_count(table.dropped, policy),
        clipped=rules.guarded_count(clipped_rows(site, fit.shared.propensity), policy),
        clusters=table.clusters,
        effective_n=_effective_n(fit.tilt) if fit.tilt else None,
        profile=_profile(gate, fit.tilt) if fit.tilt else None,
        cautions=(*fit.cautions, *numbers.cautions),
        summary=numbers.summary,
        outcome_sd=sample.outcome_sd(W) if sends_psi and sample.analysis.sends_outcome_sd else None,
        tallies=counts | description.tallies,
        largest_weight=rules.largest_weight(sample, W, policy),
        guards=rules.passed(gate.patients, models) if numbers.summary else None,
        left_out=tuple(dict.fromkeys([*lacking_cells, *site.left_out])),
        cell_sizes=_coarse(numbers.cell_sizes, sample.unit) if numbers.cell_sizes else None,
        dispersion=numbers.dispersion,
        learning_gains=_in_per_cent(numbers.learning_gains) if numbers.learning_gains else None,
        description=description.lines,
        **matrices,
    )

    warnings = []
    if numbers.shows_an_outlier:
        code = "influential_patient" if sample.cluster is None else "influential_cluster"
        warnings.append(reason(code))
    fewest = rules.fewest_behind(gate.patients, models)
    return Cleared(answer, warnings, fewest, _rows_behind_answer(site, models, answer))


def _rows_behind_answer(site: Designs, models: list[Model], answer: Answer) -> RowsBehind:
    """The rows and columns that an answer rests on, for comparing it with the site's others."""
    sample = site.sample
    study = sample.study
    columns = {name for model in models for name in model.variables} - {study.treatment}
    if answer.description:
        columns |= set(study.adjusters)
    tables = [crosstab(sample, [study.treatment]), *site.cell_tables]
    flow = {line.variable: line.values[0] for line in answer.description if line.figure == "flow"}
    return RowsBehind(sample, sorted(columns), tables, with_outcome=True, flow=flow)


def _profile(gate: ReplyGate, tilt: Tilt) -> Matrix:
    """The tilted covariates' means, before and after tilting. They are only for display."""
    sample = gate.sample
    model = gate.profile
    weights = np.stack([sample.shares, tilt.weights[0]])
    means: list[Floats] = [np.ones((2, 1))]
    for name in model.variables:
        columns = sample.study.profile([name]).without(gate.source.left_out)
        exact = seen_means(sample.unfilled(columns)[1:], weights)
        is_amount = name not in (*sample.lacking, *sample.study.levels)
        sd = float(sample.columns[name].std()) if is_amount else math.inf
        means.append(
            np.array([[rules.for_display(mean, sd) for mean in row] for row in exact.tolist()])
        )
    return Matrix(model.names, np.hstack(means))


def _effective_n(tilt: Tilt) -> float:
    """Rounded down, so that it is never more than the rows."""
    return rules.for_display(float(tilt.effective_n[0]), down=True)


def _coarse(sizes: dict[str, float], unit: float) -> Matrix:
    """Round the cell sizes. Person-time is rounded in patients, so that no unit matters."""
    rounded = [rules.coarse_size(size * unit) / unit for size in sizes.values()]
    return Matrix(tuple(sizes), np.array([rounded]))


def _in_per_cent(gains: dict[str, float]) -> Matrix:
    return Matrix(tuple(gains), np.round([list(gains.values())], 2))
