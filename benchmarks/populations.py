"""Bias and coverage for the treated and the overlap population.

    python benchmarks/populations.py [--data-sets 300] [--processes N]

A target of 500 and three sources of 700 have a binary outcome, a 0/1 modifier and two confounders,
one of which modifies the effect too. Where overlap is poor, a tenth of the propensity scores are
under 0.01 or over 0.99. Each figure is the worst among the overall and the subgroups' risk
differences and ratios. It resumes from benchmarks/out/populations.jsonl.
"""

import argparse
import os
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from runner import OUT, Job, print_table, run_all
from scipy.special import expit, logit

import flower_tfl as tfl

WAYS = {
    "replicates": {},
    "summary": {"exchange": "summary"},
    "penalised": {"exchange": "summary", "adjustment": "penalised"},
}
OVERLAP = {"fair": 1.0, "poor": 2.4}
CASES = ["/".join(one) for one in product(("treated", "overlap"), OVERLAP, WAYS)]
ESTIMATORS = ["target_only", "fed_bs", "fed_adaptive"]


def patients(random: np.random.Generator, rows: int, strength: float, shift: float) -> pd.DataFrame:
    x, u = random.normal(shift, 1, (2, rows))
    m = random.binomial(1, expit(shift), rows)
    e = expit(strength * (x + 0.5 * u) + 0.3 * m - 0.5)
    a, untreated = random.binomial(1, e), -0.6 + 0.5 * x - 0.3 * u + 0.3 * m
    risks = expit([untreated, untreated - 0.4 + 0.6 * m + 0.4 * x])
    y = random.binomial(1, np.where(a, risks[1], risks[0]))
    columns = {"x": x, "u": u, "m": m, "a": a, "y": y, "e": e, "r0": risks[0], "r1": risks[1]}
    return pd.DataFrame(columns)


@cache
def truth(population: str, strength: float) -> np.ndarray:
    """Log odds ratios and then risk differences: in all patients, and by the modifier."""
    big = patients(np.random.default_rng(0), 2_000_000, strength, 0)
    h = big.e * (1 if population == "treated" else 1 - big.e)
    shares = h.groupby(big.m).sum() / h.sum()
    r0, r1 = ((h * big[r]).groupby(big.m).sum() / h.groupby(big.m).sum() for r in ("r0", "r1"))
    return np.hstack([[shares @ one, *one] for one in (logit(r1) - logit(r0), r1 - r0)])


def work(job: Job) -> dict:
    population, overlap, way = job[0].split("/")
    random, strength = np.random.default_rng([job[1], 1]), OVERLAP[overlap]
    sources = {f"s{i}": patients(random, 700, strength, 0.15 * i) for i in range(3)}
    study = tfl.Study(
        outcome="y",
        family="binary",
        treatment="a",
        covariates=["x", "u"],
        modifiers=["m"],
        models={"outcome": "a * (x + m) + u"},
        population=population,
        estimators=ESTIMATORS,
        **WAYS[way],
    )
    with warnings.catch_warnings(action="ignore"):
        found = tfl.simulate(study, patients(random, 500, strength, 0), sources, seed=job[1])
    record = {"case": job[0], "number": job[1]}
    for name, rows in found.effects().groupby("estimator"):
        ends = rows[["estimate", "conf_low", "conf_high"]].to_numpy(copy=True)
        ends[:3] = np.log(ends[:3])
        record[name] = (ends - truth(population, strength)[:, None]).tolist()
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    jobs = [(case, number) for number in range(options.data_sets) for case in CASES]
    records, rows = run_all(OUT / "populations.jsonl", work, jobs, options.processes), []
    for case in CASES:
        rows.append(case.split("/"))
        for name in ESTIMATORS:
            found = [r[name] for r in records if r["case"] == case and name in r]
            miss, low, high = np.array(found).T
            bias = np.abs(miss.mean(axis=1) / miss.std(axis=1)).max()
            rows[-1].append(f"{bias:.2f}; {((low < 0) & (high > 0)).mean(axis=1).min():.1%}")
            if len(found) < options.data_sets:
                rows[-1][-1] += f" of {len(found)}"
    header = [f"`{name}`: bias in SDs; coverage" for name in ESTIMATORS]
    print_table(["Population", "Overlap", "", *header], rows, 3)


if __name__ == "__main__":
    main()
