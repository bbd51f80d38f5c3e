"""What became of each site: its record, and the notices that explain it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from flower_tfl.estimation.estimators import Estimation
from flower_tfl.estimation.findings.effects import intervals
from flower_tfl.estimation.findings.records import (
    Balance,
    Characteristic,
    Interval,
    Notice,
    Shift,
    SiteRecord,
    notice,
)
from flower_tfl.estimation.selection import Verdict
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer, Reply, Silence, missing_in_arm
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Line
from flower_tfl.study.analysis import Analysis
from flower_tfl.study.estimator_table import RECIPES
from flower_tfl.study.plan import Study

Explained = tuple[SiteRecord, list[Notice]]
"""The first notice says why the site has its status, and the rest are notes."""


def target_site(target: Target) -> Explained:
    sample = target.sample
    gains = target.own.learning.gains if target.own and target.own.learning else {}
    site = SiteRecord(
        name=target.name,
        status="target",
        reason="",
        rows=target.table.rows,
        dropped=target.table.dropped,
        clipped=target.own and target.own.clipped,
        clusters=target.table.clusters,
        effective_n=1 / (sample.shares**2 / sample.counts).sum()
        if sample.weight is not None
        else sample.rows,
        tallies={key: int(sample.counts @ rows) for key, rows in target.tallies.items()},
        left_out=list(target.request.left_out),
        failed_replicates=target.own and (target.own.G + target.own.P).lost,
        epsilon=target.study.epsilon,
        learning_gains={key: round(gain, 2) for key, gain in gains.items()},
    )
    said = [notice("said", what=one) for one in (*target.notes, *target.cautions)]
    return site, [notice("is_target"), *said]


def absent_site(outcome: Reply | Silence, study: Study) -> Explained:
    """Its reason is the message's own, or the roll call's."""
    if isinstance(outcome, Silence):
        site = SiteRecord(name=outcome.site, status=outcome.status, reason="")
        return site, [notice("said", what=outcome.reason)]
    why = outcome.content
    assert isinstance(why, Reason)
    site = SiteRecord(name=outcome.site, status=why.status, reason="", code=why.code)
    return site, [notice("refused", why=(why, study))]


def answering_site(
    name: str, answer: Answer, estimation: Estimation, overall: Floats, shift: Shift | None
) -> Explained:
    """`overall` is mean d(x) for each arm, which turns coefficients into average effects."""
    parts, verdict = estimation.parts, estimation.verdicts.get(name)
    supplied = (parts.P, parts.untilted_P, estimation.site_estimates)
    differences, p_value = list[Interval](), None
    own, theirs = estimation.own, estimation.site_estimates.get(name)
    is_blind = name in parts.sides and parts.sides[name].unseen.any()
    if own and theirs and not is_blind and (gap := theirs - own).has_interval:
        compare = partial(_compare, gap, overall)
        part = f"the comparison of {name!r} with the target"
        differences, p_value = estimation.failures.attempt(part, compare) or ([], None)
    gains = answer.learning_gains
    selected, why = _verdict(estimation.analysis, verdict)
    why = notice("partial_answer") if name in parts.partial else why
    site = SiteRecord(
        name=name,
        status="selected" if selected else "excluded",
        reason="",
        rows=answer.rows,
        dropped=answer.dropped.value if answer.dropped and not answer.dropped.fewer_than else None,
        clipped=answer.clipped.value if answer.clipped else None,
        clusters=answer.clusters,
        effective_n=answer.effective_n,
        failed_replicates=max((one[name].lost for one in supplied if name in one), default=None),
        p_value=None if verdict is None else verdict.p_value,
        difference=min(differences, key=lambda one: one.p_value, default=None),
        differences=differences,
        difference_p_value=p_value,
        shift=shift,
        tallies={key: None if one.fewer_than else one.value for key, one in answer.tallies.items()},
        largest_weight=answer.largest_weight,
        left_out=list(answer.left_out),
        is_partial=name in parts.partial,
        epsilon=answer.epsilon,
        learning_gains=dict(zip(gains.columns, gains.values[0], strict=True)) if gains else {},
    )
    site = _with_missing_by_arm(_described(site, answer.description), estimation.analysis)
    return site, [why, *_notes(name, answer, estimation, selected)]


def _with_missing_by_arm(site: SiteRecord, analysis: Analysis) -> SiteRecord:
    """Move those counts from a source's tallies into its baseline table.

    One that it withheld, or that its release does not send, is None.
    """
    study, tallies, baseline = analysis.study, dict(site.tallies), []
    for row in site.baseline:
        total = tallies.get("unseen" if row.column == study.outcome else f"missing:{row.column}", 0)
        if row.level is None and total != 0:
            keys = [missing_in_arm(study, row.column, arm) for arm in range(len(analysis.arms))]
            row = row.but(missing=[tallies.pop(key, None) for key in keys])
        baseline.append(row)
    return site.but(tallies=tallies, baseline=baseline)


def _described(site: SiteRecord, lines: Sequence[Line]) -> SiteRecord:
    values = {(one.figure, one.variable, one.level): list(one.values) for one in lines}
    flow, arm_rows, baseline, balance = {}, [], [], []
    for (figure, variable, level), own in values.items():
        counts = [None if one is None else int(one) for one in own]
        if figure == "flow":
            flow[variable] = counts[0]
        elif figure == "arms":
            arm_rows = counts
        elif figure == "balance":
            balance.append(Balance(term=level, column=variable, before=own[0], after=own[1]))
        elif figure == "count":
            shares = values.get(("share", variable, level), [])
            row = Characteristic(
                column=variable, level=level, counts=counts, weighted_shares=shares
            )
            baseline.append(row)
        elif figure == "mean":
            sds, row = (
                values.get(("sd", variable, ""), [None]),
                Characteristic(column=variable, level=None),
            )
            baseline.append(row if None in own + sds else row.but(means=own, sds=sds))
    return site.but(flow=flow, arm_rows=arm_rows, baseline=baseline, balance=balance)


def _compare(gap: Uncertain, overall: Floats) -> tuple[list[Interval], float | None]:
    test = gap.test(1e-12 * float(np.trace(gap.covariance)))
    return intervals(gap @ overall.T), test.p_value


def _verdict(analysis: Analysis, verdict: Verdict | None) -> tuple[bool, Notice]:
    if analysis.is_private:
        return True, notice("answered_privately")
    if verdict is None or not analysis.selects:
        return True, notice("never_tested")
    if analysis.study.selection.rule == "none":
        return True, notice("always_kept")
    if verdict.p_value is None:
        untestable = "no_test" if analysis.is_penalised else "untestable"
        return verdict.selected, notice("target_not_estimable" if verdict.selected else untestable)
    return verdict.selected, notice("passed" if verdict.selected else "rejected", p=verdict.p_value)


def why_not_borrowed(name: str, answer: Answer, estimation: Estimation) -> Notice | None:
    """Why fed_adaptive leaves out a source that answered, if it does."""
    recipe = estimation.analysis.recipes.get("fed_adaptive")
    if recipe is None or name in estimation.sources_of(recipe):
        return None
    if estimation.parts.size[name] == 0:
        return notice("has_no_weight")
    if answer.outcome_coefficients is None:
        return notice("no_outcome_model")
    return notice("not_selected" if name in estimation.site_estimates else "no_own_estimate")


def _notes(name: str, answer: Answer, estimation: Estimation, selected: bool) -> list[Notice]:
    notes = [notice("said", what=caution) for caution in answer.cautions]
    if cause := why_not_borrowed(name, answer, estimation):
        notes.append(notice("not_borrowed", why=cause))
    if not selected and name in estimation.sources_of(RECIPES["fed_adaptive"]):
        by_chance = name in estimation.rejected_by_chance
        notes.append(notice("kept_by_bonferroni" if by_chance else "used_anyway"))
    is_whole = name not in estimation.parts.partial
    if estimation.analysis.needs_untilted and is_whole and not answer.naive_augmentation:
        notes.append(notice("only_tilted"))
    if estimation.parts.size[name] == 0:
        notes.append(notice("weight_zero"))
    if answer.dropped and answer.dropped.fewer_than:
        notes.append(notice("few_dropped", least=answer.dropped.value))
    if answer.clipped and answer.clipped.fewer_than:
        notes.append(notice("few_clipped", least=answer.clipped.value))
    return notes
