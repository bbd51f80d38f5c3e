"""A site's flow of patients, with a count withheld wherever two would differ by a few patients."""

from collections.abc import Sequence

from flower_tfl.data.table import Loss, Table
from flower_tfl.study.plan import ANALYSED, COMPLETE, ELIGIBLE, READ, WEIGHTED, Study, flow_steps
from flower_tfl.study.site_file import PolicyTable

NONE = Loss(0, 0)


def release_flow(
    study: Study, table: Table, policy: PolicyTable, may_have_trimmed: bool = False
) -> dict[str, int | None]:
    """The rows left after each step. `table` holds those that are analysed.

    A source that names an empty cell may have set a few rows aside, and must not tell whether.
    """
    steps, criteria = flow_steps(study), 2 * len(study.eligibility)
    if may_have_trimmed or not table.losses:
        return dict.fromkeys(steps, None) | {ANALYSED: table.rows}
    dropped, without_weight = [*table.losses[criteria:], NONE][:2]
    named = dict(zip(steps[1:], table.losses[:criteria], strict=False))
    named |= {COMPLETE: dropped, WEIGHTED: without_weight}
    losses = {step: named.get(step, NONE) for step in steps}

    def is_safe(one: str, other: str) -> bool:
        first, last = sorted(map(steps.index, (one, other)))
        between = steps[first + 1 : last + 1]
        # The count of rows dropped is sent too, and could be subtracted.
        gaps = between, [step for step in between if step != COMPLETE]
        return not any(_is_thin([losses[step] for step in gap], table, policy) for gap in gaps)

    eligible = [step for step in steps if step.startswith(ELIGIBLE)][-1:]
    shown: list[str] = []
    for step in (ANALYSED, *eligible, READ, *reversed(steps)):
        if all(is_safe(step, other) for other in shown):
            shown.append(step)
    return {
        step: table.rows + sum(losses[one].rows for one in steps[index + 1 :])
        if step in shown
        else None
        for index, step in enumerate(steps)
    }


def _is_thin(losses: Sequence[Loss], table: Table, policy: PolicyTable) -> bool:
    """One cluster can lose rows at several steps, so clusters are not added up."""
    patients = sum(one.rows for one in losses)
    if policy.count == "clusters" and table.cluster is not None:
        patients = max((one.clusters for one in losses), default=0)
    return 0 < patients < policy.min_cell
