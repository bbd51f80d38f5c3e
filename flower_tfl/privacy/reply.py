"""What leaves a source: the only code that fills an answer."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability.data_checks import clipped_rows, tallies
from flower_tfl.estimation.exchanges.interface import Computed
from flower_tfl.estimation.samples.cells import crosstab
from flower_tfl.estimation.samples.missing_indicators import seen_means
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.estimation.source_fit import PSI, SourceFit
from flower_tfl.numerics.arrays import Floats
from flower_tfl.privacy import rules
from flower_tfl.privacy.description import Description, release_description
from flower_tfl.privacy.reply_rules import ReplyGate
from flower_tfl.privacy.sketches import RowsBehind
from flower_tfl.privacy.trimming import Trimmed, empty_cells
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.protocol.values import Matrix


@dataclass(frozen=True)
class Cleared:
    """An answer that may leave, and what is for the site's own eyes first."""

    answer: Answer
    warnings: list[Reason]
    fewest: dict[str, int]
    rows: RowsBehind
    trimmed: Trimmed = field(default_factory=Trimmed)


def release_reply(gate: ReplyGate, table: Table, fit: SourceFit, computed: Computed) -> Cleared:
    site, sample, policy, tilt = gate.source, gate.sample, gate.policy, fit.tilt
    follow_up, sends_psi = fit.shared.follow_up, PSI in computed.arrays
    models = [model for model, _ in gate.released]
    if sends_psi:
        models.append(site.models["outcome"])
    matrices: dict[str, Any] = {
        key: Matrix(site.models["outcome" if key == PSI else "structural"].names, values)
        for key, values in computed.arrays.items()
    }
    if sends_psi and fit.outcome_model:
        matrices["outcome_relations"] = Matrix(models[-1].names, fit.outcome_model.relations)
    W = follow_up.W[0] if follow_up else np.ones(len(sample.shares))
    cells = empty_cells(sample) if sample.analysis.is_penalised else []
    left_out = tuple(dict.fromkeys([*cells, *site.left_out]))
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
        effective_n=_effective_n(tilt) if tilt else None,
        profile=_profile(gate, tilt) if tilt else None,
        cautions=(*fit.cautions, *computed.cautions),
        summary=computed.summary,
        outcome_sd=sample.outcome_sd(W) if sends_psi and sample.analysis.sends_outcome_sd else None,
        tallies=counts | description.tallies,
        largest_weight=rules.largest_weight(sample, W, policy),
        guards=rules.passed(gate.patients, models) if computed.summary else None,
        left_out=left_out,
        cell_sizes=_coarse(computed.cell_sizes, sample.unit) if computed.cell_sizes else None,
        dispersion=computed.dispersion,
        learning_gains=_in_per_cent(computed.learning_gains) if computed.learning_gains else None,
        description=description.lines,
        **matrices,
    )
    whose = "patient" if sample.cluster is None else "cluster"
    warnings = [reason(f"influential_{whose}")] if computed.exposed else []
    sent = {name for model in models for name in model.variables} - {sample.study.treatment}
    tables = [crosstab(sample, [sample.study.treatment]), *site.cell_tables]
    sent |= set(sample.study.adjusters if answer.description else ())
    flow = {one.variable: one.values[0] for one in answer.description if one.figure == "flow"}
    rows = RowsBehind(sample, sorted(sent), tables, with_outcome=True, flow=flow)
    return Cleared(answer, warnings, rules.fewest_behind(gate.patients, models), rows)


def _profile(gate: ReplyGate, tilt: Tilt) -> Matrix:
    """The tilted covariates' means, before and after tilting. They are only for display."""
    sample, model = gate.sample, gate.profile
    weights = np.stack([sample.shares, tilt.weights[0]])
    means: list[Floats] = [np.ones((2, 1))]
    for name in model.variables:
        own = sample.study.profile([name]).without(gate.source.left_out)
        exact = seen_means(sample.unfilled(own)[1:], weights)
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
    """Person-time is rounded in patients' worth, so that its units do not matter."""
    rounded = [rules.coarse_size(size * unit) / unit for size in sizes.values()]
    return Matrix(tuple(sizes), np.array([rounded]))


def _in_per_cent(gains: dict[str, float]) -> Matrix:
    return Matrix(tuple(gains), np.round([list(gains.values())], 2))
