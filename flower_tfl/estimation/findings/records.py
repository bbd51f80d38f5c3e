"""All that an analysis found, as plain data: the content of result.json.

It holds no patient's row, and neither R nor any other replicate. Add fields with defaults only,
so that every stored result keeps opening. The last section has the notices, which become words
before a result is stored.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self, final

import pydantic

from flower_tfl.numerics.uncertain import two_sided_p
from flower_tfl.protocol.reasons import Severity
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.estimator_table import Estimator
from flower_tfl.study.plan import Study

RESULT_FORMAT = 4
"""Format 1 has chi-square tests, and neither the arms' means nor the subgroups' SDs. Format 2 has
normal intervals even with few clusters, and an unweighted baseline table."""

Status = Literal["target", "selected", "excluded", "declined", "failed", "timed_out", "pending"]
Vector = list[float]
Square = list[list[float]]


class Record(pydantic.BaseModel):
    """The base of all that is stored. It is frozen, and refuses unknown keys and infinities."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def but(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        changed = self.model_copy(update=changes)
        vars(changed).pop("analysis", None)  # worked out from the study, which may have changed
        return changed


class Interval(Record):
    """An estimate and its standard error. With clusters, `df` is that of its t interval."""

    estimate: float
    std_error: float | None
    df: int | None = None

    @property
    def p_value(self) -> float:
        error = math.nan if self.std_error is None else self.std_error
        return two_sided_p(self.estimate, error, self.df)

    @property
    def p_value_within_one(self) -> float:
        """The p-value of a risk difference, whose interval is made on the scale of atanh."""
        if abs(self.estimate) >= 1:
            return self.p_value
        return self.but(estimate=math.atanh(self.estimate) * (1 - self.estimate**2)).p_value


class Joint(Record):
    """Estimates with their covariance, which is None where there is no interval."""

    values: Vector
    covariance: Square | None
    df: int | None = None

    @pydantic.model_validator(mode="after")
    def _is_square(self) -> "Joint":
        size = len(self.values)
        rows = self.covariance
        if rows is not None and [len(row) for row in rows] != [size] * size:
            raise ValueError("the covariance does not fit the values")
        return self

    def interval(self, index: int) -> Interval:
        rows = self.covariance
        error = None if rows is None else math.sqrt(max(rows[index][index], 0))
        return Interval(estimate=self.values[index], std_error=error, df=self.df)

    def intervals(self) -> list[Interval]:
        return list(map(self.interval, range(len(self.values))))


class JointTest(Record):
    """A Wald test that several terms are all 0."""

    statistic: float
    df: int
    p_value: float


class Subgroup(Record):
    """Some of the target's patients.

    `modifier` is None for all patients, and `rows` is None if the target's policy withholds it.
    """

    modifier: str | None
    label: str
    rows: int | None
    outcome_sd: float | None = None


class Estimate(Record):
    """One estimator's answer.

    Effects follow `Findings.subgroups`, and `curves` follow `Findings.grids`: for one arm against
    the control, and then for the next.

    weights           each site's share in the estimate
    link_effects      between patients who are alike in the structural model, on the link's scale
    marginal_effects  between the arms' means, on the link's scale; None if not finite
    absolute_effects  the differences of those means
    arm_means         by arm, and then by subgroup
    target_part       what the target's own outcomes contribute
    moved             how far learners moved each arm's overall absolute effect, to first order
    """

    coefficients: Joint
    failed_replicates: int
    weights: dict[str, float]
    link_effects: Joint
    absolute_effects: Joint
    modifier_tests: dict[str, JointTest]
    curves: dict[str, list[Interval]]
    arm_means: list[Vector] = []
    target_part: Literal["own_fit", "one_step", "nothing"] = "own_fit"
    marginal_effects: Joint | None = None
    moved: Vector = []


class Sensitivity(Record):
    """fed_adaptive at each of some values of `shared_bias`.

    A tipping point is the least at which the overall effect's interval changes its verdict on "no
    effect", or None if it never does. That effect is the marginal one; up to format 3 it was the
    conditional one.
    """

    biases: Vector
    estimates: list[Estimate]
    tipping_points: list[float | None]


class Omission(Record):
    """The primary estimate without one source, and its overall effect in each arm.

    Format 2 has only `effect`, the mean over arms.
    """

    site: str
    coefficients: Joint | None
    effect: Interval | None = None
    effects: list[Interval] = []

    @property
    def by_arm(self) -> list[Interval]:
        return self.effects or ([self.effect] if self.effect else [])


class Shift(Record):
    """A source's standardised differences from the target, following `Findings.shift_terms`."""

    before: list[float | None]
    after: list[float | None]


class Characteristic(Record):
    """A row of the baseline table; lists follow the arms. Withheld cells are None.

    `level` is None for an amount, which has means and SDs in place of counts, unless withheld.
    If any patient lacks the amount, `missing` counts them.
    """

    column: str
    level: str | None
    counts: list[int | None] = []
    means: list[float] = []
    sds: list[float] = []
    weighted_shares: list[float | None] = []
    missing: list[int | None] = []


class Balance(Record):
    """Standardised mean difference between the target's arms, before and after weighting by 1/π."""

    term: str
    before: float | None
    after: float | None
    column: str | None = None


class SiteRecord(Record):
    """What became of one site. Below its `min_cell`, `dropped` or a tally is None.

    reason, code    why it has its status, in words, and the code of its refusal if it gave one
    clipped         its patients with a truncated propensity score; below `min_cell`, that bound
    p_value         of the selection test
    differences     its overall effects less the target's, one for each arm but the control
    difference      the most significant of those. Format 2 has only this, as the mean over arms
    left_out        under penalised adjustment, the columns and cells that its message omits
    epsilon         what a private message cost. A source's `rows` are then noisy
    flow            the rows left after each step. The target always has it. A source has it, and
                    `arm_rows`, `baseline` and `balance`, only under `describe`. The target's other
                    tables are in `Diagnostics`
    learning_gains  the share of each formula's out-of-fold loss that its learners removed
    """

    name: str
    status: Status
    reason: str
    code: str | None = None
    notes: list[str] = []
    rows: int | None = None
    dropped: int | None = None
    clipped: int | None = None
    clusters: int | None = None
    effective_n: float | None = None
    failed_replicates: int | None = None
    p_value: float | None = None
    difference: Interval | None = None
    differences: list[Interval] = []
    difference_p_value: float | None = None
    shift: Shift | None = None
    tallies: dict[str, int | None] = {}
    largest_weight: float | None = None
    left_out: list[str] = []
    is_partial: bool = False
    epsilon: float | None = None
    flow: dict[str, int | None] = {}
    arm_rows: list[int | None] = []
    baseline: list[Characteristic] = []
    balance: list[Balance] = []
    learning_gains: dict[str, float] = {}

    @property
    def by_arm(self) -> list[Interval]:
        """The differences, in whichever format they were stored."""
        return self.differences or ([self.difference] if self.difference else [])


class BinCheck(Record):
    """Absolute effects in one range of a modifier: doubly robust, and by the working model."""

    label: str
    robust: Interval
    modelled: float


class ModelCheck(Record):
    """The working model against doubly robust effects, over the ranges of one modifier."""

    modifier: str
    bins: list[BinCheck]
    test: JointTest


@final
class RiskCurves(Record):
    """The target's adjusted risk, and its patients still followed, by arm and then by time.

    `at_risk` is rounded down to a multiple of `rounded_to`. From format 4, each risk is then
    rounded too: to that many of its arm's patients, or to 0.02 if that is less.
    """

    times: Vector
    risks: list[Vector]
    at_risk: list[list[int]]
    rounded_to: int = 1


class Diagnostics(Record):
    """About the target. `overlap` counts each arm's scores in equal bins; None is withheld.

    `population_means` are the request's, for the treated or the overlap population.
    """

    min_cell: int
    arm_rows: list[int | None]
    outcome_mean: float | None
    outcome_sd: float | None
    baseline: list[Characteristic]
    balance: list[Balance]
    overlap: list[list[int | None]]
    model_checks: list[ModelCheck]
    risk_curves: RiskCurves | None = None
    unstable_interval: bool = False
    population_means: dict[str, float] = {}


class NoticeRecord(Record):
    """A warning as a result keeps it. It holds none of the values that its text was made from.

    site   the site that it is about, or several as its text names them; None if there is none
    group  the same for warnings that differ only in names and figures, which are shown as one;
           None if its words came ready made
    """

    code: str
    severity: Severity
    site: str | None
    text: str
    group: int | None = None


class Findings(Record):
    """One outcome's result.

    terms       the structural model's columns
    grids       the points of each continuous modifier's curve
    unanswered  why each estimator without an estimate has none
    spreads     fed_adaptive's between-site SDs
    sites       the target, and then the sources
    outcomes    each further outcome that has an answer; its `role` says what it is for
    sealed      the target accepted only replies that its peers had signed
    notices     a record of each of the `warnings`; None in a result that was stored without them
    """

    format_version: int
    versions: dict[str, str]
    engine: str
    study: Study
    request_id: str
    terms: list[str]
    subgroups: list[Subgroup]
    grids: dict[str, Vector]
    estimates: dict[Estimator, Estimate]
    unanswered: dict[Estimator, str]
    spreads: dict[str, float]
    leave_one_out: list[Omission]
    sites: list[SiteRecord]
    shift_terms: list[str]
    diagnostics: Diagnostics
    warnings: list[str]
    sensitivity: Sensitivity | None = None
    outcomes: dict[str, "Findings"] = {}
    role: Literal["primary", "secondary", "negative_control"] = "primary"
    sealed: bool = False
    notices: list[NoticeRecord] | None = None

    @property
    def shown(self) -> Estimator | None:
        """The estimator that gives the answer: the primary, or failing that fed_adaptive."""
        wanted: list[Estimator] = [self.study.primary, "fed_adaptive"]
        return next((name for name in wanted if name in self.estimates), None)

    @cached_property
    def analysis(self) -> Analysis:
        return compile_analysis(self.study)


# Notices, before they are put into words


@dataclass(frozen=True)
class Notice:
    """Something that a reader should be told: a code of `protocol/catalogue.toml`, with values.

    `values` fill the fields of its text. They are names from the study, figures that describe no
    patient, or further notices.
    """

    code: str
    values: Mapping[str, Any]


def notice(code: str, **values: object) -> Notice:
    return Notice(code, values)


@dataclass(frozen=True)
class DraftFindings:
    """Findings whose texts are still empty, and the notices that belong in them.

    unanswered  for each estimator without an answer, why it has none
    sites       for each site, why it has its status, and then any notes
    """

    findings: Findings
    warnings: list[Notice]
    unanswered: dict[Estimator, Notice]
    sites: dict[str, list[Notice]]
