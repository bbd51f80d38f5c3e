"""The fixed codes in which a site says why it declined or held back.

A code and the study's own names are all that travel. Whoever reads them adds the words, from
`results/report/advice.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from flower_tfl.errors import InputError

MOST_NAMES = 40

REFUSALS = [
    "unverified_request",
    "study_not_approved",
    "column_not_allowed",
    "identifier",
    "too_many_replicates",
    "exchange_not_allowed",
    "over_budget",
    "ledger_unusable",
    "needs_outcome_model",
    "cluster_not_patient",
    "lacks_extra",
    "too_few_rows",
    "small_arm_or_outcome",
    "small_cells",
    "low_effective_n",
    "dominance",
    "concentrated_weights",
    "few_slope_events",
    "near_outcome",
    "near_rows",
    "awaiting_review",
    "review_rejected",
    "data_unreadable",
    "missing_column",
    "bad_values",
    "missing_values",
    "missing_by_outcome",
    "blank_for_no",
    "interval_rows",
    "one_arm",
    "absent_arm",
    "beyond_follow_up",
    "constant_outcome",
    "few_clusters",
    "propensity_separation",
    "no_overlap",
    "unstable_tilting",
    "model_failed",
    "unstable_replicates",
    "not_a_target",
    "target_unusable",
    "analysis_incomplete",
    "bad_request",
    "internal_error",
]
"""In place of an answer."""
CAUTIONS = [
    "partial_separation",
    "lacks_covariate",
    "outcome_model_policy",
    "outcome_model_cells",
    "outcome_model_dominance",
    "outcome_model_unidentified",
    "outcome_model_unstable",
    "too_small_to_learn",
]
"""Beside an answer."""
FAULTS = ("bad_request", "internal_error")

STAND_INS = {
    "missing_by_outcome": ("bad_values", "(missing according to the outcome: do not drop)"),
    "blank_for_no": ("bad_values", "(a tick box: read blank as no, under [codes])"),
    "interval_rows": ("bad_values", "(start-stop rows: give one row per patient)"),
    "awaiting_review": ("study_not_approved", "(awaiting review)"),
    "unverified_request": ("study_not_approved", "(not signed by a peer)"),
    "review_rejected": ("study_not_approved", "(rejected in review)"),
    "lacks_extra": ("data_unreadable", "(an extra that is not installed)"),
    "identifier": ("column_not_allowed", "(an identifier)"),
    "exchange_not_allowed": ("column_not_allowed", "(any exchange other than that)"),
    "dominance": ("bad_values", "(dominance: one value is extreme; see [caps] and [ranges])"),
    "few_slope_events": ("small_cells", "(events)"),
    "outcome_model_dominance": ("outcome_model_cells", "(dominance: see [caps] and [ranges])"),
}
"""The first release refuses a reply with a code that it does not know. So a newer code that any
study can meet travels as the nearest older one, with a last name that tells which it is."""


@dataclass(frozen=True)
class Reason:
    """`also` are the site's further reasons, so that all can be mended at once."""

    code: str
    names: tuple[str, ...] = ()
    also: tuple["Reason", ...] = ()

    @property
    def each(self) -> list["Reason"]:
        return [Reason(self.code, self.names), *self.also]

    @property
    def status(self) -> Literal["declined", "failed", "pending"]:
        """Of a site that sends this in place of an answer."""
        if self.code == "awaiting_review":
            return "pending"
        return "failed" if self.code in FAULTS else "declined"


def reason(code: str, *names: str) -> Reason:
    return Reason(code, tuple(dict.fromkeys(names))[: MOST_NAMES - 1])


def together(reasons: Sequence[Reason]) -> Reason:
    """Several as one, the gravest first, with no more names than a message can hold."""
    merged: dict[str, list[str]] = {}
    for one in reasons:
        merged.setdefault(one.code, []).extend(one.names)
    most = (MOST_NAMES - len(merged)) // len(merged)
    first, *others = (Reason(code, reason(code, *own).names[:most]) for code, own in merged.items())
    return Reason(first.code, first.names, tuple(others))


def without_repeats(reasons: Sequence[Reason]) -> list[Reason]:
    """Each name under its first reason alone. A reason that is left with no name goes."""
    said, found = set[str](), []
    for one in reasons:
        if names := [name for name in one.names if name not in said]:
            found.append(reason(one.code, *names))
        said.update(names)
    return found


@dataclass(frozen=True)
class Remedies:
    """What would mend a refusal at this site. They are near patients' values, so they stay there.

    caps         bounds under which no patient dominates a column
    followed_to  the time up to which every arm is followed
    """

    caps: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    followed_to: float | None = None


class Refusal(InputError):
    """A site cannot take part. Only `reason` may leave it. `advice.explain_locally` words it.

    `cause` is the same as `reason`, unless that stands in for one which must stay at the site.
    """

    def __init__(self, why: Reason, detail: str = "", remedies: Remedies | None = None) -> None:
        super().__init__(detail or why.code)
        self.reason = self.cause = why
        self.detail, self.remedies = detail, remedies or Remedies()

    def __reduce__(self) -> tuple[object, ...]:
        return Refusal, (self.reason, self.detail, self.remedies)

    def told_as(self, code: str) -> "Refusal":
        self.reason = reason(code)
        return self
