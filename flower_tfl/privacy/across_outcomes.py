"""Two outcomes in one message must not differ by a few patients, any more than two messages may."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.numerics.arrays import Floats
from flower_tfl.privacy.rules import ISOLATED
from flower_tfl.privacy.sketches import (
    ANY_OUTCOME,
    Place,
    RowsBehind,
    Sketch,
    few_apart,
    has_slopes,
    make_sketch,
    patients_apart,
)
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.site_file import PolicyTable

KEY = b"within one message"
"""These sketches are never stored, so their key is no secret."""


def for_one_outcome(policy: PolicyTable) -> PolicyTable:
    """A site approves the whole study, and an outcome's own study has another fingerprint."""
    return policy.model_copy(update={"approved_studies": None})


def are_near(one: RowsBehind, other: RowsBehind, policy: PolicyTable) -> bool:
    return bool(_few_apart(make_sketch(one, KEY), make_sketch(other, KEY), policy))


def _few_apart(new: Sketch, old: Sketch, policy: PolicyTable) -> list[Place]:
    return few_apart(patients_apart(new, old, policy.min_cell), policy)


@dataclass
class AnsweredOutcomes:
    """The outcomes that a reply holds so far."""

    policy: PolicyTable
    sketches: dict[str, Sketch] = field(default_factory=dict)
    values: dict[str, tuple[Table, Floats]] = field(default_factory=dict)

    def admit(self, rows: RowsBehind, table: Table) -> None:
        """Raises Refusal if this outcome's answer, less those, would describe a few patients."""
        if self.policy.min_cell <= 1:
            return
        study, kind = rows.sample.study, rows.sample.analysis.kind
        # Different outcomes' fits have no sums within a cell in common, but for a slope's.
        sketch = make_sketch(rows if has_slopes(rows.sample) else replace(rows, tables=()), KEY)
        for name, earlier in self.sketches.items():
            if places := _few_apart(sketch, earlier, self.policy):
                same_rows = all(one.column.startswith(f"{ANY_OUTCOME} + ") for one in places)
                raise Refusal(reason("near_outcome" if same_rows else "near_rows", name))
        y = kind.outcomes(study, table.columns).y
        alike = {name: own for name, (of, own) in self.values.items() if table.has_rows_of(of)}
        if alike and _single_out_a_row([y, *alike.values()]):
            raise Refusal(reason("near_outcome", *alike))
        self.sketches[study.outcome], self.values[study.outcome] = sketch, (table, y)


def _single_out_a_row(outcomes: Sequence[Floats]) -> bool:
    """As two events and their composite do, if just one patient had both."""
    centred = np.array([(y - y.mean()) / (y.std() or 1) for y in outcomes])
    leverage = np.sum(np.linalg.pinv(centred @ centred.T, 1e-12) @ centred * centred, axis=0)
    return bool(leverage.max() + 1 / len(leverage) > ISOLATED)
