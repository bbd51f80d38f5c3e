"""What the target keeps between asking and combining."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import final

from flower_tfl.data.table import Table
from flower_tfl.estimation.findings.subgroups import Bins
from flower_tfl.estimation.penalised.augmentation import Learning
from flower_tfl.estimation.penalised.sides import Contribution
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable


@final
@dataclass(frozen=True, eq=False)
class OwnFit:
    """
    P            P_1
    G            G(ψ_1); masked where g's predictions are arbitrary, for the `undetermined` terms
    bin_effects  the doubly robust effect in each of the target's bins, times the bin's share
    inflation    the bootstrap's standard error of the overall effect, over the influence function's
    propensity_scores  (arms, m) the probability of each arm, in the full data
    """

    P: Uncertain
    G: Uncertain
    undetermined: tuple[str, ...]
    bin_effects: Uncertain
    inflation: float
    propensity_scores: Floats
    clipped: int
    cautions: tuple[Reason, ...]
    learning: Learning | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """
    population  the `sample`, with the weights h of the population that the estimates are for
    R          the request's means, in every replicate
    W          in the full data; 0 where an outcome cannot be used
    tallies    the rows that the report counts, as for a source
    own        None if its data allow no fit of its own, and then `obstacle` says why
    subgroups  by each modifier, for the effects; `bins` are finer, for checking the model
    notes      the table's, as they may be published
    as_sent    its population as the request describes it, with any thin level merged
    contribution  under penalised adjustment, its answer as if it were a source
    further    the same for each further outcome; `request` and `plan` are then for all of them
    """

    name: str
    table: Table
    policy: PolicyTable
    request: Request
    sample: Sample
    population: Sample
    structural: Structural
    R: Floats | None
    W: Floats
    tallies: dict[str, Mask]
    own: OwnFit | None
    obstacle: Reason | None
    subgroups: list[Bins]
    bins: list[Bins]
    notes: list[str]
    cautions: tuple[Reason, ...]
    as_sent: Sample
    contribution: Contribution | None = None
    further: Mapping[str, "Target"] = field(default_factory=dict)
    plan: Study | None = None

    @property
    def study(self) -> Study:
        return self.sample.study
