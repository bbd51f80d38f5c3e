"""The kinds of outcome: how each makes Y from the data, its GLM family, and its words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family
from flower_tfl.study.design import Columns

FollowUpKind = Literal["seen", "time", "censoring"]
"""What W's model is a model of."""


class OutcomeKeys(Protocol):
    """The keys of a study that define its outcome."""

    outcome: str
    time: str | None
    horizon: float | None
    measure: Literal["risk", "rmst"]
    missing_outcome: Literal["weight"] | None


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Each row's outcome, in the form that the estimators take.

    y         Y; 0 where it is not `known`
    events    the rows whose Y is not the usual one: no event, 0, or the horizon
    exposure  each row's person-time over the mean; Y's variance is inversely in proportion to it
    unit      a Y of one event for each patient, against which tolerances are set
    """

    y: Floats
    known: Mask
    events: Mask
    exposure: Floats
    unit: float = 1


def _as_given(study: OutcomeKeys, columns: Columns) -> Outcomes:
    """Y is the outcome column, and is unknown where that is missing."""
    y = columns[study.outcome]
    known = ~np.isnan(y)
    if not known.all():
        y = np.where(known, y, 0)
    return Outcomes(y, known, y != 0, np.broadcast_to(1.0, y.shape))


def _rate(study: OutcomeKeys, columns: Columns) -> Outcomes:
    """Y is the count per unit of person-time."""
    counts = _as_given(study, columns)
    time = columns[str(study.time)]
    if not time.any():  # a target that gives only its covariates has none
        time = time + 1
    return replace(counts, y=counts.y / time, exposure=time / time.mean(), unit=1 / time.mean())


def _at_horizon(study: OutcomeKeys, columns: Columns) -> Outcomes:
    """Y is whether the event came by the horizon, or the time survived up to it.

    The outcome column is 0 if censored, 1 for the event, and more for a competing one.
    """
    code = columns[study.outcome]
    time = columns[str(study.time)]
    horizon = study.horizon or 0
    known = (code > 0) | (time >= horizon)
    ones = np.broadcast_to(1.0, time.shape)
    if study.measure == "rmst":
        return Outcomes(np.minimum(time, horizon) * known, known, known & (time < horizon), ones)
    events = (code == 1) & (time <= horizon)
    return Outcomes(events * 1.0, known, events, ones)


@dataclass(frozen=True)
class OutcomeKind:
    """All that depends on the kind of outcome.

    family      of the outcome model g; its link is the structural model's too, by default
    outcomes    Y, from the study's columns
    follow_up   what W models, if it is needed whatever the study says of missing outcomes
    is_risk     Y is 0 or 1
    has_events  Y > 0 is an event, and few of them make intervals unreliable
    mean        what the mean of Y is called
    difference  what a difference in it is called
    ratios      for each link that suits it but the identity, what exp(effect) is called
    """

    family: Family
    is_risk: bool
    has_events: bool
    mean: str
    difference: str
    ratios: Mapping[str, str]
    outcomes: Callable[[OutcomeKeys, Columns], Outcomes] = _as_given
    follow_up: FollowUpKind | None = None


_BINARY = OutcomeKind(
    LOGIT,
    is_risk=True,
    has_events=True,
    mean="risk",
    difference="risk difference",
    ratios={"logit": "odds ratio", "log": "risk ratio"},
)
_COUNT = OutcomeKind(
    LOG,
    is_risk=False,
    has_events=True,
    mean="mean count",
    difference="difference in mean counts",
    ratios={"log": "ratio of mean counts"},
)
_CONTINUOUS = OutcomeKind(
    IDENTITY,
    is_risk=False,
    has_events=False,
    mean="mean",
    difference="mean difference",
    ratios={"log": "ratio of means"},
)
KINDS = {
    "binary": _BINARY,
    "count": _COUNT,
    "continuous": _CONTINUOUS,
    "rate": replace(
        _COUNT,
        outcomes=_rate,
        follow_up="time",
        mean="rate",
        difference="rate difference",
        ratios={"log": "rate ratio"},
    ),
    "risk": replace(_BINARY, outcomes=_at_horizon, follow_up="censoring"),
    "rmst": replace(
        _CONTINUOUS,
        outcomes=_at_horizon,
        follow_up="censoring",
        mean="restricted mean",
        difference="difference in restricted means",
        ratios={"log": "ratio of restricted means"},
    ),
}
LINKS = {family.link_name: family for family in (LOGIT, LOG, IDENTITY)}


def kind_name(keys: Mapping[str, Any]) -> str:
    """The name in `KINDS` of the outcome that a study's keys describe."""
    family = str(keys.get("family"))
    if family == "survival":
        return str(keys.get("measure"))
    return "rate" if family == "count" and keys.get("time") else family


def follow_up_kind(study: OutcomeKeys) -> FollowUpKind | None:
    """What the follow-up weight W models in this study, or None if it needs no such weight."""
    return "seen" if study.missing_outcome else KINDS[kind_name(vars(study))].follow_up
