"""The estimators and the pipelines, as two tables of facts.

An estimator says what is solved at the target. A pipeline says how each site is fitted, and what a
source sends. Neither holds any code, so the protocol, the disclosure rules and the report can all
read them. `estimation/estimators.py` and `estimation/pipelines/` do the work.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

# The estimators

Estimator = Literal[
    "target_only", "fed_ss_naive", "fed_ss", "fed_bs", "fed_transport", "fed_adaptive"
]


class Equation(Enum):
    """What M(β) is set equal to. `estimation/estimators.py` solves each."""

    AUGMENTED = "G(ψ_1) + Σ w_m P_m"
    TRANSPORTED = "Σ w_m (G(ψ_m) + P_m)"
    EACH_SITE = "G(ψ_m) + P_m for each site, whose solutions are then combined"


_SOLVED = {
    (Equation.AUGMENTED, "none", False),
    (Equation.AUGMENTED, "all", False),
    (Equation.AUGMENTED, "all", True),
    (Equation.AUGMENTED, "selected", True),
    (Equation.TRANSPORTED, "selected", True),
    (Equation.EACH_SITE, "selected", True),
}
"""Each `equation`, `sources` and `tilts` that `Estimation` knows how to solve together."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The one declaration of an estimator.

    sources         which of the sources that answered it uses
    tilts           whether they are weighted to the target's patients
    title           its name in plain words
    description     its name in a methods paragraph
    assumes         what must hold for it to be right
    colour, marker  its look in figures: Okabe and Ito's palette, and matplotlib's markers
    """

    equation: Equation
    sources: Literal["none", "all", "selected"]
    tilts: bool
    title: str
    description: str
    assumes: str
    colour: str
    marker: str
    can_be_primary: bool = True

    def __post_init__(self) -> None:
        if (self.equation, self.sources, self.tilts) not in _SOLVED:
            raise NotImplementedError(
                f"{self.title}: nothing solves {self.equation.name} with sources={self.sources!r} "
                f"and tilts={self.tilts}. Teach that to `sources_of`, `right_hand_side` and "
                "`solve` in estimation/estimators.py, and then list it in _SOLVED."
            )

    @property
    def needs_outcome_models(self) -> bool:
        """Whether the sources must send ψ_m."""
        return self.equation is not Equation.AUGMENTED

    @property
    def is_untilted(self) -> bool:
        """Whether the sources must send P_m with ρ = 1."""
        return self.sources != "none" and not self.tilts


RECIPES: dict[Estimator, Recipe] = {
    "target_only": Recipe(
        equation=Equation.AUGMENTED,
        sources="none",
        tilts=False,
        title="The target alone",
        description="the doubly robust estimator on the target's data alone",
        assumes="No unmeasured confounding at the target, and a correctly specified propensity "
        "or outcome model.",
        colour="#555555",
        marker="s",
    ),
    "fed_ss_naive": Recipe(
        equation=Equation.AUGMENTED,
        sources="all",
        tilts=False,
        title="All sources, not matched to the target",
        description="the targeted-federated estimator over all sources, without tilting",
        assumes="As fed_ss, and that the sites have the same case mix or the outcome model is "
        "correctly specified.",
        colour="#E69F00",
        marker="v",
    ),
    "fed_ss": Recipe(
        equation=Equation.AUGMENTED,
        sources="all",
        tilts=True,
        title="All sources",
        description="the doubly robust targeted-federated estimator over all sources",
        assumes="As target_only, and that every source's augmentation term is valid for the "
        "target.",
        colour="#56B4E9",
        marker="^",
    ),
    "fed_bs": Recipe(
        equation=Equation.AUGMENTED,
        sources="selected",
        tilts=True,
        title="Selected sources",
        description="the doubly robust targeted-federated estimator with bootstrap selection of "
        "sources",
        assumes="As target_only, and that each selected source's augmentation term is valid for "
        "the target.",
        colour="#0072B2",
        marker="o",
    ),
    "fed_transport": Recipe(
        equation=Equation.TRANSPORTED,
        sources="selected",
        tilts=True,
        title="Full pooling",
        description="the weighted mean of each site's doubly robust equation for the target",
        assumes="That conditional mean outcomes are the same at every site (transportability). "
        "Its intervals are too narrow if they are not.",
        colour="#CC79A7",
        marker="P",
        can_be_primary=False,
    ),
    "fed_adaptive": Recipe(
        equation=Equation.EACH_SITE,
        sources="selected",
        tilts=True,
        title="Adaptive borrowing",
        description="a robust meta-analytic-predictive combination of each site's doubly robust "
        "estimate for the target, with half-normal priors on the between-site standard deviations",
        assumes="That the target is exchangeable with the sources, up to their between-site SD. "
        "It cannot detect a bias that all the sources share.",
        colour="#D55E00",
        marker="D",
    ),
}

DEFAULT_ESTIMATORS: tuple[Estimator, ...] = (
    "target_only",
    "fed_ss_naive",
    "fed_ss",
    "fed_bs",
    "fed_transport",
    "fed_adaptive",
)
"""Never add to this. A fingerprint leaves defaults out, so approved studies would change unseen."""

PRIVATE_ESTIMATORS: tuple[Estimator, ...] = ("target_only", "fed_transport", "fed_adaptive")
"""The private exchange's default, to which the same applies.

The rest add a source's P_m to the target's own G, and a private P_m also undoes ψ_m's noise.
"""


# The pipelines

PipelineName = Literal["replicates", "summary", "partial", "private"]
ExactFit = Literal["glm", "ridge", "learnt"]


@dataclass(frozen=True)
class Pipeline:
    """How a study turns each site's rows into evidence.

    name           what a source sends; `estimation/pipelines/` has a file of each name
    source_fit     how a source fits ρ, π and g
    target_fit     how the target fits π and g
    tests_sources  whether a source can be left out for disagreeing with the target
    estimators     those that it can give
    """

    name: PipelineName
    source_fit: ExactFit | Literal["noisy"]
    target_fit: ExactFit
    tests_sources: bool = True
    estimators: tuple[Estimator, ...] = tuple(RECIPES)


PIPELINES: dict[tuple[str, str], Pipeline] = {
    ("replicates", "glm"): Pipeline("replicates", "glm", "glm"),
    ("summary", "glm"): Pipeline("summary", "glm", "glm"),
    ("summary", "penalised"): Pipeline("partial", "ridge", "ridge"),
    ("summary", "learnt"): Pipeline("partial", "learnt", "learnt"),
    ("private", "glm"): Pipeline(
        "private", "noisy", "glm", tests_sources=False, estimators=PRIVATE_ESTIMATORS
    ),
    ("private", "penalised"): Pipeline(
        "private", "noisy", "ridge", tests_sources=False, estimators=PRIVATE_ESTIMATORS
    ),
}
"""By the study's keys `exchange` and `adjustment`. `validity.py` refuses any other pair."""
