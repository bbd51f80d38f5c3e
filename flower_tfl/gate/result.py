"""What the target may publish. A result describes its patients, so it obeys its policy too."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from flower_tfl.findings.records import Characteristic, Findings, Subgroup
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table


def release_result(findings: Findings, policy: PolicyTable) -> Findings:
    about = findings.diagnostics
    shown = {
        "min_cell": policy.min_cell,
        "baseline": _baseline(about.baseline, policy),
        "overlap": [_withheld(arm, policy, with_complement=False) for arm in about.overlap],
    }
    subgroups = _subgroups(findings.subgroups, policy)
    return findings.model_copy(
        update={"subgroups": subgroups, "diagnostics": about.model_copy(update=shown)}
    )


def release_notes(table: Table, policy: PolicyTable) -> list[str]:
    """What was found on reading the data, without any patient's value, line or thin count."""
    return [note.discreet(policy.min_cell) for note in table.notes]


def _subgroups(subgroups: list[Subgroup], policy: PolicyTable) -> list[Subgroup]:
    """If one of a modifier's subgroups is thin, the others' sizes would give it away."""
    thin = {one.modifier for one in subgroups if (one.rows or 0) < policy.min_cell}
    withheld = {"rows": None, "outcome_sd": None}
    return [one.model_copy(update=withheld) if one.modifier in thin else one for one in subgroups]


def _baseline(rows: list[Characteristic], policy: PolicyTable) -> list[Characteristic]:
    shown = []
    for _, group in groupby(rows, lambda row: row.column):
        levels = list(group)
        arms = [_withheld(arm, policy) for arm in zip(*(row.counts for row in levels), strict=True)]
        for index, row in enumerate(levels):
            shown.append(row.model_copy(update={"counts": [arm[index] for arm in arms]}))
    return shown


def _withheld(
    counts: Sequence[int | None], policy: PolicyTable, with_complement: bool = True
) -> list[int | None]:
    """Hide thin counts; if just one, the next smallest too, lest the total give it away."""
    values = np.array(counts, dtype=float)
    hide = (values > 0) & (values < policy.min_cell)
    if with_complement and hide.sum() == 1:
        hide[np.where(hide | (values == 0), np.inf, values).argmin()] = True
    return [None if hidden else count for count, hidden in zip(counts, hide, strict=True)]
