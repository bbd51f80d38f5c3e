"""The kinds of outcome, a record each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT, Family


@dataclass(frozen=True)
class OutcomeKind:
    """
    family      of the outcome model g; its link is the structural model's too, unless the study
    says
    is_risk     Y is 0 or 1
    has_events  Y > 0 is an event, and few of them make intervals unreliable
    mean        what the mean of Y is called
    difference  what a difference in it is called
    ratios      for each link that suits it but the identity, what the exponential of an effect is
    """

    family: Family
    is_risk: bool
    has_events: bool
    mean: str
    difference: str
    ratios: Mapping[str, str]


KINDS = {
    "binary": OutcomeKind(
        LOGIT,
        is_risk=True,
        has_events=True,
        mean="risk",
        difference="risk difference",
        ratios={"logit": "odds ratio", "log": "risk ratio"},
    ),
    "count": OutcomeKind(
        LOG,
        is_risk=False,
        has_events=True,
        mean="mean count",
        difference="difference in mean counts",
        ratios={"log": "ratio of mean counts"},
    ),
    "continuous": OutcomeKind(
        IDENTITY,
        is_risk=False,
        has_events=False,
        mean="mean",
        difference="mean difference",
        ratios={"log": "ratio of means"},
    ),
}

LINKS = {family.link_name: family for family in (LOGIT, LOG, IDENTITY)}


def kind_name(keys: Mapping[str, Any]) -> str:
    """From a study's keys."""
    return str(keys.get("family"))
