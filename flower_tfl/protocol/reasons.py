"""The catalogue of messages, and the reasons in which a site says why it declined or held back.

`catalogue.toml` declares every message, and this file reads it. A reason is a code from there with
names from the study, and those are all that travel. Whoever shows it adds the words.
"""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from typing import Any, Literal, get_args

from flower_tfl.errors import InputError
from flower_tfl.study.estimator_table import PipelineName

MOST_NAMES = 40
"""How many names one reason may carry."""

Severity = Literal["critical", "bias", "interval", "unmet", "unused", "remark"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
"""From the most serious."""


# The catalogue


@dataclass(frozen=True)
class Declaration:
    """One message of `catalogue.toml`, whose keys are these fields.

    text      its words, with a field in braces for each value
    severity  how serious it is as a warning of a result; None if it is never one

    The rest are for reasons alone:

    stand_in      The first release refuses a reply with a code that it does not know. So a newer
                  code that any study can meet travels as this older one, with this last name.
    status        what becomes of a site that sends it in place of an answer
    penalising_mends  whether penalised adjustment removes this obstacle, whatever it names
    names_groups  whether its names are groups of patients, to be described in the study's terms
    advice        the ways out, as keys of `ADVICE` in `results/report/advice.py`
    untilt        which of the columns that it names may be left out of tilting, as a last resort
    counting      which ways of counting patients bear on it: by censoring, weights or clusters
    variants      The message under other pipelines than the paper's, declared as `partial.text`
                  and the like. A variant inherits every key but `advice` and `untilt`.
    """

    text: str
    severity: Severity | None = None
    stand_in: Sequence[str] = ()
    status: Literal["declined", "failed", "pending"] = "declined"
    penalising_mends: bool = False
    names_groups: bool = False
    advice: Sequence[str] = ()
    untilt: Literal["any", "categorical"] | None = None
    counting: Sequence[str] = ()
    variants: Mapping[str, "Declaration"] = field(default_factory=dict)

    def under(self, pipeline: PipelineName) -> "Declaration":
        """The message as it reads in a study with this pipeline."""
        return self.variants.get(pipeline, self)


def _declaration(keys: dict[str, Any]) -> Declaration:
    overrides = {pipeline: keys.pop(pipeline, {}) for pipeline in ("partial", "private")}
    declared = Declaration(**keys)
    inherited = replace(declared, advice=(), untilt=None)
    variants = {pipeline: replace(inherited, **changed) for pipeline, changed in overrides.items()}
    return replace(declared, variants=variants)


def _read_catalogue() -> dict[str, dict[str, Declaration]]:
    file = resources.files("flower_tfl.protocol") / "catalogue.toml"
    kinds = tomllib.loads(file.read_text(encoding="utf-8"))
    return {
        kind: {code: _declaration(keys) for code, keys in messages.items()}
        for kind, messages in kinds.items()
    }


CATALOGUE = _read_catalogue()
"""Every message, by its kind and then by its code."""

REASONS = CATALOGUE["refusal"] | CATALOGUE["caution"] | CATALOGUE["obstacle"] | CATALOGUE["local"]
"""What a site raises with `reason`."""

NOTICES = CATALOGUE["warning"] | CATALOGUE["prefix"] | CATALOGUE["status"] | CATALOGUE["phrase"]
"""What the target's findings raise with `notice`. None of them travels."""

REFUSALS = list(CATALOGUE["refusal"])
"""The codes that may travel in place of an answer."""

CAUTIONS = list(CATALOGUE["caution"])
"""The codes that may travel beside an answer."""

STAND_INS = {code: declared.stand_in for code, declared in REASONS.items() if declared.stand_in}


# Reasons


@dataclass(frozen=True)
class Reason:
    """A code, with the columns, levels or keys of the study that it is about.

    `also` are the site's further reasons, so that all can be mended at once.
    """

    code: str
    names: tuple[str, ...] = ()
    also: tuple["Reason", ...] = ()

    @property
    def each(self) -> list["Reason"]:
        """This reason and the further ones, singly."""
        return [Reason(self.code, self.names), *self.also]

    @property
    def status(self) -> Literal["declined", "failed", "pending"]:
        """What becomes of a site that sends this in place of an answer."""
        return REASONS[self.code].status


def reason(code: str, *names: str) -> Reason:
    """A reason with each name once, and with room left for a stand-in's last name."""
    distinct = tuple(dict.fromkeys(names))
    return Reason(code, distinct[: MOST_NAMES - 1])


def together(reasons: Sequence[Reason]) -> Reason:
    """Several reasons as one, in the order given, with no more names than a message can hold."""
    names_by_code: dict[str, list[str]] = {}
    for why in reasons:
        names_by_code.setdefault(why.code, []).extend(why.names)
    codes = len(names_by_code)
    names_each = (MOST_NAMES - codes) // codes  # on the wire, a further code takes a name's place
    first, *others = (
        Reason(code, reason(code, *names).names[:names_each])
        for code, names in names_by_code.items()
    )
    return Reason(first.code, first.names, tuple(others))


def without_repeats(reasons: Sequence[Reason]) -> list[Reason]:
    """The reasons with each name under the first of them alone. One that keeps no name goes."""
    named: set[str] = set()
    kept = []
    for why in reasons:
        new_names = [name for name in why.names if name not in named]
        if new_names:
            kept.append(reason(why.code, *new_names))
        named.update(new_names)
    return kept


# Refusals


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
        self.reason = why
        self.cause = why
        self.detail = detail
        self.remedies = remedies or Remedies()

    def __reduce__(self) -> tuple[object, ...]:
        return Refusal, (self.reason, self.detail, self.remedies)

    def told_as(self, code: str) -> "Refusal":
        """Keep the cause at the site, and tell others only this code."""
        self.reason = reason(code)
        return self
