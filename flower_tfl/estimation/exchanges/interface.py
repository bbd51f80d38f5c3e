"""What an exchange is. `registry.py` lists them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from flower_tfl.estimation.evidence import Side
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.estimation.source_fit import SourceFit
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.uncertain import Uncertain, df_of_clusters
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Summary
from flower_tfl.study.design import Model


class DisclosureRules(Protocol):
    """What an exchange asks of the site's policy as it works. `ReplyGate` answers."""

    def allows(self, tilt: Tilt) -> Mask: ...

    def needs_continuous_weights(self, fit: SourceFit) -> bool: ...

    def withholds_untilted(self) -> bool: ...

    def influential(self, influences: Sequence[Floats]) -> Mask: ...


@dataclass(frozen=True, eq=False)
class Computed:
    """A source's numbers, ready for the gate.

    arrays   P_m and ψ_m under the reply's names, with a row for the data and each replicate sent
    exposed  whether they show the influence of one patient, or cluster, who stands out
    cell_sizes, dispersion  under penalised adjustment, what they are worth
    learning_gains  under learnt adjustment, how far the learners improved on the formulas
    """

    arrays: dict[str, Floats]
    exposed: bool
    summary: Summary | None = None
    cautions: tuple[Reason, ...] = ()
    cell_sizes: dict[str, float] | None = None
    dispersion: float | None = None
    learning_gains: dict[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Received:
    """P_m with ρ and without, and G(ψ_m), by source, paired with the target's replicates.

    They are of the sources that answered the whole question, and not of the `partial` ones. Under
    penalised adjustment, `sides` are for fed_adaptive, from every site with an outcome model.
    """

    P: dict[str, Uncertain]
    untilted_P: dict[str, Uncertain]
    G: dict[str, Uncertain]
    sides: dict[str, Side] = field(default_factory=dict)
    partial: set[str] = field(default_factory=set)

    def add(
        self,
        site: str,
        answer: Answer,
        G: Floats | None,
        noise: Sequence[Floats | float] = (0, 0, 0),
    ) -> None:
        """`noise` is what the replicates of P_m, of G(ψ_m) and of the untilted P_m still lack."""
        sent = [
            one.values if one else None for one in (answer.augmentation, answer.naive_augmentation)
        ]
        parts = ((self.P, sent[0]), (self.G, G), (self.untilted_P, sent[1]))
        for (found, draws), deviations in zip(parts, noise, strict=True):
            if draws is not None:
                found[site] = Uncertain(draws + deviations, max_df=df_of_clusters(answer.clusters))


@dataclass(frozen=True)
class Exchange:
    """How a source's uncertainty reaches the target: one function at each end."""

    compute: Callable[[SourceFit, DisclosureRules], Computed]
    receive: Callable[[Target, Mapping[str, Answer]], Received]


def coefficients_by_model(
    target: Target, answers: Mapping[str, Answer]
) -> dict[Model, dict[str, Floats]]:
    """ψ_m, grouped by outcome design, so that each design is made once."""
    found: dict[Model, dict[str, Floats]] = {}
    for site, answer in answers.items():
        if psi := answer.outcome_coefficients:
            model = target.study.model("outcome", site)
            found.setdefault(model, {})[site] = psi.of(model.names)
    return found
