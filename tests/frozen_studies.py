"""The studies whose numbers are frozen, and their generated patients.

Any change to a study here changes its numbers, so add a study and leave the others. Nothing is
shared with other tests' generators. The patients come from NumPy's `RandomState`, whose stream is
the same in every version, and are rounded, so that they are the same on every processor.
"""

import math
import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

SITES = ("home", "north", "south", "west")
SUMMARY = {"exchange": "summary"}
METHODS = {
    "replicates": {},
    "summary": SUMMARY,
    "penalised": SUMMARY | {"adjustment": "penalised", "primary": "fed_adaptive"},
    "learnt": SUMMARY | {"adjustment": "learnt", "primary": "fed_adaptive"},
    "private": {"exchange": "private", "epsilon": 8},
}
SURVIVAL = {"family": "survival", "time": "time", "horizon": 20}
KINDS = {
    "binary": {"family": "binary"},
    "continuous": {"family": "continuous"},
    "count": {"family": "count"},
    "rate": {"family": "count", "time": "time"},
    "risk": SURVIVAL,
    "rmst": SURVIVAL | {"measure": "rmst"},
}
OTHER_LINKS = {
    "binary": ("log", "identity"),
    "continuous": ("log",),
    "count": ("identity",),
    "rate": ("identity",),
    "risk": ("log", "identity"),
    "rmst": ("log",),
}


@dataclass(frozen=True)
class Case:
    """One study. `rows` has each site's size, to within three, the target's first.

    `keys` are added to the study's. `keep` has a query for a site's rows, and `assign` has lines
    that overwrite its columns.
    """

    method: str
    kind: str
    feature: str
    keys: dict = field(default_factory=dict)
    rows: tuple[int, ...] = (160, 220, 130)
    keep: dict[str, str] = field(default_factory=dict)
    assign: dict[str, str] = field(default_factory=dict)
    policy: dict | None = None
    engine: str = "batched"

    @property
    def name(self):
        return f"{self.method}-{self.kind}-{self.feature}".replace(" ", "_")

    def study_keys(self):
        keys = {"outcome": "y", "treatment": "a", "covariates": ["age", "u"], "modifiers": ["sex"]}
        keys |= KINDS[self.kind] | METHODS[self.method] | self.keys
        keys["bootstrap"] = {"replicates": 24} | keys.get("bootstrap", {})
        if self.method == "private":
            keys["caps"] = {"age": [25, 95], "u": [-3, 3]}
            keys["caps"] |= {"sex": [0, 1]} if "sex" in keys["modifiers"] else {}
            keys["caps"] |= {} if self.kind == "binary" else {"y": [0, 9]}
        return keys

    def sites(self):
        """Each site's patients, the target's first."""
        random = np.random.RandomState(zlib.crc32(self.name.encode()))
        sites = {}
        for position, rows in enumerate(self.rows):
            site = SITES[position]
            patients = _patients(random, self, _without_ties(rows), shift=0.15 * position)
            if site in self.assign:
                patients = patients.eval(self.assign[site], engine="python")
            if site in self.keep:
                patients = patients.query(self.keep[site], engine="python")
            sites[site] = patients.reset_index(drop=True)
        return sites


def _without_ties(rows):
    """A size coprime to 10. No mean then ends in an exact 5, which could be rounded either way."""
    while math.gcd(rows, 10) > 1:
        rows += 1
    return rows


def _patients(random, case, rows, shift):
    keys = case.study_keys()
    z = random.normal(shift, 1, rows)
    patients = pd.DataFrame({"age": (60 + 10 * z).round(1)})
    patients["sex"] = random.randint(0, 2, rows)
    patients["u"] = random.normal(size=rows).round(2)
    patients["stage"] = random.choice(["I", "II", "III"], rows, p=[0.45, 0.35, 0.2])
    patients["rare"] = (random.random_sample(rows) < 0.15) * 1
    patients["ward"] = random.randint(0, max(rows // 4, 6), rows)
    patients["w"] = random.lognormal(0, 0.4, rows).round(2)
    patients["bleed"] = (random.random_sample(rows) < expit(0.3 * z - 0.4)) * 1
    patients["cost"] = random.normal(10 + z, 2).round(1)
    # Learners need something that the formulas miss.
    bend = (np.abs(patients.u.to_numpy()).clip(max=1.6) - 0.8) * (
        1.5 if case.method == "learnt" else 0
    )
    arms = len(keys.get("levels", {}).get("a", [0, 1]))
    scores = softmax(np.outer(0.4 * z + bend, np.linspace(0, 1, arms)), axis=1)
    patients["a"] = (random.random_sample((rows, 1)) > scores.cumsum(axis=1)).sum(axis=1)
    effect = (patients.a > 0) * (0.3 + 0.3 * patients.sex)
    predictor = (0.3 * z + 0.2 * patients.u + bend - effect).to_numpy()
    patients = patients.assign(**_outcome(random, case.kind, keys, predictor))
    if "missing_outcome" in keys:
        patients["y"] = patients.y.mask(random.random_sample(rows) < expit(0.4 * z - 1.7))
    if "missing_covariates" in keys or "missing" in keys:
        patients["u"] = patients.u.mask(random.random_sample(rows) < 0.2)
    return patients


def _outcome(random, kind, keys, predictor):
    rows = len(predictor)
    if kind == "binary":
        return {"y": (random.random_sample(rows) < expit(predictor)) * 1}
    if kind == "continuous":
        return {"y": random.normal(4 + predictor).round(2)}
    if kind == "count":
        return {"y": random.poisson(1.5 * np.exp(predictor))}
    if kind == "rate":
        time = random.uniform(0.5, 3, rows).round(2)
        return {"y": random.poisson(time * np.exp(predictor)), "time": time}
    event = random.exponential(25 / np.exp(predictor))
    lost = random.uniform(2, 80, rows)
    competes = "y" in keys.get("levels", {})
    cause = 1 + competes * (random.random_sample(rows) < 0.3)
    return {"y": (event <= lost) * cause, "time": np.ceil(np.minimum(event, lost))}


LARGE = (300, 1400, 900)
"""Sources with enough patients and events in every cell to send a sandwich covariance."""
LEARNING = (260, 300)
MANY_ROWS = 2500
"""Enough for a source to fit its replicates in single precision."""
NOISY = (400, 2500, 1500)
STAGES = {"stage": ["I", "II", "III"]}
STAGED = {"covariates": ["age", "u", "stage"], "levels": STAGES}
THREE_ARMS = {"levels": {"a": [0, 1, 2]}}
CLUSTERS = {"bootstrap": {"cluster": "ward"}}
WEIGHTS = {"sample_weights": "w"}
GAPS = {"missing_outcome": "weight", "missing_covariates": "indicator"}
FURTHER = {"bleed": {"family": "binary", "role": "negative_control"}}
FURTHER |= {"cost": {"family": "continuous"}}
ELIGIBLE = {"eligibility": {"age": {"from": 45}, "stage": {"not_in": ["III"]}}, "describe": True}
RARE = {"covariates": ["age", "u", "rare"]}
ADDITIVE = {"models": {"outcome": "a + sex + age + u"}}
BIASED = "y = y + 4 * a * sex"
UNRECORDED = "u = u.where(age < 0)"
OPEN = {"min_cell": 0, "min_effective_n": 0, "max_dominance": 1}
OVERALL = {"modifiers": []}
SPLINES = {
    "modifiers": ["age"],
    "subgroups": {"age": [60]},
    "models": {"structural": "a * age", "outcome": "a * age + rcs(u, knots=[-1, 0, 1])"},
    "sites": {"north": {"propensity": "age + I(age**2)"}},
}


def _kinds_and_links():
    for kind, links in OTHER_LINKS.items():
        for method in ("replicates", "summary", "penalised"):
            yield Case(method, kind, "plain")
        for link in links:
            yield Case("replicates", kind, f"{link} link", {"link": link} | OVERALL)
            yield Case("penalised", kind, f"{link} link", {"link": link}, rows=(160, 900, 90))
        yield Case("summary", kind, f"{links[-1]} link", {"link": links[-1]} | OVERALL)
        yield Case("penalised", kind, "large cells", rows=LARGE)


def _features():
    """Each feature by each exact method, with the kinds of outcome taken in turn."""
    features = [
        ("three arms", THREE_ARMS | OVERALL, ("binary", "count", "risk")),
        ("clusters", CLUSTERS, ("continuous", "binary", "count")),
        ("weights", WEIGHTS | {"describe": True}, ("rate", "risk", "binary")),
        ("missing values", GAPS, ("binary", "continuous", "count")),
        ("treated", {"population": "treated"}, ("risk", "binary", "continuous")),
        ("overlap", {"population": "overlap"}, ("count", "rmst", "binary")),
        ("further outcomes", {"outcomes": FURTHER} | OVERALL, ("binary", "rate", "risk")),
        ("eligibility", ELIGIBLE, ("continuous", "count", "binary")),
        ("covariates only", {"target_data": "covariates"}, ("binary", "continuous", "binary")),
        ("splines", SPLINES, ("continuous", "binary", "binary")),
        ("competing risks", {"levels": {"y": [0, 1, 2]}} | OVERALL, ("risk", "rmst", "risk")),
    ]
    for feature, keys, kinds in features:
        for method, kind in zip(("replicates", "summary", "penalised"), kinds, strict=True):
            yield Case(method, kind, feature, keys)


def _papers_methods():
    bayesian = {"bootstrap": {"scheme": "bayesian"}, "selection": {"rule": "each"}}
    named = {"weights": {"home": 2, "north": 1, "south": 0}, "selection": {"rule": "none"}}
    dropping = STAGED | {"missing": "drop", "caps": {"age": [45, 75]}, "clip": 0.3, "level": 0.9}
    adaptive = {"primary": "fed_adaptive", "shared_bias": 0.1}
    naive = {"estimators": ["target_only", "fed_ss_naive"], "weights": "equal"}
    unshared = {"share_outcome_model": False}
    audited = {"rows": (120, 150), "engine": "statsmodels"}
    yield Case("replicates", "binary", "bayesian", bayesian)
    yield Case("replicates", "count", "named weights", named)
    yield Case("replicates", "binary", "dropping", dropping)
    yield Case("replicates", "binary", "shared bias", adaptive)
    yield Case("summary", "count", "no tilting", naive)
    yield Case("summary", "binary", "no outcome model", policy=unshared)
    yield Case("replicates", "binary", "statsmodels", OVERALL, **audited)
    yield Case("summary", "count", "statsmodels", **audited)
    yield Case("penalised", "binary", "statsmodels", **audited)
    yield Case("summary", "binary", "large cells", rows=LARGE)
    yield Case("summary", "binary", "large clusters", CLUSTERS | WEIGHTS, rows=LARGE)
    yield Case("replicates", "binary", "no answer", rows=(160, 8))
    yield Case("summary", "binary", "no overlap", RARE, assign={"north": "rare = sex"})
    everywhere = dict.fromkeys(SITES, "rare = 1 - sex")
    yield Case("replicates", "binary", "collinear", RARE, assign=everywhere)
    yield Case("summary", "count", "collinear", RARE, assign=everywhere)
    yield Case("replicates", "continuous", "unrecorded", GAPS, assign={"north": UNRECORDED})
    yield Case("summary", "binary", "unrecorded", GAPS, assign={"home": UNRECORDED})
    yield Case("penalised", "binary", "unrecorded", GAPS, assign={"north": UNRECORDED})
    for method in ("replicates", "summary", "penalised"):
        yield Case(method, "binary", "declining", rows=(160, 200, 5))
        yield Case(method, "continuous", "biased source", ADDITIVE, assign={"south": BIASED})
        yield Case(method, "binary", "unstable target", rows=(36, 300, 200))
        yield Case(method, "binary", "untreated target", keep={"home": "a == 0"})


def _partial_answers():
    def north(kind, feature, query, keys=None, **more):
        return Case("penalised", kind, feature, keys or {}, keep={"north": query}, **more)

    thin_cell = "a == 0 or sex == 0 or index < 6"
    yield north("binary", "controls only", "a == 0")
    yield north("count", "treated only", "a == 1")
    yield north("risk", "one subgroup", "sex == 1")
    yield north("continuous", "thin cell", thin_cell)
    yield north("binary", "large without a cell", thin_cell, rows=LARGE)
    yield north("binary", "two of three arms", "a < 2", THREE_ARMS)
    yield north("binary", "thin level", "stage != 'III' or index < 5", STAGED)
    yield north("rate", "constant column", "rare == 0", RARE)
    yield Case("penalised", "binary", "thin at the target", RARE, keep={"home": "rare == 0"})
    yield Case("penalised", "continuous", "too many terms", STAGED, rows=(160, 20, 14, 200))
    yield Case("penalised", "count", "no events in a subgroup", assign={"north": "y = y * sex"})
    yield Case("penalised", "binary", "large clusters", CLUSTERS | WEIGHTS, rows=LARGE)
    yield Case("penalised", "continuous", "large with gaps", GAPS, rows=LARGE)
    yield Case("penalised", "binary", "no outcome model", policy={"share_outcome_model": False})
    yield Case("penalised", "binary", "few clusters", CLUSTERS | OVERALL, rows=(80, 90, 60))


def _hard_data():
    separated = {"north": "a = a.where(rare == 0, 2)"}
    three_arms = THREE_ARMS | RARE | OVERALL
    staged = {"modifiers": ["stage"], "levels": STAGES}
    controls = dict.fromkeys(SITES, "a == 0")
    no_cell = dict.fromkeys(SITES, "a == 0 or sex == 0")
    for method in ("replicates", "summary"):
        yield Case(method, "binary", "separated arms", three_arms, assign=separated, policy=OPEN)
    yield Case("replicates", "binary", "many rows", OVERALL, rows=(160, MANY_ROWS))
    yield Case("replicates", "binary", "small sources", RARE, rows=(160, 45, 32, 200))
    yield Case("replicates", "binary", "empty cell", keep={"home": "a == 0 or sex == 0"})
    yield Case("summary", "continuous", "other units", OVERALL, assign={"south": "y = 1000 * y"})
    yield Case("penalised", "binary", "three subgroups", staged, keep={"north": "stage != 'II'"})
    few_terms = {"rows": (400, 220, 400), "policy": {"max_parameter_share": 0.028}}
    yield Case("penalised", "continuous", "one subgroup", keep={"north": "sex == 0"}, **few_terms)
    for feature, share in (("no interaction", 0.016), ("no modifier", 0.012)):
        policy = {"max_parameter_share": share}
        yield Case("penalised", "continuous", feature, rows=(700, 200, 700), policy=policy)
    yield Case("penalised", "binary", "no treated patients", keep=controls)
    yield Case("penalised", "binary", "unseen cell", keep=no_cell)
    yield Case("learnt", "continuous", "levels", STAGED | OVERALL, rows=(100, 400))


def _learnt():
    for kind in KINDS:
        yield Case("learnt", kind, "plain", OVERALL, rows=LEARNING)
    untested = {"selection": {"rule": "none"}}
    yield Case("learnt", "binary", "large cells", untested, rows=(100, 900))
    yield Case("learnt", "binary", "controls only", rows=(100, 600), keep={"north": "a == 0"})
    yield Case("learnt", "binary", "covariates only", {"target_data": "covariates"}, LEARNING)
    yield Case("learnt", "continuous", "three arms", THREE_ARMS | CLUSTERS | untested, (100, 400))
    yield Case("learnt", "continuous", "missing values", GAPS | WEIGHTS, rows=(100, 400))
    yield Case("learnt", "binary", "treated", {"population": "treated"}, rows=(300, 100))


def _private():
    for kind in ("binary", "continuous", "count"):
        link = OTHER_LINKS[kind][0]
        yield Case("private", kind, "plain", STAGED if kind == "binary" else {}, rows=NOISY)
        keys = {"link": link, "adjustment": "penalised"}
        yield Case("private", kind, f"penalised {link} link", keys, rows=NOISY)
    yield Case("private", "binary", "three arms", THREE_ARMS, rows=NOISY)
    yield Case("private", "binary", "clusters", CLUSTERS, rows=NOISY)
    yield Case("private", "continuous", "covariates only", {"target_data": "covariates"}, NOISY)
    yield Case("private", "binary", "much noise", {"epsilon": 0.5}, rows=(400, 2500, 60))
    yield Case("private", "continuous", "little noise", {"epsilon": 1000, "modifiers": ["age"]})


GROUPS = (
    _kinds_and_links,
    _features,
    _papers_methods,
    _partial_answers,
    _hard_data,
    _learnt,
    _private,
)
CASES = {case.name: case for group in GROUPS for case in group()}
