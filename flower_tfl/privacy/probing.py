"""A run of refusals can be a search for a threshold, such as the oldest patient's age."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

LEAST_VARIANTS, LEAST_REFUSALS = 4, 2
_FORMULA_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*")
_ANSWERS = ("answered", "requested")
_DECISIONS = (*_ANSWERS, "declined", "pending", "declined as the target", "pending as the target")


def variants_asked(entries: Iterable[Mapping[str, Any]], newest: Mapping[str, Any]) -> int:
    """How many studies differ from the newest only in a number; 0 unless it looks like a search."""
    if newest.get("decision") not in _DECISIONS or "study" not in newest:
        return 0
    shape = _shape(newest["study"])
    refused = {
        one["study_fingerprint"]: one["decision"] not in _ANSWERS
        for one in (*entries, newest)
        if one.get("decision") in _DECISIONS and "study" in one and _shape(one["study"]) == shape
    }
    is_search = len(refused) >= LEAST_VARIANTS and sum(refused.values()) >= LEAST_REFUSALS
    return len(refused) if is_search else 0


def _shape(study: Mapping[str, Any]) -> str:
    """Its question, without its name or any bound, horizon or constant of a formula."""
    keys = ("outcome", "treatment", "time", "sample_weights", "covariates", "modifiers")
    bounded = sorted(
        {one for key in ("ranges", "caps", "eligibility") for one in study.get(key, ())}
    )
    formulas = _FORMULA_NUMBER.sub("#", json.dumps([study.get("models"), study.get("sites")]))
    return json.dumps([[study.get(key) for key in keys], bounded, formulas])
