"""Where large-sample theory is strained: a modifier with 20 levels, and few events.

python benchmarks/small_samples.py [--processes N]
"""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
from runner import OUT, Job, print_table, run_all
from scipy.special import expit, logit

import flower_tfl as tfl

SIZE = {f"{family}/{count}": 1000 for family in ("continuous", "binary") for count in (100, 250)}
EVENTS = {f"events/{count}": 500 for count in (10, 20, 40, 60)}
KEYS = {"outcome": "y", "treatment": "a", "covariates": ["x"], "min_sources": 0}


def null_modifier(family: str, replicates: int, seed: int) -> dict:
    random, rows = np.random.default_rng(seed), 8000
    x = random.integers(2, size=rows)
    a = random.random(rows) < expit(0.8 * x - 0.4)
    mean = 0.6 * x + 0.3 * a - 0.4
    y = random.normal(mean).round() if family == "continuous" else random.logistic(mean) > 0
    frame = pd.DataFrame({"y": y, "a": a, "x": x, "k": random.integers(20, size=rows)})
    study = tfl.Study(
        **KEYS,
        family=family,
        modifiers=["k"],
        levels={"k": list(range(20))},
        estimators=["target_only"],
        bootstrap={"replicates": replicates},
    )
    return {"p": tfl.simulate(study, frame, {}, seed=seed).effects().modifier_p_value.max()}


def few_events(events: int, seed: int) -> dict:
    """The outcome depends on nothing, so both of the treatment's terms are 0."""
    random, rows = np.random.default_rng(seed), 300
    x = random.normal(size=rows)
    a, y = (random.logistic(mean, size=rows) > 0 for mean in (0.7 * x, logit(events / rows)))
    study = tfl.Study(**KEYS, family="binary", modifiers=["x"], estimators=["target_only"])
    try:
        result = tfl.simulate(study, pd.DataFrame({"y": y, "a": a, "x": x}), {}, seed=seed)
    except tfl.TFLError:
        return {}
    terms = result.tidy().set_index("term").loc[["a", "a:x"]]
    warned = any("Sparse events" in text for text in result.warnings)
    return {"covered": list((terms.p_value > 0.05) * 1.0), "warned": warned}


def work(job: Job) -> dict:
    kind, count = job[0].split("/")
    with warnings.catch_warnings(action="ignore"):
        if kind == "events":
            found = few_events(int(count), job[1])
        else:
            found = null_modifier(kind, int(count), job[1])
    return {"case": job[0], "number": job[1], **found}


def percent(flags: pd.Series) -> str:
    return f"{100 * flags.mean():.1f} ({100 * flags.std() / len(flags) ** 0.5:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    jobs = [(case, i) for case, count in (SIZE | EVENTS).items() for i in range(count)]
    records = run_all(OUT / "small_samples.jsonl", work, jobs, parser.parse_args().processes)
    cases = dict(list(pd.DataFrame(records).groupby("case")))
    rows = [[*case.split("/"), percent(cases[case].p < 0.05)] for case in SIZE]
    print_table(["Outcome", "B", "Rejected at 5%"], rows)
    rows = []
    for case in EVENTS:
        own = cases[case].dropna(subset="covered")
        covered = [percent(own.covered.str[term]) for term in (0, 1)]
        rows.append([case.split("/")[1], len(own), *covered, f"{100 * own.warned.mean():.0f}"])
    print_table(["Events expected", "Answers", "Covers a", "Covers a:x", "Warned %"], rows)


if __name__ == "__main__":
    main()
