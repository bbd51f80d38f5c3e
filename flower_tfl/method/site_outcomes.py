"""What became of each site, in numbers and in words."""

import numpy as np

from flower_tfl.method.effects import interval
from flower_tfl.method.estimators import Estimation
from flower_tfl.method.findings import Shift, Site, Status
from flower_tfl.method.selection import Verdict, has_enough
from flower_tfl.numerics.arrays import Floats, covariance, finite_rows, freedom
from flower_tfl.numerics.inference import wald_test
from flower_tfl.protocol.advice import explain
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.protocol.reasons import FAULTS, Reason
from flower_tfl.steps.target import Target
from flower_tfl.study.plan import Study


def target_site(target: Target) -> Site:
    return Site(
        name=target.name,
        status="target",
        reason="The population that the estimates are for.",
        notes=[
            *(note.discreet(target.policy.min_cell) for note in target.table.notes),
            *(caution.text for caution in target.cautions),
        ],
        rows=target.table.rows,
        dropped=target.table.dropped,
        clipped=target.clipped,
        clusters=target.table.clusters,
        effective_n=target.table.rows,
        failed_replicates=_lost(target.predictions + target.augmentation),
    )


def absent_site(outcome: Reply | Silence, study: Study) -> Site:
    if isinstance(outcome, Silence):
        return Site(name=outcome.site, status=outcome.status, reason=outcome.reason)
    why = outcome.content
    assert isinstance(why, Reason)
    status: Status = "failed" if why.code in FAULTS else "declined"
    return Site(name=outcome.site, status=status, reason=explain(why, study), code=why.code)


def answering_site(
    name: str, answer: Answer, estimation: Estimation, overall: Floats, shift: Shift | None
) -> Site:
    """`overall` is mean d(x), which turns coefficients into the average effect."""
    verdict = estimation.verdicts.get(name)
    parts = [one.values for one in (answer.augmentation, answer.naive_augmentation) if one]
    parts += [estimation.site_estimates[name]] if name in estimation.site_estimates else []
    difference = p_value = None
    own, theirs = estimation.own, estimation.site_estimates.get(name)
    if own is not None and theirs is not None and has_enough(gap := theirs - own):
        spread = covariance(gap[1:])
        difference = interval(overall, gap[0], spread)
        p_value = wald_test(
            gap[0], spread, 1e-12 * float(np.trace(spread)), freedom(gap[1:])
        ).p_value
    selected, why = _explain(estimation.study, verdict)
    return Site(
        name=name,
        status="selected" if selected else "excluded",
        reason=why,
        notes=_notes(name, answer, estimation),
        rows=answer.rows,
        dropped=None if answer.dropped.fewer_than else answer.dropped.value,
        clipped=answer.clipped.value,
        clusters=answer.clusters,
        effective_n=answer.effective_n,
        failed_replicates=max(map(_lost, parts), default=None),
        p_value=None if verdict is None else verdict.p_value,
        difference=difference,
        difference_p_value=p_value,
        shift=shift,
    )


def _lost(replicates: Floats) -> int:
    return int((~finite_rows(replicates[1:])).sum())


def _explain(study: Study, verdict: Verdict | None) -> tuple[bool, str]:
    if verdict is None or not study.asks_for("fed_bs", "fed_transport", "fed_adaptive"):
        return True, "Answered. None of the study's estimators selects sources."
    if study.selection.rule == "none":
        return True, "Answered. The study keeps every source."
    if verdict.p_value is None:
        return False, "Too few of its replicates pair with the target's for the selection test."
    shown = "p < 0.001" if verdict.p_value < 0.001 else f"p = {verdict.p_value:.2g}"
    if verdict.selected:
        return True, f"The selection test found no fault in its adjustment ({shown})."
    return False, f"Its adjustment moves the target's estimate by more than chance ({shown})."


def _notes(name: str, answer: Answer, estimation: Estimation) -> list[str]:
    notes = [caution.text for caution in answer.cautions]
    if name in estimation.unidentified:
        notes.append(estimation.unidentified[name].text)
    elif name in estimation.transported and name not in estimation.site_estimates:
        notes.append(
            "Its own estimate has no finite solution, in the data or in most replicates, so "
            "fed_adaptive leaves it out."
        )
    if isinstance(weights := estimation.study.weights, dict) and weights.get(name) == 0:
        notes.append("The study gives it weight 0.")
    if answer.dropped.fewer_than:
        notes.append(f"It dropped fewer than {answer.dropped.value} rows; the count is withheld.")
    if answer.clipped.fewer_than:
        notes.append(
            f"Fewer than {answer.clipped.value} scores were clipped; the share is an upper bound."
        )
    return notes
