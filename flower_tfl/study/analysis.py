"""A study compiled: what the statistics and the words need to know of it, worked out once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

from flower_tfl.numerics.families import IDENTITY, Family
from flower_tfl.study.design import ROLES, Model, Part, Role
from flower_tfl.study.estimator_table import RECIPES, Estimator, Pipeline, Recipe
from flower_tfl.study.formula import Factor
from flower_tfl.study.outcomes import (
    KINDS,
    LINKS,
    FollowUpKind,
    OutcomeKind,
    follow_up_kind,
    kind_name,
)
from flower_tfl.study.plan import Study


@dataclass(frozen=True, eq=False)
class Analysis:
    """What follows from a study's keys.

    pipeline    how the sites are fitted, and what the sources send
    follow_up   what W is a model of; None where W = 1
    link        l, of the structural model
    arms        their names, the control first; a table holds each row's position among them
    structural  η
    tilting     t
    recipes     the study's estimators, in the table's order
    """

    study: Study
    pipeline: Pipeline
    kind: OutcomeKind
    follow_up: FollowUpKind | None
    link: Family
    arms: tuple[str, ...]
    structural: Model
    tilting: Model
    recipes: dict[Estimator, Recipe]

    @property
    def contrasts(self) -> range:
        """The arms that are each compared with the control."""
        return range(1, len(self.arms))

    @property
    def roles(self) -> list[Role]:
        """The models that the study uses."""
        unused = {"tilting": not self.study.needs_tilting, "follow_up": self.follow_up is None}
        return [role for role in ROLES if not unused.get(role)]

    @property
    def is_weighted(self) -> bool:
        return self.follow_up is not None or self.study.sample_weights is not None

    @property
    def has_ratios(self) -> bool:
        return self.link is not IDENTITY

    @property
    def is_conditional(self) -> bool:
        """Whether a ratio compares patients who are alike in something, or whole populations."""
        return self.structural.variables != (self.study.treatment,)

    @property
    def needs_untilted(self) -> bool:
        return any(recipe.is_untilted for recipe in self.recipes.values())

    @property
    def sends_replicates(self) -> bool:
        """Whether the sites' bootstrap draws travel. Otherwise only the target makes any."""
        return self.pipeline.name == "replicates"

    @property
    def sources_trim(self) -> bool:
        """Whether a site leaves out what its policy would not release, and answers the rest."""
        return self.pipeline.name == "partial"

    @property
    def is_learnt(self) -> bool:
        return self.study.adjustment == "learnt"

    @property
    def sends_outcome_sd(self) -> bool:
        """Whether sources send Y's SD: fed_adaptive needs it, and a target may lack it."""
        study = self.study
        if self.has_ratios or not study.needs_outcome_models:
            return False
        return study.target_data == "covariates" or self.kind.has_events or bool(study.time)

    @property
    def rows_sent(self) -> int:
        """Of R, P_m and ψ_m: one for the data, and one for each replicate that travels."""
        return self.study.bootstrap.replicates + 1 if self.sends_replicates else 1

    @property
    def selects(self) -> bool:
        """Whether any of the study's estimators uses the selection test."""
        wanted = any(recipe.sources == "selected" for recipe in self.recipes.values())
        return wanted and self.pipeline.tests_sources

    @cached_property
    def within_arm(self) -> Model:
        """h: η's distinct columns once the treatment is fixed, the intercept first."""
        treatment = self.study.treatment
        columns: dict[tuple[Part, ...], str] = {}
        for name, parts in zip(self.structural.names, self.structural.parts, strict=True):
            if parts and parts[0].factor.column == treatment:
                arm = parts[0]
                prefix = f"{treatment}[{self.arms[arm.index]}]" if arm.is_level else treatment
                name = name.removeprefix(f"{prefix}:")
                parts = parts[1:]
            columns.setdefault(parts, name)
        terms = dict.fromkeys(tuple(part.factor for part in parts) for parts in columns if parts)
        return Model(tuple(terms), tuple(columns.values()), tuple(columns))

    @cached_property
    def by_arm(self) -> Model:
        """h in each arm in turn, and 0 in the others."""
        arm = Factor(self.study.treatment)
        h = self.within_arm
        names = []
        parts = []
        for index, label in enumerate(self.arms):
            for name, its_parts in zip(h.names, h.parts, strict=True):
                names.append(f"{arm.column}[{label}]" + (f":{name}" if its_parts else ""))
                parts.append((Part(arm, index, True), *its_parts))
        return Model(((arm,), *((arm, *term) for term in h.terms)), tuple(names), tuple(parts))


def compile_analysis(study: Study) -> Analysis:
    kind = KINDS[kind_name(vars(study))]
    return Analysis(
        study=study,
        pipeline=study.pipeline,
        kind=kind,
        follow_up=follow_up_kind(study),
        link=LINKS[study.link or kind.family.link_name],
        arms=study.levels_of(study.treatment),
        structural=study.model("structural"),
        tilting=study.model("tilting"),
        recipes={name: recipe for name, recipe in RECIPES.items() if name in study.estimators},
    )


def columns_behind(names: Sequence[str], study: Study) -> list[str]:
    """The covariates behind design columns and cells with these names."""
    named = set(names)
    for model in (study.model("structural"), study.model("tilting")):
        for name, parts in zip(model.names, model.parts, strict=True):
            named |= {part.factor.column for part in parts if name in names}
    return [
        column
        for column in study.adjusters
        if column in named or any(f":{column}[" in f":{name}" for name in names)
    ]


# The groups of patients, by arm and modifier, that the structural model compares.


Cell = dict[str, int]
"""Each of some columns' level, by its position."""


def possible_cells(analysis: Analysis) -> dict[str, Cell]:
    """Every cell that some site may have, under the name that its cross-tabulation gives it.

    A column without levels is a factor only at a site where it holds nothing but 0 and 1. So the
    treatment is crossed with every subset of each interaction's modifiers.
    """
    study = analysis.study
    cells: dict[str, Cell] = {}
    for term in ((Factor(study.treatment),), *analysis.structural.terms):
        if term[0].column != study.treatment:
            continue
        modifiers = [factor.column for factor in term[1:] if factor.is_plain]
        for size in range(len(term)):
            for subset in combinations(modifiers, size):
                cells |= _cells_of(study, (study.treatment, *subset))
    return cells


def _cells_of(study: Study, columns: Sequence[str]) -> dict[str, Cell]:
    cells = {}
    for positions in product(*(range(len(study.levels_of(column))) for column in columns)):
        pairs = list(zip(columns, positions, strict=True))
        name = ":".join(f"{column}[{study.levels_of(column)[at]}]" for column, at in pairs)
        cells[name] = dict(pairs)
    return cells
