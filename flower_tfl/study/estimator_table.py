"""The estimators, as a table: what each needs, whom it uses, and its right-hand side."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

Estimator = Literal[
    "target_only", "fed_ss_naive", "fed_ss", "fed_bs", "fed_transport", "fed_adaptive"
]


class Equation(Enum):
    """What M(β) is set equal to. `estimation/estimators.py` has a function for each."""

    AUGMENTED = "G(ψ_1) + Σ w_m P_m"
    TRANSPORTED = "Σ w_m (G(ψ_m) + P_m)"
    EACH_SITE = "G(ψ_m) + P_m for each site, whose solutions are then combined"


@dataclass(frozen=True)
class Recipe:
    equation: Equation
    sources: Literal["none", "all", "selected"]
    tilts: bool
    can_be_primary: bool = True

    @property
    def needs_outcome_models(self) -> bool:
        return self.equation is not Equation.AUGMENTED

    @property
    def is_untilted(self) -> bool:
        return self.sources != "none" and not self.tilts


RECIPES: dict[Estimator, Recipe] = {
    "target_only": Recipe(Equation.AUGMENTED, sources="none", tilts=False),
    "fed_ss_naive": Recipe(Equation.AUGMENTED, sources="all", tilts=False),
    "fed_ss": Recipe(Equation.AUGMENTED, sources="all", tilts=True),
    "fed_bs": Recipe(Equation.AUGMENTED, sources="selected", tilts=True),
    "fed_transport": Recipe(
        Equation.TRANSPORTED, sources="selected", tilts=True, can_be_primary=False
    ),
    "fed_adaptive": Recipe(Equation.EACH_SITE, sources="selected", tilts=True),
}
ESTIMATORS = tuple(RECIPES)
PRIVATE_ESTIMATORS: tuple[Estimator, ...] = ("target_only", "fed_transport", "fed_adaptive")
"""The rest add a source's P_m to the target's own G, and a private P_m also undoes ψ_m's noise."""
