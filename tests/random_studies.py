"""Whole studies drawn at random, with every feature crossed with every other."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

KINDS = {
    "binary": ({"family": "binary"}, ["log", "identity"]),
    "continuous": ({"family": "continuous"}, ["log"]),
    "count": ({"family": "count"}, ["identity"]),
    "rate": ({"family": "count", "time": "time"}, ["identity"]),
    "risk": ({"family": "survival", "time": "time", "horizon": 20}, ["log", "identity"]),
    "rmst": ({"family": "survival", "time": "time", "horizon": 20, "measure": "rmst"}, ["log"]),
}
"""The study's keys, and the links other than its own that suit it."""
HARD = [40, 140, 336, 438, 784, 1081, 3690]
"""Draws that the long form once found hard. They get no further keys, so that they stay so."""
SIZES = [12, 25, 40, 80, 150, 300]
OPEN = {"min_cell": 0, "min_effective_n": 0, "max_dominance": 1, "count": "rows"}


@dataclass(frozen=True)
class Drawn:
    """`sites` has the target first."""

    keys: dict
    sites: dict[str, pd.DataFrame]
    policy: dict


def draw(seed):
    random = np.random.default_rng(seed)
    kind = random.choice(list(KINDS))
    keys = _study(random, kind)
    if seed % 5 in (2, 3):
        keys |= {"exchange": "summary", "adjustment": "penalised"}
    if seed % 7 == 6 and "time" not in keys:
        keys = _private(keys, [0.5, 4, 1000][seed % 3])
    count = 1 + random.choice([1, 1, 2, 3])
    sites = {
        name: _site(random, keys, kind, random.choice(SIZES[random.integers(5) :]))
        for name in ["home", "north", "south", "west"][:count]
    }
    policy = [{}, {"count": "rows"}, OPEN][random.integers(3)]
    for frame in sites.values():
        frame["bleed"] = random.integers(0, 2, len(frame))
    if seed in HARD:
        return Drawn(keys, sites, policy)
    return Drawn(_with_explicit_criteria(random, _for_a_paper(random, keys), sites), sites, policy)


def _with_explicit_criteria(random, keys, sites):
    """Adds the columns that they test to the sites."""
    if random.random() > 0.25:
        return keys
    for frame in sites.values():
        hours = random.integers(0, 24 * 366, len(frame))
        frame["admitted"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")
        frame["dx"] = random.choice(["I63", "I63.4", "I63.9", "0389", "389"], len(frame))
    criteria = {
        "ward": [{"from": 1}, {"to": 200, "not_in": [3]}],
        "admitted": [{"from": date(2020, 1, 20), "to": date(2020, 11, 30)}],
        "dx": [{"starts_with": ["I63", "03"]}, {"in": ["I63", "I63.4", 389]}, {"not_in": ["389"]}],
        "stage": [{"not_in": ["III"]}],
    }
    columns = _some(random, list(criteria), 0.5)
    chosen = {name: criteria[name][random.integers(len(criteria[name]))] for name in columns}
    return keys | {"eligibility": keys.get("eligibility", {}) | chosen}


def _for_a_paper(random, keys):
    if random.random() < 0.2:
        keys |= {"eligibility": {"ward": [1, np.inf]}}
    is_exact = keys.get("exchange") != "private"
    has_two_arms = len(keys["levels"]["a"]) == 2 and "target_data" not in keys
    if is_exact and has_two_arms and random.random() < 0.35:
        keys |= {"population": str(random.choice(["treated", "overlap"]))}
    if is_exact and random.random() < 0.25:
        keys |= {"outcomes": {"bleed": {"family": "binary", "role": "negative_control"}}}
    if is_exact and random.random() < 0.4:
        keys |= {"describe": True}
    if is_exact and "adjustment" in keys and random.random() < 0.4:
        keys |= {"adjustment": "learnt"}
    if "stage" in keys["levels"] and random.random() < 0.3:
        keys["levels"] |= {"stage": ["I", "later"]}
        keys |= {"codes": {"stage": {"II": "later", "III": "later"}}}
    return keys


def _private(keys, epsilon):
    """Without the keys that such a study is refused for."""
    caps = {"age": [18, 110], "sex": [0, 1], "rare": [0, 1], "u": [-5, 5], "v": [-5, 5]}
    caps = {name: caps[name] for name in keys["covariates"] + keys["modifiers"] if name in caps}
    caps |= {} if keys["family"] == "binary" else {"y": [0, 20]}
    barred = ("sample_weights", "missing_outcome", "missing_covariates", "selection")
    keys = {key: value for key, value in keys.items() if key not in barred}
    keys["models"].pop("follow_up", None)
    return keys | {"exchange": "private", "epsilon": epsilon, "caps": caps}


def _some(random, names, share):
    return [str(name) for name in random.permutation(names) if random.random() < share]


def _study(random, kind):
    def maybe(share, **keys):
        return keys if random.random() < share else {}

    own, links = KINDS[kind]
    covariates = ["age", *_some(random, ["sex", "stage", "rare", "u", "v"], 0.45)]
    modifiers = _some(random, ["sex", "age"], 0.35) + _some(random, ["stage", "rare"], 0.08)
    adjusters = list(dict.fromkeys(covariates + modifiers))
    levels = {"a": list(range(random.choice([2, 2, 2, 3, 3, 4])))}
    levels |= {"stage": ["I", "II", "III"]} if "stage" in adjusters else {}
    levels |= maybe(0.3 if "horizon" in own else 0, y=[0, 1, 2])
    keys = own | {"outcome": "y", "treatment": "a", "covariates": covariates, "levels": levels}
    keys |= {"modifiers": modifiers, "min_sources": int(random.random() < 0.3)}
    keys |= maybe(0.3, link=str(random.choice(links))) | maybe(0.5, exchange="summary")
    keys |= maybe(0.3, sample_weights="w") | maybe(0.15, missing="drop")
    keys |= maybe(0 if "time" in own else 0.25, missing_outcome="weight")
    keys |= maybe(0.6 if {"u", "v"} & set(covariates) else 0, missing_covariates="indicator")
    keys |= maybe(0.3, primary="fed_adaptive") | maybe(0.07, target_data="covariates")
    keys |= maybe(0.15, selection={"rule": str(random.choice(["each", "none"]))})
    keys["bootstrap"] = {"replicates": 16} | maybe(0.25, cluster="ward")
    keys["bootstrap"] |= maybe(0.25, scheme="bayesian")

    def formula(*always):
        terms = _some(random, adjusters, 0.7) + _some(random, ["age + I(age**2)"], 0.3)
        return " + ".join([*always, *terms]) or "1"

    crossed = f"a * {random.choice(adjusters)}"
    models = maybe(0.25, propensity=formula()) | maybe(0.25, tilting=formula())
    models |= maybe(0.3, outcome=formula(str(random.choice(["a", crossed]))))
    models |= maybe(0.1 if "age" in modifiers else 0, structural="a * (age + I(age**2))")
    models |= maybe(0.4 if "time" in own or "missing_outcome" in keys else 0, follow_up=formula())
    return keys | {"models": models}


def _site(random, keys, kind, rows):
    z = random.normal(random.normal(0, 0.3), 1, rows)
    frame = pd.DataFrame({"age": (60 + 10 * z).round(random.integers(3))})
    frame["sex"] = random.integers(0, 2, rows)
    frame["stage"] = random.choice(["I", "II", "III"], rows, p=random.dirichlet([8, 5, 2]))
    frame["rare"] = (random.random(rows) < random.choice([0, 0.02, 0.05, 0.15])) * 1
    frame["u"], frame["v"] = random.normal(size=(2, rows)).round(3)
    frame["ward"] = random.integers(0, random.choice([6, 12, 30, rows]), rows)
    frame["w"] = [
        random.integers(1, 4, rows),
        random.integers(0, 6, rows),
        random.lognormal(0, 0.6, rows).round(3),
    ][random.integers(3)]
    arms = len(keys["levels"]["a"])
    propensity_scores = softmax(
        np.outer(0.4 * z + 2 * frame.rare, random.normal(size=arms)), axis=1
    )
    frame["a"] = (random.random((rows, 1)) > propensity_scores.cumsum(axis=1)).sum(axis=1)
    frame["a"] *= random.random() > 0.04  # now and then, a site of controls
    predictor = random.choice([0, 0, -1, -2.5]) + 0.4 * z + 0.5 * frame.rare + 0.3 * frame.u
    predictor -= (frame.a > 0) * (0.4 + 0.3 * frame.sex)
    frame = frame.assign(**_outcome(random, keys, kind, predictor.to_numpy()))
    return _with_gaps(random, keys, frame)


def _outcome(random, keys, kind, predictor):
    rows, time = len(predictor), random.uniform(0.2, 3, len(predictor)).round(2)
    if kind == "binary":
        return {"y": random.binomial(1, expit(predictor))}
    if kind == "continuous":
        return {"y": random.normal(4 + predictor).round(3)}
    if kind in ("count", "rate"):
        return {"y": random.poisson(np.exp(predictor) * time ** (kind == "rate")), "time": time}
    event = random.exponential(25 / np.exp(predictor))
    lost = random.uniform(2, random.choice([25, 60, 300]), rows)
    cause = 1 + ("y" in keys["levels"]) * (random.random(rows) < 0.3)
    return {"y": (event <= lost) * cause, "time": np.ceil(np.minimum(event, lost))}


def _with_gaps(random, keys, frame):
    def gone(share):
        return random.random(len(frame)) < share

    if "missing_outcome" in keys:
        frame["y"] = frame.y.mask(gone(random.choice([0, 0.05, 0.3])))
    if "missing_covariates" in keys:
        first = gone(random.choice([0, 0.05, 0.4, 0.4, 1]))
        frame["u"] = frame.u.mask(first)
        frame["v"] = frame.v.mask(first if random.random() < 0.5 else gone(0.3))
    if keys.get("missing") == "drop":
        frame["age"] = frame.age.mask(gone(0.05))
    return frame
