"""What must hold for every study. `check` raises AssertionError, or whatever the study raised.

Point estimates may depend on the bootstrap's draws in two ways only: the draws decide which sources
an estimator uses, and fed_adaptive weighs the sites by their bootstrap covariances. So estimators
are compared where they use the same sites, and fed_adaptive where its replicates are the same too.

Penalised adjustment has two exceptions. Which columns a site leaves out can depend on their order,
and on where a variable's zero lies, so results are compared where the same ones were left out. And
a prior counts for more beside weighted rows than beside repeated ones.

Under the private exchange the noise is a draw too. Which of it falls on which column depends on
their order and units, so only the order of rows and of sources is changed.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from random_studies import OPEN, draw

import flower_tfl as tfl
from flower_tfl.estimation.findings.records import Findings

AUDITED = 8
"""One study in so many also runs on the statsmodels engine, which is slow."""


def run(drawn, engine="batched"):
    """A Result, or None for the package's own error."""
    sources = dict(drawn.sites)
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            warnings.simplefilter("ignore", tfl.TFLWarning)
            result = tfl.simulate(
                tfl.Study(**drawn.keys),
                sources.pop("home"),
                sources,
                policy=drawn.policy,
                engine=engine,
            )
    except tfl.TFLError as error:
        assert "computation failed" not in str(error) and ": failed." not in str(error), error
        return None
    assert not [text for text in result.warnings if "computation failed" in text], result.warnings
    assert all(site.status != "failed" for site in result._findings.sites)
    return result


def check(seed, audit=False):
    """Returns the names of the comparisons that could be made. `audit` asks for both engines."""
    drawn, random = draw(seed), np.random.default_rng([seed, 1])
    result, made = run(drawn), []
    if result is not None:
        stored = Findings.model_validate_json(result._findings.model_dump_json())
        assert stored == result._findings
        made.append("result")
        if seed % 4 == 0:
            assert result.summary()
        assert result.baseline().site.isin(result.flow().site).all()
    if drawn.keys.get("exchange") == "private":
        reordered = replace(_reordered(drawn, random, rows_too=True), keys=drawn.keys)
        return made + (["private"] if _compare(result, run(reordered), same_draws=True) else [])
    shuffles_rows = drawn.keys.get("exchange") == "summary" or random.random() < 0.5
    changed, unit = _in_other_units(_reordered(drawn, random, shuffles_rows), random)
    same_draws = drawn.keys.get("exchange") == "summary" or not shuffles_rows
    if _compare(result, run(changed), same_draws, unit):
        made.append("order and units")
    audit = audit or seed % AUDITED == 0
    if audit:
        audited = run(drawn, "statsmodels")
        by_summary = drawn.keys.get("exchange") == "summary"
        if _compare(
            result, audited, same_draws=by_summary or not _replicates_part(result, audited)
        ):
            made.append("engines")
    if _weights_are_repeats(drawn):
        made.append("repeated rows")
    return made


def _reordered(drawn, random, rows_too):
    names = list(random.permutation(list(drawn.sites)))
    sites = {name: drawn.sites[name] for name in names}
    if rows_too:
        sites = {name: frame.iloc[random.permutation(len(frame))] for name, frame in sites.items()}
    models = {
        role: " + ".join(formula.split(" + ")[::-1]) if role != "structural" else formula
        for role, formula in drawn.keys["models"].items()
    }
    keys = drawn.keys | {"covariates": drawn.keys["covariates"][::-1], "models": models}
    return replace(drawn, keys=keys, sites=sites)


def _in_other_units(drawn, random):
    """Also gives the factor by which the outcome's mean has changed."""
    keys, factors = dict(drawn.keys), random.choice([1 / 128, 1, 4, 1024], 4)
    age, weight, time, outcome = factors * [2.54, 0.37, 1, 1.8]
    outcome = outcome if keys["family"] == "continuous" else 1
    unit = outcome
    if "horizon" in keys:
        keys["horizon"] *= time
        unit = time if keys.get("measure") == "rmst" else 1
    elif "time" in keys:
        unit = 1 / time

    def convert(frame):
        frame = frame.assign(age=(frame.age - 30) * age, w=frame.w * weight, u=frame.u * 9 + 70)
        return frame.assign(y=frame.y * outcome, time=frame.get("time", 1) * time)

    sites = {name: convert(frame) for name, frame in drawn.sites.items()}
    return replace(drawn, keys=keys, sites=sites), unit


def _compare(one, other, same_draws, unit=1):
    """Whether any estimator could be compared."""
    if one is None or other is None:
        trimmed = any(any(_left_out(r._findings).values()) for r in (one, other) if r is not None)
        assert one is other or trimmed or not same_draws, "only one of the two has a result"
        return False
    for name in one.outcomes.keys() & other.outcomes.keys():
        _compare(one.outcomes[name], other.outcomes[name], same_draws)
    first, second = one._findings, other._findings
    if _left_out(first) != _left_out(second):
        return False
    assert ("target_only" in first.estimates) == ("target_only" in second.estimates)
    assert [group.rows for group in first.subgroups] == [group.rows for group in second.subgroups]
    same_draws = same_draws and _losses(first) == _losses(second)
    assert not same_draws or list(first.estimates) == list(second.estimates)
    compared = False
    for name in first.estimates.keys() & second.estimates.keys():
        mine, theirs = first.estimates[name], second.estimates[name]
        if same_draws:
            assert mine.weights.keys() == theirs.weights.keys(), name
        elif name == "fed_adaptive" or mine.weights.keys() != theirs.weights.keys():
            continue
        means, others = np.array(mine.arm_means), np.array(theirs.arm_means) / unit
        size = np.abs(means).max() + 1e-3
        # fed_adaptive inherits the replicates' accuracy, which is less than a point estimate's.
        tolerance = 1e-4 if name == "fed_adaptive" else 1e-6
        np.testing.assert_allclose(others, means, rtol=0, atol=tolerance * size, err_msg=name)
        compared = True
    return compared


def _replicates_part(one, other):
    """Whether a source has the same estimate by both engines, and another bootstrap error.

    Where a resample separates, each engine stops at its own point on the way to infinity.
    """
    if one is None or other is None:
        return False
    pairs = zip(one._findings.sites, other._findings.sites, strict=True)
    return any(
        np.isclose(mine.estimate, theirs.estimate, atol=1e-8)
        and not np.isclose(mine.std_error, theirs.std_error, rtol=1e-4)
        for first, second in pairs
        for mine, theirs in zip(first.differences, second.differences, strict=False)
    )


def _left_out(findings):
    return {site.name: set(site.left_out) for site in findings.sites}


def _losses(findings):
    """A source's outcome model can lose replicates too, which only a note then shows."""
    fits = [(name, one.failed_replicates) for name, one in findings.estimates.items()]
    sites = [
        (site.status, site.failed_replicates, "bootstrap replicates" in " ".join(site.notes))
        for site in findings.sites
    ]
    return sites, fits[:1]


def _weights_are_repeats(drawn):
    """For target_only, under a policy that merges no subgroup for having few patients.

    Missing covariates are an exception: an indicator is fitted only if enough patients carry it.
    """
    frame, keys = drawn.sites["home"], drawn.keys | {"primary": "target_only", "min_sources": 0}
    if (frame.w % 1).any() or {"target_data", "missing_covariates", "adjustment"} & set(keys):
        return False
    keys.pop("outcomes", None)
    keys |= {"sample_weights": "w", "estimators": ["target_only"], "bootstrap": {"replicates": 2}}
    policy = OPEN | {"max_parameter_share": 100}
    weighted = run(replace(drawn, keys=keys, sites={"home": frame}, policy=policy))
    frame = frame.dropna(subset="age")  # copies of one such row would look like a pattern
    rows = {"home": frame.loc[frame.index.repeat(frame.w)]}
    repeated = run(replace(drawn, keys=keys | {"sample_weights": None}, sites=rows, policy=policy))
    assert (weighted is None) == (repeated is None)
    if weighted is not None:
        columns = ["modifier", "subgroup", "control_mean", "treated_mean"]
        tables = (result.effects()[columns] for result in (weighted, repeated))
        pd.testing.assert_frame_equal(*tables, rtol=1e-6, atol=1e-6)
    return weighted is not None
