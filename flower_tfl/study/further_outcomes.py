"""A study with `[outcomes.NAME]`, as the separate studies that it stands for."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

from flower_tfl.study.keys import FurtherOutcome, StudyKeys
from flower_tfl.study.outcomes import KINDS, kind_name

BY_COLUMN = ("levels", "ranges", "caps", "codes", "labels")


def check_outcomes(study: StudyKeys) -> Iterator[str]:
    if study.outcome in study.outcomes:
        yield (
            f"key 'outcomes.{study.outcome}' names the primary outcome. Remove it; another horizon "
            "or link for that column is another study."
        )
    if study.exchange == "private":
        yield (
            "exchange = \"private\" does not support 'outcomes'. Make a study of each outcome, "
            "which costs its own epsilon."
        )


def keys_by_outcome(study: StudyKeys) -> dict[str, dict[str, Any]]:
    """The primary first and the negative controls last, in the same order at every site."""
    primary: dict[str, Any] = study.model_dump(mode="json") | {"outcomes": {}}
    order = sorted(study.outcomes, key=lambda one: (study.outcomes[one].role != "secondary", one))
    found = {study.outcome: primary}
    found |= {name: _further(primary, name, study.outcomes[name]) for name in order}
    theirs = {keys[key] for keys in found.values() for key in ("outcome", "time")}
    shared = {study.treatment, *study.adjusters, *study.eligibility, study.sample_weights}
    for keys in found.values():
        others = theirs - shared - {keys["outcome"], keys["time"]}
        for table in BY_COLUMN:
            keys[table] = {name: one for name, one in keys[table].items() if name not in others}
    return found


def _further(primary: Mapping[str, Any], name: str, own: FurtherOutcome) -> dict[str, Any]:
    """It takes the primary outcome's keys only where they suit its own family."""
    keys, family = deepcopy(dict(primary)), own.family or primary["family"]
    keys |= {"outcome": name, "family": family, "describe": False}
    if family != primary["family"]:
        keys |= {"horizon": None, "measure": "risk"}
        keys["time"] = keys["time"] if family in ("count", "survival") else None
    keys |= own.model_dump(exclude_none=True, exclude={"role"})
    keys["time"] = keys["time"] or None
    if own.link is None and keys["link"] not in (*KINDS[kind_name(keys)].ratios, "identity"):
        keys["link"] = None
    if keys["time"]:
        keys["missing_outcome"] = None
    elif not keys["missing_outcome"]:
        for models in (keys["models"], *keys["sites"].values()):
            models["follow_up"] = None
    return keys
