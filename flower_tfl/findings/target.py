"""What the target keeps between asking and combining."""

from dataclasses import dataclass

from flower_tfl.findings.subgroups import Bins
from flower_tfl.method.structural import Structural
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason
from flower_tfl.samples.sample import Sample
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table


@dataclass(frozen=True, eq=False)
class Target:
    """
    R             the tilting columns' means, in every replicate
    P             P_1
    G             G(ψ_1); masked where g's predictions are arbitrary, for the `undetermined` terms
    subgroups     by each modifier, for the effects; `bins` are finer, for checking the model
    bin_effects   the doubly robust effect in each of `bins`, times the bin's share of the rows
    scores        (m,) P(A = 1 | x) in the full data
    notes         the table's, as they may be published
    """

    name: str
    table: Table
    policy: PolicyTable
    request: Request
    sample: Sample
    structural: Structural
    R: Floats | None
    P: Uncertain
    G: Uncertain
    undetermined: tuple[str, ...]
    subgroups: list[Bins]
    bins: list[Bins]
    bin_effects: Uncertain
    scores: Floats
    clipped: int
    cautions: tuple[Reason, ...]
    notes: list[str]

    @property
    def study(self) -> Study:
        return self.sample.study
