"""What an exchange is. `registry.py` lists them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.estimation.source_fit import SourceFit
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Summary
from flower_tfl.study.design import Model


class DisclosureRules(Protocol):
    """What an exchange asks of the site's policy as it works. `ReplyGate` answers."""

    def allows(self, tilt: Tilt) -> Mask: ...

    def needs_continuous_weights(self, fit: SourceFit) -> bool: ...

    def influential(self, influences: Sequence[Floats]) -> Mask: ...


@dataclass(frozen=True, eq=False)
class Computed:
    """A source's numbers, ready for the gate.

    arrays   P_m and ψ_m under the reply's names, with a row for the data and each replicate sent
    exposed  whether they show the influence of one patient, or cluster, who stands out
    """

    arrays: dict[str, Floats]
    exposed: bool
    summary: Summary | None = None
    cautions: tuple[Reason, ...] = ()


@dataclass(frozen=True, eq=False)
class Received:
    """P_m with ρ and without, and G(ψ_m), by source, paired with the target's replicates."""

    P: dict[str, Uncertain]
    untilted_P: dict[str, Uncertain]
    G: dict[str, Uncertain]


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
            found.setdefault(target.study.model("outcome", site), {})[site] = psi.values
    return found
