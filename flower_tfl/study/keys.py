"""The keys of a study file, and the columns and models that follow from them."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    ValidationInfo,
    field_validator,
    model_validator,
)

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.study.design import SITE_ROLES, Model, Role, compile_model
from flower_tfl.study.eligibility import (
    Criterion,
    criterion_as_json,
    read_criterion,
    with_eligible_levels,
)
from flower_tfl.study.estimator_table import (
    DEFAULT_ESTIMATORS,
    PIPELINES,
    PRIVATE_ESTIMATORS,
    RECIPES,
    Estimator,
    Pipeline,
)
from flower_tfl.study.formula import Factor, Term, parse_formula
from flower_tfl.study.outcomes import KINDS, follow_up_kind, kind_name
from flower_tfl.study.settings import (
    SETTINGS_FORMAT,
    Epsilon,
    ExchangeName,
    Format,
    Label,
    Name,
    Number,
    Section,
    Settings,
    Text,
    Whole,
    tidy_text,
)

Share = Annotated[Number, Field(gt=0, lt=1)]


def _bounds(pair: object) -> object:
    """Two bounds, with `inf` replaced by the largest number that data may hold.

    That bounds nothing either, and a message can carry it.
    """
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError("should be two numbers, the least and the greatest, such as [18, 110]")
    ends = {math.inf: limits.MAGNITUDE, -math.inf: -limits.MAGNITUDE}
    return [ends.get(end, end) if isinstance(end, float) else end for end in pair]


def _ascending(numbers: tuple[float, ...]) -> tuple[float, ...]:
    if any(later <= earlier for earlier, later in pairwise(numbers)):
        raise ValueError("should be in ascending order, with no number twice")
    return numbers


Bounds = Annotated[tuple[Number, Number], BeforeValidator(_bounds), AfterValidator(_ascending)]
Cuts = Annotated[
    tuple[Number, ...], Field(min_length=1, max_length=limits.CUTS), AfterValidator(_ascending)
]
Rule = Annotated[Criterion, PlainValidator(read_criterion), PlainSerializer(criterion_as_json)]


def _with_private_defaults(keys: dict[str, Any]) -> dict[str, Any]:
    """Raw keys, with the private exchange's own estimators and primary.

    The usual defaults give way even if they are spelt out, as in a copy of another study.
    """
    listed = keys.get("estimators")
    primary = keys.get("primary")
    is_usual = isinstance(listed, list | tuple) and tuple(listed) == DEFAULT_ESTIMATORS
    if listed is None or is_usual:
        listed = PRIVATE_ESTIMATORS
    primary_is_default = primary is None or (is_usual and primary == "fed_bs")
    if primary_is_default and isinstance(listed, list | tuple) and "fed_adaptive" in listed:
        keys = keys | {"primary": "fed_adaptive"}
    return keys | {"estimators": listed}


def _without_target_outcomes(keys: dict[str, Any]) -> dict[str, Any]:
    """Raw keys for a target that gives only covariates, less the estimators that need more."""
    impossible = [name for name, recipe in RECIPES.items() if not recipe.needs_outcome_models]
    listed = keys.get("estimators")
    if listed is None:
        listed = DEFAULT_ESTIMATORS
    if isinstance(listed, list | tuple):
        listed = [name for name in listed if name not in impossible]

    primary = keys.get("primary", "fed_bs")
    if primary == "fed_bs":
        primary = "fed_adaptive"
    if primary != "fed_adaptive" or (isinstance(listed, list) and primary not in listed):
        raise InputError(
            'with target_data = "covariates", only fed_adaptive can give the answer. '
            "Remove the keys 'primary' and 'estimators'."
        )
    return {**keys, "estimators": listed, "primary": primary}


def _with_listed_primary(keys: dict[str, Any]) -> dict[str, Any]:
    """Raw keys whose primary is the first listed estimator that can be, if fed_bs is left out."""
    listed = keys.get("estimators")
    if "primary" in keys or not isinstance(listed, list | tuple) or "fed_bs" in listed:
        return keys
    for name in listed:
        if name in tuple(RECIPES) and RECIPES[name].can_be_primary:  # a name may be unhashable
            return {**keys, "primary": name}
    return keys


class SiteModels(Section):
    propensity: Text | None = None
    outcome: Text | None = None
    follow_up: Text | None = None


class Models(SiteModels):
    structural: Text | None = None
    tilting: Text | None = None


class Bootstrap(Section):
    replicates: Annotated[Whole, Field(ge=2, le=limits.REPLICATES)] = 250
    scheme: Literal["resample", "bayesian"] = "resample"
    cluster: Name | None = None


class Selection(Section):
    rule: Literal["joint", "each", "none"] = "joint"
    level: Share = 0.95


class FurtherOutcome(Section):
    """An `[outcomes.NAME]` table. A key left out is the primary's, and `time = ""` is none."""

    role: Literal["secondary", "negative_control"] = "secondary"
    family: Literal["binary", "count", "continuous", "survival"] | None = None
    time: Name | Literal[""] | None = None
    horizon: Annotated[Number, Field(gt=0, le=limits.MAGNITUDE)] | None = None
    measure: Literal["risk", "rmst"] | None = None
    link: Literal["logit", "log", "identity"] | None = None


class StudyKeys(Settings):
    """A study's keys, each valid by itself. A `Study` is one whose keys also fit each other."""

    format: Format = SETTINGS_FORMAT
    name: Annotated[Text, Field(max_length=limits.NAME_LENGTH), AfterValidator(tidy_text)] = ""
    outcome: Name
    family: Literal["binary", "count", "continuous", "survival"]
    treatment: Name
    covariates: Annotated[tuple[Name, ...], Field(max_length=limits.DESIGN_COLUMNS)] = ()
    modifiers: Annotated[tuple[Name, ...], Field(max_length=limits.STRUCTURAL_COLUMNS)] = ()
    missing: Literal["error", "drop"] = "error"
    missing_values: Annotated[tuple[Label, ...], Field(max_length=limits.LEVELS)] = ()
    estimators: Annotated[tuple[Estimator, ...], Field(min_length=1)] = DEFAULT_ESTIMATORS
    primary: Estimator = "fed_bs"
    weights: Literal["size", "equal"] | dict[str, float] = "size"
    level: Share = 0.95
    clip: Annotated[Number, Field(ge=0, lt=0.5)] = 0.01
    min_sources: Annotated[Whole, Field(ge=0, le=10**6)] = 1
    time: Name | None = None
    horizon: Annotated[Number, Field(gt=0, le=limits.MAGNITUDE)] | None = None
    measure: Literal["risk", "rmst"] = "risk"
    sample_weights: Name | None = None
    missing_outcome: Literal["weight"] | None = None
    missing_covariates: Literal["indicator"] | None = None
    link: Literal["logit", "log", "identity"] | None = None
    exchange: ExchangeName = "replicates"
    epsilon: Epsilon | None = None
    adjustment: Literal["glm", "penalised", "learnt"] = "glm"
    population: Literal["all", "treated", "overlap"] = "all"
    describe: StrictBool = False
    target_data: Literal["all", "covariates"] = "all"
    shared_bias: Annotated[Number, Field(ge=0, le=limits.MAGNITUDE)] = 0
    levels: dict[Name, tuple[Label, ...]] = Field(default_factory=dict)
    models: Models = Models()
    sites: dict[Name, SiteModels] = Field(default_factory=dict, max_length=limits.SITE_MODELS)
    bootstrap: Bootstrap = Bootstrap()
    selection: Selection = Selection()
    ranges: dict[Name, Bounds] = Field(default_factory=dict)
    caps: dict[Name, Bounds] = Field(default_factory=dict)
    subgroups: dict[Name, Cuts] = Field(default_factory=dict)
    labels: dict[Name, Name] = Field(default_factory=dict)
    eligibility: dict[Name, Rule] = Field(default_factory=dict, max_length=limits.DESIGN_COLUMNS)
    codes: dict[Name, dict[Label, Label]] = Field(default_factory=dict)
    outcomes: dict[Name, FurtherOutcome] = Field(default_factory=dict, max_length=limits.OUTCOMES)

    # What the sites need to know

    @property
    def adjusters(self) -> tuple[str, ...]:
        """X: the covariates, with any modifier that is not listed among them."""
        return tuple(dict.fromkeys(self.covariates + self.modifiers))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns whose values are analysed: all but those of clusters and eligibility."""
        optional = (name for name in (self.time, self.sample_weights) if name is not None)
        return (self.outcome, self.treatment, *self.adjusters, *optional)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that a site must have, for the primary outcome."""
        cluster = () if self.bootstrap.cluster is None else (self.bootstrap.cluster,)
        return tuple(dict.fromkeys([*self.variables, *cluster, *self.eligibility]))

    @property
    def effect_modifiers(self) -> tuple[str, ...]:
        """The listed modifiers, and whatever else the structural model crosses with treatment."""
        arm = Factor(self.treatment)
        with_treatment = [term for term in self.model("structural").terms if arm in term]
        crossed = [factor.column for term in with_treatment for factor in term[1:]]
        return tuple(dict.fromkeys([*self.modifiers, *crossed]))

    @property
    def may_lack(self) -> tuple[str, ...]:
        """The covariates that a patient may be without. None is in the structural model."""
        if not self.missing_covariates:
            return ()
        needed = self.model("structural").variables + self.modifiers
        return tuple(name for name in self.covariates if name not in needed)

    @property
    def pipeline(self) -> Pipeline:
        """How the sites are fitted, and what the sources send."""
        return PIPELINES[self.exchange, self.adjustment]

    @property
    def is_penalised(self) -> bool:
        """Learnt adjustment starts from the ridge models, and sends what they do."""
        return self.adjustment != "glm"

    @property
    def needs_tilting(self) -> bool:
        return any(RECIPES[name].tilts for name in self.estimators)

    @property
    def needs_outcome_models(self) -> bool:
        return any(RECIPES[name].needs_outcome_models for name in self.estimators)

    def levels_of(self, column: str) -> tuple[str, ...]:
        """The levels of a categorical column, the treatment or a binary outcome."""
        return self.levels.get(column, ("0", "1"))

    # Models

    def model(self, role: Role, site: str | None = None) -> Model:
        """The design of η, π, g, t or W, with a site's own formula if it has one."""
        most = limits.STRUCTURAL_COLUMNS if role == "structural" else limits.DESIGN_COLUMNS
        flags = self.may_lack if role in SITE_ROLES else ()
        levels = tuple(self.levels.items())
        return compile_model(self.terms(role, site), self.treatment, levels, most, flags=flags)

    def working_model(self, site: str) -> Model:
        """Under penalised adjustment, the design of ĝ: every term of g, and every term of π."""
        terms = self.terms("outcome", site) + self.terms("propensity", site)
        levels = tuple(self.levels.items())
        most = 3 * limits.DESIGN_COLUMNS
        return compile_model(terms, self.treatment, levels, most, flags=self.may_lack)

    def profile(self, variables: Iterable[str]) -> Model:
        """Variables as they are, with a column for every level: for describing a population."""
        terms = tuple((Factor(variable),) for variable in variables)
        levels = tuple(self.levels.items())
        most = limits.DESIGN_COLUMNS * limits.LEVELS
        return compile_model(terms, self.treatment, levels, most, every_level=True)

    def terms(self, role: Role, site: str | None = None) -> tuple[Term, ...]:
        """A model's terms: from the site's own formula, or else the study's, or else by default."""
        formula = getattr(self.sites.get(site or ""), role, None)
        if formula is None:
            formula = getattr(self.models, role)
        if formula is None:
            return self._default_terms(role, site)
        if role == "outcome" and self.is_penalised:
            return parse_formula(formula) + self.terms("structural")
        return parse_formula(formula)

    def _default_terms(self, role: Role, site: str | None) -> tuple[Term, ...]:
        if role == "follow_up":
            return self.terms("outcome", site) if follow_up_kind(self) in ("seen", "time") else ()
        if role == "structural":
            arm = Factor(self.treatment)
            modifiers = [Factor(name) for name in self.modifiers]
            main_effects = [(modifier,) for modifier in modifiers]
            interactions = [(arm, modifier) for modifier in modifiers]
            return ((arm,), *main_effects, *interactions)
        covariates = tuple((Factor(name),) for name in self.adjusters)
        return covariates + self.terms("structural") if role == "outcome" else covariates

    # Defaults, and values that need more than a type

    @model_validator(mode="before")
    @classmethod
    def _fill_in_defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """Set the keys whose defaults depend on other keys."""
        keys = with_eligible_levels(keys)
        if keys.get("exchange") == "private":
            keys = _with_private_defaults(keys)
        if keys.get("target_data") == "covariates":
            return _without_target_outcomes(keys)
        return _with_listed_primary(keys)

    @field_validator("link")
    @classmethod
    def _own_link_is_no_choice(cls, link: str | None, given: ValidationInfo) -> str | None:
        """Drop the family's own link, so that naming it makes the same study as naming none."""
        kind = KINDS.get(kind_name(given.data))
        return None if kind and link == kind.family.link_name else link

    @field_validator("weights", mode="plain")
    @classmethod
    def _check_weights(cls, weights: Any) -> Any:
        if isinstance(weights, str) and weights in ("size", "equal"):
            return weights
        try:
            named = {str(site): float(weight) for site, weight in weights.items()}
        except (AttributeError, TypeError, ValueError, OverflowError):
            named = {}
        if not any(named.values()) or not all(0 <= w < limits.MAGNITUDE for w in named.values()):
            raise ValueError(
                'should be "size", "equal" or a table of site = weight, with no weight '
                "negative and not all of them 0"
            )
        return named
